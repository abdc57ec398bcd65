"""The audio codecs."""
