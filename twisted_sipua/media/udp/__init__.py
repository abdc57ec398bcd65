"""The media's sockets and ports."""
