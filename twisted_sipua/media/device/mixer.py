"""What the speaker plays: every connected call, and a ring or ringback tone."""

import threading
from collections.abc import Iterator
from itertools import cycle

import numpy as np

from twisted_sipua.media.audio.resample import RateAdapter
from twisted_sipua.media.device.drift import DriftBuffer
from twisted_sipua.media.device.messages import CARD_FRAME, CARD_RATE
from twisted_sipua.media.frames import FRAMES_PER_SECOND, Frame

# Each step is the frequencies that sound together, their amplitude, and its seconds.
_CADENCES: dict[str, list[tuple[tuple[int, ...], int, float]]] = {
    "ring": [((660,), 12000, 0.1), ((880,), 12000, 0.1)] * 5 + [((), 0, 2.0)],
    "ringback": [((440, 480), 3000, 2.0), ((), 0, 4.0)],
}
_FADE_SECONDS = 0.005


def _tone_frames(tone: str) -> Iterator[Frame]:
    steps = []
    for frequencies, amplitude, seconds in _CADENCES[tone]:
        times = np.arange(round(seconds * CARD_RATE)) / CARD_RATE
        waves = np.sin(2 * np.pi * np.outer(frequencies, times)).sum(axis=0)
        fade = np.minimum(np.minimum(times, seconds - times) / _FADE_SECONDS, 1)
        steps.append((amplitude * fade * waves).astype(np.int16))
    return cycle(np.concatenate(steps).reshape(-1, CARD_FRAME))


class Mixer:
    """Fed by one thread, and read by the card's."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._speakers: dict[int, tuple[RateAdapter, DriftBuffer]] = {}
        self._tone: Iterator[Frame] | None = None

    def play(self, speaker: int, frame: Frame) -> None:
        with self._lock:
            if speaker not in self._speakers:
                self._speakers[speaker] = RateAdapter(), DriftBuffer()
            adapter, buffer = self._speakers[speaker]
            buffer.put(adapter.convert(frame, len(frame) * FRAMES_PER_SECOND, CARD_RATE))

    def remove(self, speaker: int) -> None:
        with self._lock:
            self._speakers.pop(speaker, None)

    def ring(self, tone: str | None) -> None:
        frames = None if tone is None else _tone_frames(tone)
        with self._lock:
            self._tone = frames

    def take(self) -> Frame:
        total = np.zeros(CARD_FRAME, np.int32)
        with self._lock:
            for _, buffer in self._speakers.values():
                total += buffer.take()
            if self._tone is not None:
                total += next(self._tone)
        mixed: Frame = np.clip(total, -32768, 32767).astype(np.int16)
        return mixed
