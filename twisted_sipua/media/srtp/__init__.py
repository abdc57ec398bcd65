"""Encrypted RTP and RTCP."""
