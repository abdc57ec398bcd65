"""Making and checking signatures. A call reaches the checks through `identity.verifier`."""
