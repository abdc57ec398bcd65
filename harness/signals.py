"""Making and measuring test signals."""

import numpy as np


def sine(frequency, rate, seconds=1.0, amplitude=16000):
    times = np.arange(round(rate * seconds)) / rate
    return np.rint(amplitude * np.sin(2 * np.pi * frequency * times)).astype(np.int16)


def frames(samples, rate):
    return samples.reshape(-1, rate // 50)


def rms(samples):
    return float(np.sqrt(np.mean(np.square(samples, dtype=np.float64))))


def decibels(ratio):
    return 20 * np.log10(max(ratio, 1e-9))


def fit(samples, frequency, rate):
    """The amplitude at `frequency`, and the RMS of all the rest."""
    angles = 2 * np.pi * frequency * np.arange(len(samples)) / rate
    basis = np.stack([np.sin(angles), np.cos(angles)], axis=1)
    weights = np.linalg.lstsq(basis, samples.astype(float), rcond=None)[0]
    return float(np.hypot(*weights)), rms(samples - basis @ weights)


def pitch(samples, rate):
    spectrum = np.abs(np.fft.rfft(samples * np.hanning(len(samples))))
    return float(np.argmax(spectrum) * rate / len(samples))
