"""The parts of a call: one file for each thing that a call can do."""
