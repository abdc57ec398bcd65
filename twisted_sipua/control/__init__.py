"""The JSON-RPC control channel. Each method calls the Python API."""
