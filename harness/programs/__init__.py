"""Real programs, each started on loopback: the phone's twistd, and the peers that it talks to."""
