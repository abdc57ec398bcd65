from harness.tones import *  # noqa: F403
