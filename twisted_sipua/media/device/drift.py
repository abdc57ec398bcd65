"""Passing audio between two clocks that never quite agree: the card's and the media tick's."""

import numpy as np

from twisted_sipua.media.device.messages import CARD_FRAME
from twisted_sipua.media.frames import FRAMES_PER_SECOND, Frame

# As the clocks slide past each other a whole frame at once comes late, so one is kept in reserve.
_RESERVE = CARD_FRAME
_TOLERANCE = CARD_FRAME // 4
_SKIP_ABOVE = 3 * CARD_FRAME
_CAPACITY = 20 * CARD_FRAME
_WINDOW_FRAMES = FRAMES_PER_SECOND
_STEP = 4  # samples gained or lost in a frame: 0.4%, a fourteenth of a semitone

_SILENCE = np.frombuffer(bytes(2 * CARD_FRAME), np.int16)


class DriftBuffer:
    """Frames at the card's rate, played slightly faster or slower to hold the backlog steady.

    It steers by the lowest backlog of each second, so it grows to fit a side that works in bursts.
    """

    def __init__(self) -> None:
        self._samples: Frame = _SILENCE[:0]
        self._unread = True
        self._flowing = False
        self._lowest = _CAPACITY
        self._frames_in_window = 0
        self._excess = 0

    def __len__(self) -> int:
        return len(self._samples)

    def put(self, frame: Frame) -> None:
        self._samples = np.concatenate([self._samples, frame])
        if self._unread or len(self._samples) > _CAPACITY:
            # With no reader, as on hold, only the latest audio may wait: the rest was not meant to be heard.
            self._samples = self._samples[-(CARD_FRAME + _RESERVE) :]
            self._unread = True
            self._flowing = False

    def take(self) -> Frame:
        self._unread = False
        if not self._flowing:
            if len(self._samples) < CARD_FRAME + _RESERVE:
                return _SILENCE
            self._flowing = True
            self._lowest, self._frames_in_window, self._excess = _CAPACITY, 0, 0
        if len(self._samples) < CARD_FRAME:
            self._flowing = False
            return _SILENCE

        step = max(-_STEP, min(_STEP, self._excess, len(self._samples) - CARD_FRAME))
        self._excess -= step
        frame = self._samples[:CARD_FRAME]
        if step:
            known = self._samples[: CARD_FRAME + _STEP + 1]
            places = np.arange(CARD_FRAME) * (1 + step / CARD_FRAME)
            frame = np.rint(np.interp(places, np.arange(len(known)), known)).astype(np.int16)
        self._samples = self._samples[CARD_FRAME + step :]
        self._steer()
        return frame

    def _steer(self) -> None:
        self._lowest = min(self._lowest, len(self._samples))
        self._frames_in_window += 1
        if self._frames_in_window < _WINDOW_FRAMES:
            return
        excess = self._lowest - _RESERVE
        self._lowest, self._frames_in_window = _CAPACITY, 0
        if excess > _SKIP_ABOVE:
            self._samples = self._samples[excess:]
            excess = 0
        self._excess = 0 if 0 <= excess <= _TOLERANCE else excess
