"""Audio files: telling their formats apart, and decoding them."""
