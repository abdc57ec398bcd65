"""Text for whoever started the daemon, kept out of its log."""

import os
from contextlib import suppress


class Terminal:
    """Holds on to standard output, which twistd turns into the log, and closes to go into the background."""

    def __init__(self) -> None:
        self._descriptor: int | None = None
        with suppress(OSError):
            self._descriptor = os.dup(1)

    def say_and_close(self, text: str) -> None:
        """Closing lets a pipe that reads a background phone's greeting come to its end."""
        descriptor, self._descriptor = self._descriptor, None
        if descriptor is not None:
            with suppress(OSError), open(descriptor, "wb") as stream:
                stream.write(os.fsencode(text))
