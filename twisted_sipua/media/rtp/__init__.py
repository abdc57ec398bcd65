"""RTP and RTCP, out and in."""
