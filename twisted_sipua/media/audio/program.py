"""Live audio to and from a program, as 16-bit little-endian mono PCM at a rate that it chooses."""

from collections.abc import Callable
from numbers import Real

import numpy as np
from twisted.logger import Logger

from twisted_sipua.media.audio.resample import RateAdapter
from twisted_sipua.media.codecs.catalogue import silence
from twisted_sipua.media.files.sound import MAX_RATE, MIN_RATE
from twisted_sipua.media.frames import FRAMES_PER_SECOND, Frame, MediaError

PROGRAM_RATES = (8000, 16000, 24000, 48000)
MAX_QUEUE_SECONDS = 120

log = Logger()


def check_queue_rate(rate: object) -> int:
    """Audio libraries also give rates as floats and as NumPy's numbers."""
    if not isinstance(rate, Real) or rate < MIN_RATE or not rate <= MAX_RATE or rate % 1:
        raise MediaError(
            "bad_rate", f"the rate must be a whole number of Hz from {MIN_RATE} to {MAX_RATE}, not {rate!r}"
        )
    return int(float(rate))


def _check_tap_rate(rate: int) -> int:
    if not isinstance(rate, int) or rate not in PROGRAM_RATES:
        raise MediaError("bad_rate", f"the rate must be 8000, 16000, 24000 or 48000, not {rate!r}")
    return rate


class AudioQueue:
    """A source that paces what a program queues, and is silent in between.

    `on_drained` is called on the first tick that finds nothing left to play, but not after `flush`.
    """

    def __init__(self, rate: int, on_drained: Callable[[], None]) -> None:
        self.rate = check_queue_rate(rate)
        self._on_drained = on_drained
        self._queued = bytearray()  # an odd byte at its end waits for the next piece
        self._owed = 0  # in fiftieths of a sample, where 20 ms is not a whole number of them
        self._adapter = RateAdapter()
        self._playing = False
        self._growing = False

    @property
    def seconds(self) -> float:
        """How much is waiting to be played."""
        return len(self._queued) // 2 / self.rate

    def put(self, pcm: bytes) -> None:
        """Queue all of `pcm`, or raise and queue none of it."""
        size = memoryview(pcm).nbytes
        if len(self._queued) + size > MAX_QUEUE_SECONDS * 2 * self.rate:
            raise MediaError(
                "audio_queue_full",
                f"at most {MAX_QUEUE_SECONDS} s of audio can be queued: {self.seconds:.1f} s are waiting, "
                f"and this is {size / 2 / self.rate:.1f} s more",
            )
        if size:
            self._queued += memoryview(pcm)
            self._growing = True

    def flush(self) -> None:
        """Drop what is queued: the next frame holds none of it."""
        self._queued.clear()
        self._adapter.reset()
        self._playing = False

    def read(self, rate: int) -> Frame:
        growing, self._growing = self._growing, False
        waiting = len(self._queued) // 2
        # Less than a frame waits one tick for the rest, since padding it would put a gap inside a word.
        if waiting >= (self.rate + self._owed) // FRAMES_PER_SECOND or (waiting and not growing):
            self._playing = True
            return self._next_frame(waiting, rate)
        if not self._playing:
            return silence(rate)
        tail = self._next_frame(0, rate)
        if not waiting:
            self._playing = False
            with log.failuresHandled("While reporting the end of queued audio"):
                self._on_drained()
        return tail

    def _next_frame(self, most: int, rate: int) -> Frame:
        """Up to `most` queued samples, and then silence."""
        length, self._owed = divmod(self.rate + self._owed, FRAMES_PER_SECOND)
        size = 2 * min(length, most)
        pcm = self._queued[:size].ljust(2 * length, b"\0")
        del self._queued[:size]
        return self._adapter.convert(np.frombuffer(pcm, "<i2"), self.rate, rate)

    def close(self) -> None:
        self.flush()


class AudioTap:
    """A sink that hands a program 20 ms at a time. `deliver` runs inside the tick and must not block."""

    def __init__(self, rate: int, deliver: Callable[[bytes], None]) -> None:
        self.rate = _check_tap_rate(rate)
        self._deliver: Callable[[bytes], None] | None = deliver
        self._adapter = RateAdapter()
        self._has_failed = False

    def write(self, frame: Frame, rate: int) -> None:
        if self._deliver is None:
            return
        pcm = self._adapter.convert(frame, rate, self.rate).astype("<i2", copy=False).tobytes()
        try:
            self._deliver(pcm)
        except Exception:
            if not self._has_failed:
                self._has_failed = True
                log.failure("A program failed to take a call's audio; further failures are not logged")

    def close(self) -> None:
        self._deliver = None
