"""A SIP user agent and softphone backend on Twisted."""
