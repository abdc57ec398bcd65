"""From a name to its servers (RFC 3263)."""
