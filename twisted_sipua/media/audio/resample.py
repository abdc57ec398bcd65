"""Changing the rate of live audio: 20 ms in, 20 ms out, a few milliseconds late.

soxr converts files, but as a stream it holds audio back and returns it in bursts. Between rates that are
whole kilohertz a polyphase filter repeats every millisecond, so a frame is one small matrix product. From
other rates, such as 44100 Hz, each output sample looks up its own taps.
"""

import math
from functools import lru_cache

import numpy as np
from numpy.typing import NDArray

from twisted_sipua.media.frames import FRAMES_PER_SECOND, Frame

_FRAME_MS = 1000 // FRAMES_PER_SECOND
_PASSBAND = 0.85  # of the lower rate's Nyquist frequency: 3400 Hz at 8 kHz, the telephone band
_STOPBAND_DB = 75.0
_PHASES = 1024  # steps in a sample of the lower rate, to which the time of an output sample is rounded


def _transition(from_rate: int, to_rate: int) -> float:
    return min(from_rate, to_rate) / 2 * (1 - _PASSBAND)


def _filter_seconds(from_rate: int, to_rate: int) -> float:
    """Kaiser's estimate."""
    return (_STOPBAND_DB - 7.95) / (2.285 * 2 * math.pi * _transition(from_rate, to_rate))


def _taps(from_rate: int, to_rate: int, ages: NDArray[np.floating]) -> NDArray[np.float32]:
    """The weights of input samples that are `ages` seconds old, in a column for each output sample."""
    cutoff = (min(from_rate, to_rate) - _transition(from_rate, to_rate)) / 2
    beta = 0.1102 * (_STOPBAND_DB - 8.7)  # Kaiser's estimate of the window's shape
    length = _filter_seconds(from_rate, to_rate)
    offsets = ages - length / 2
    inside = 1 - (2 * offsets / length) ** 2
    window = np.where(inside >= 0, np.i0(beta * np.sqrt(np.abs(inside))), 0)
    taps = np.sinc(2 * cutoff * offsets) * window
    return np.ascontiguousarray(taps / taps.sum(axis=0), np.float32)


@lru_cache(maxsize=64)
def _filter_matrix(from_rate: int, to_rate: int) -> NDArray[np.float32]:
    """Maps the recent input, ending with its latest millisecond, to one millisecond of output."""
    history = math.ceil(_filter_seconds(from_rate, to_rate) * from_rate)
    input_times = np.arange(-history, from_rate // 1000) / from_rate
    output_times = np.arange(to_rate // 1000) / to_rate
    return _taps(from_rate, to_rate, output_times[np.newaxis, :] - input_times[:, np.newaxis])


@lru_cache(maxsize=16)
def _phase_table(from_rate: int, to_rate: int) -> NDArray[np.float32]:
    """A row of taps for each time between the latest input sample and the next."""
    phases = math.ceil(_PHASES * min(1, to_rate / from_rate))
    ages = np.arange(math.ceil(_filter_seconds(from_rate, to_rate) * from_rate), -1, -1)
    taps = _taps(from_rate, to_rate, (ages[:, np.newaxis] + np.arange(phases) / phases) / from_rate)
    return np.ascontiguousarray(taps.T)


def _rounded(output: NDArray[np.float32]) -> Frame:
    np.minimum(output, 32767, out=output)
    np.maximum(output, -32768, out=output)
    frame: Frame = np.rint(output, out=output).astype(np.int16)
    return frame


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
        return _rounded(np.dot(self._windows.copy(), self._matrix).ravel())


class UnevenResampler:
    """A `LiveResampler` from any rate. Where 20 ms is no whole number of samples, frames differ by one."""

    _SLACK = 2  # samples of extra delay, since the frames so far can be a sample long or short

    def __init__(self, from_rate: int, to_rate: int) -> None:
        self.from_rate = from_rate
        self.to_rate = to_rate
        self._table = _phase_table(from_rate, to_rate)
        self._history = np.zeros(self._table.shape[1] + self._SLACK, np.float32)
        self._positions = np.arange(to_rate // FRAMES_PER_SECOND) * (from_rate / to_rate) + 1
        self._surplus = 0  # of input over time, in fiftieths of a sample

    def convert(self, frame: Frame) -> Frame:
        phases, span = self._table.shape
        samples = np.concatenate([self._history, frame])
        steps = np.rint((self._positions - self._surplus / FRAMES_PER_SECOND) * phases).astype(np.intp)
        windows = np.lib.stride_tricks.sliding_window_view(samples, span)[steps // phases]
        self._history = samples[len(frame) :]
        self._surplus += len(frame) * FRAMES_PER_SECOND - self.from_rate
        return _rounded(np.einsum("ij,ij->i", windows, self._table[steps % phases]))


class RateAdapter:
    """A `LiveResampler` for a stream whose rate, at either end, may change between frames."""

    def __init__(self) -> None:
        self._resampler: LiveResampler | UnevenResampler | None = None

    def convert(self, frame: Frame, from_rate: int, to_rate: int) -> Frame:
        resampler = self._resampler
        if resampler is None or resampler.from_rate != from_rate or resampler.to_rate != to_rate:
            kind = UnevenResampler if from_rate % 1000 else LiveResampler
            resampler = self._resampler = kind(from_rate, to_rate)
        return resampler.convert(frame)

    def reset(self) -> None:
        """Forget the audio that is still inside the filter."""
        self._resampler = None
