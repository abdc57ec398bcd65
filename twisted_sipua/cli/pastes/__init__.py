"""SIP requests as people paste them from logs and sniffers."""
