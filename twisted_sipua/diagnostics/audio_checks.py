"""Judges a call's audio: is there sound, silence or a certain tone?"""

import numpy as np

RATE = 16000
LOWEST_TONE, HIGHEST_TONE = 100, 7000
ENOUGH_SECONDS = 0.2

_AUDIBLE_POWER = (32768 * 10 ** (-45 / 20)) ** 2  # -45 dBFS: above line noise, well below speech
# Each half of a dial tone has about half of the energy. A pure tone 30 Hz off scores a quarter.
_PURITY = 0.35


class AudioCheck:
    """Give `hear` to `Call.stream` at RATE. With a `frequency`, it also listens for that tone."""

    def __init__(self, frequency: float | None = None) -> None:
        if frequency is not None and not LOWEST_TONE <= frequency <= HIGHEST_TONE:
            raise ValueError(f"a tone must be from {LOWEST_TONE} to {HIGHEST_TONE} Hz, not {frequency:g}")
        self._frequency = frequency
        self._heard = self._audible = self._quiet_run = self._tone_run = self._longest_tone = 0
        self._spectrum = np.zeros(RATE // 10 + 1)  # in steps of 5 Hz

    @property
    def sound_seconds(self) -> float:
        return self._audible / RATE

    @property
    def silence_seconds(self) -> float:
        """Since the latest sound."""
        return self._quiet_run / RATE

    @property
    def tone_seconds(self) -> float:
        """The longest unbroken stretch."""
        return self._longest_tone / RATE

    def hear(self, pcm: bytes) -> None:
        samples = np.frombuffer(pcm, "<i2").astype(float)
        size, energy = len(samples), float(samples @ samples)
        self._heard += size
        if energy <= _AUDIBLE_POWER * size:
            self._quiet_run += size
            self._tone_run = 0
            return
        self._audible += size
        self._quiet_run = 0
        self._spectrum += np.abs(np.fft.rfft(samples, RATE // 5)) ** 2
        if self._frequency is not None:
            wave = np.exp(2j * np.pi * self._frequency / RATE * np.arange(size))
            is_tone = 2 / size * abs(samples @ wave) ** 2 >= _PURITY * energy
            self._tone_run = self._tone_run + size if is_tone else 0
            self._longest_tone = max(self._longest_tone, self._tone_run)

    def __str__(self) -> str:
        if not self._audible:
            return f"no sound in {self._heard / RATE:.1f} s"
        strongest = 5 * int(self._spectrum.argmax())
        return (
            f"{self.sound_seconds:.1f} s of sound in {self._heard / RATE:.1f} s, strongest at {strongest} Hz"
        )
