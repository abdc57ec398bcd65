"""PASSporTs: RFC 8224 and 8225, SHAKEN, forwarding and names."""
