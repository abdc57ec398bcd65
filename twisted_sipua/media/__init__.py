"""Audio and RTP on one shared clock. Knows no SIP."""
