"""A call's offer and answer, its audio and its keys."""
