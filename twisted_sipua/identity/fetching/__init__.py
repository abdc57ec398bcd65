"""Fetching from a URL that a caller chose."""
