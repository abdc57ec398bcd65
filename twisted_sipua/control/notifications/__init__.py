"""What a client is sent unasked: events, live audio and traces."""
