"""Changing the rate of live audio: 20 ms in, 20 ms out, a few milliseconds late.

soxr converts files, but as a stream it holds audio back and returns it in bursts. Between rates that are
whole kilohertz a polyphase filter repeats every millisecond, so a frame is one small matrix product.
"""

import math
from functools import cache

import numpy as np
from numpy.typing import NDArray

from twisted_sipua.media.audio import FRAMES_PER_SECOND, Frame

_FRAME_MS = 1000 // FRAMES_PER_SECOND
_PASSBAND = 0.85  # of the lower rate's Nyquist frequency: 3400 Hz at 8 kHz, the telephone band
_STOPBAND_DB = 75.0


@cache
def _filter_matrix(from_rate: int, to_rate: int) -> NDArray[np.float32]:
    """Maps the recent input, ending with its latest millisecond, to one millisecond of output."""
    nyquist = min(from_rate, to_rate) / 2
    transition = nyquist * (1 - _PASSBAND)
    cutoff = nyquist - transition / 2
    # Kaiser's estimates of the window's shape, and of its length in seconds.
    beta = 0.1102 * (_STOPBAND_DB - 8.7)
    length = (_STOPBAND_DB - 7.95) / (2.285 * 2 * math.pi * transition)

    input_times = np.arange(-math.ceil(length * from_rate), from_rate // 1000) / from_rate
    output_times = np.arange(to_rate // 1000) / to_rate
    offsets = output_times[np.newaxis, :] - input_times[:, np.newaxis] - length / 2
    inside = 1 - (2 * offsets / length) ** 2
    window = np.where(inside >= 0, np.i0(beta * np.sqrt(np.abs(inside))), 0)
    taps = np.sinc(2 * cutoff * offsets) * window
    return np.ascontiguousarray(taps / taps.sum(axis=0), np.float32)


class LiveResampler:
    """Converts one stream of frames. It remembers the end of the last frame, so streams cannot share one."""

    def __init__(self, from_rate: int, to_rate: int) -> None:
        if from_rate % 1000 or to_rate % 1000 or min(from_rate, to_rate) <= 0:
            raise ValueError(f"cannot resample live audio from {from_rate} Hz to {to_rate} Hz")
        self.from_rate = from_rate
        self.to_rate = to_rate
        if from_rate == to_rate:
            return
        self._matrix = _filter_matrix(from_rate, to_rate)
        span, step = len(self._matrix), from_rate // 1000
        self._history = span - step
        self._input = np.zeros(self._history + step * _FRAME_MS, np.float32)
        self._windows = np.lib.stride_tricks.sliding_window_view(self._input, span)[::step]

    def convert(self, frame: Frame) -> Frame:
        if self.from_rate == self.to_rate:
            return frame
        self._input[: self._history] = self._input[-self._history :]
        self._input[self._history :] = frame
        # Overlapping rows would keep the product away from BLAS, which costs more than the copy.
        output = np.dot(self._windows.copy(), self._matrix).ravel()
        np.minimum(output, 32767, out=output)
        np.maximum(output, -32768, out=output)
        converted: Frame = np.rint(output, out=output).astype(np.int16)
        return converted


class RateAdapter:
    """A `LiveResampler` for a stream whose rate, at either end, may change between frames."""

    def __init__(self) -> None:
        self._resampler: LiveResampler | None = None

    def convert(self, frame: Frame, from_rate: int, to_rate: int) -> Frame:
        resampler = self._resampler
        if resampler is None or resampler.from_rate != from_rate or resampler.to_rate != to_rate:
            resampler = self._resampler = LiveResampler(from_rate, to_rate)
        return resampler.convert(frame)

    def reset(self) -> None:
        """Forget the audio that is still inside the filter."""
        self._resampler = None
