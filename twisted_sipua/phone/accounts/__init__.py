"""The parts of an account. `user_agent` puts them together."""
