"""Where a call's sound comes from, and where it goes."""
