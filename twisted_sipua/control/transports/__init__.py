"""What carries JSON-RPC: lines on a socket, and WebSocket beside the web phone's files."""
