"""The parts behind `media.device`: the process that owns the sound card, and the link to it."""
