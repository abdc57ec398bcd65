"""Subscriptions to presence, busy lamps and voicemail."""
