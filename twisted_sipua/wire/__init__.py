"""SIP and SDP syntax: bytes in, values out. No I/O and no clock."""
