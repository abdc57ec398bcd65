from harness.memory_media import *  # noqa: F403
