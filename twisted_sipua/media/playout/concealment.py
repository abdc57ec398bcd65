"""Sound to stand in for packets that are missing."""

import numpy as np

from twisted_sipua.media.codecs.interface import Decoder
from twisted_sipua.media.frames import Frame

FULL_LEVEL_SECONDS = 0.02
SILENT_AFTER_SECONDS = 0.1
CROSSFADE_SECONDS = 0.004
_HIGHEST_PITCH, _LOWEST_PITCH = 400, 66
_LOUDEST_NOISE_DBOV = 30
_NOTHING: Frame = np.zeros(0, np.int16)


def crossfade(old: Frame, new: Frame, rate: int) -> Frame:
    """`new`, beginning as `old` does."""
    count = min(len(old), len(new), int(CROSSFADE_SECONDS * rate))
    weight = np.arange(count) / max(count, 1)
    joined = new.copy()
    joined[:count] = old[:count] * (1 - weight) + new[:count] * weight
    return joined


def comfort_noise(level_dbov: int, count: int) -> Frame:
    """White noise at the level of an RFC 3389 packet."""
    deviation = 32767 * 10 ** (-max(level_dbov, _LOUDEST_NOISE_DBOV) / 20)
    return (np.random.standard_normal(count) * deviation).astype(np.int16)


def _last_period(history: Frame, rate: int) -> Frame:
    """The last pitch period, found by normalised autocorrelation."""
    shortest, longest, window = rate // _HIGHEST_PITCH, rate // _LOWEST_PITCH, rate // 100
    if len(history) < longest + window:
        return history
    recent = history[-longest - window :].astype(np.float64)
    earlier = recent[:-shortest]
    match = np.correlate(earlier, recent[-window:])
    energy = np.correlate(earlier * earlier, np.ones(window))
    return history[int(np.argmax(match / np.sqrt(energy + 1))) - longest :]


class Concealer:
    """Repeats the last pitch period and fades it out, unless the codec has a way of its own."""

    def __init__(self, decoder: Decoder, rate: int) -> None:
        self._decoder = decoder
        self._rate = rate
        self._history = (_NOTHING, _NOTHING, _NOTHING)
        self._period = _NOTHING
        self._concealed = 0

    @property
    def exhausted(self) -> bool:
        """There is nothing to continue, or it has faded out."""
        return not len(self._history[-1]) or self._concealed >= SILENT_AFTER_SECONDS * self._rate

    def heard(self, samples: Frame, *, after_gap: bool) -> Frame:
        """Note decoded sound, and return it smoothly joined to what was played before."""
        if (after_gap or self._concealed) and not self._decoder.repairs_loss and len(self._history[-1]):
            samples = crossfade(self.conceal(int(CROSSFADE_SECONDS * self._rate)), samples, self._rate)
        self._concealed = 0
        self._history = (self._history[1], self._history[2], samples)
        return samples

    def conceal(self, count: int) -> Frame:
        """At least `count` samples."""
        if self.exhausted:
            return np.zeros(count, np.int16)
        done = self._concealed
        self._concealed += count
        if self._decoder.repairs_loss:
            return self._decoder.conceal(count)
        if not done:
            self._period = _last_period(np.concatenate(self._history), self._rate)
        positions = np.arange(done, done + count)
        gain = np.interp(positions / self._rate, (FULL_LEVEL_SECONDS, SILENT_AFTER_SECONDS), (1.0, 0.0))
        faded: Frame = (self._period.take(positions, mode="wrap") * gain).astype(np.int16)
        return faded
