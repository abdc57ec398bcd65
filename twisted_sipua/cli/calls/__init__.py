"""What `sipua call` and `sipua answer` are made of."""
