"""What passes between a call and whatever makes or takes its sound."""

from typing import Protocol

import numpy as np
from numpy.typing import NDArray

FRAME_SECONDS = 0.02
FRAMES_PER_SECOND = 50

# Mono 16-bit samples. A frame may be a view of shared memory: nobody writes into one.
Frame = NDArray[np.int16]


class MediaError(Exception):
    """Audio could not be set up. `reason` is a stable word; the message is a sentence for a person."""

    def __init__(self, reason: str, message: str) -> None:
        super().__init__(message)
        self.reason = reason


class Source(Protocol):
    """Read once a tick. The rate is the codec's, so it can change in mid-call."""

    def read(self, rate: int) -> Frame | None:
        """The next 20 ms at `rate`, or None once the source has ended."""

    def close(self) -> None: ...


class Sink(Protocol):
    """Written once a tick, with silence where nothing was heard, so that it follows real time."""

    def write(self, frame: Frame, rate: int) -> None: ...

    def close(self) -> None: ...
