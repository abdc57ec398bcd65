"""Tones to send, and a judge of whether one arrived. It shares no code with the phone."""

import struct
import wave
from pathlib import Path

import numpy as np


def tone(frequency, seconds, rate=8000, level=0.3):
    """16-bit samples; `.tobytes()` gives PCM."""
    time = np.arange(round(seconds * rate)) / rate
    return (level * 32767 * np.sin(2 * np.pi * frequency * time)).astype("<i2")


def write_tone(path, frequency, seconds, rate=8000, level=0.3):
    with wave.open(str(path), "wb") as file:
        file.setparams((1, 2, rate, 0, "NONE", ""))
        file.writeframes(tone(frequency, seconds, rate, level).tobytes())
    return path


def read_wav(path, channel=0):
    """The samples and rate of a 16-bit WAV, also one still being written, whose sizes are not yet true."""
    data = Path(path).read_bytes()
    assert data[:4] == b"RIFF" and data[8:12] == b"WAVE", f"{path} is not a WAV file"
    position = 12
    while data[position : position + 4] != b"data":
        name, size = struct.unpack_from("<4sI", data, position)
        if name == b"fmt ":
            _, channels, rate, _, _, bits = struct.unpack_from("<HHIIHH", data, position + 8)
            assert bits == 16, f"{path} has {bits}-bit samples"
        position += 8 + size + size % 2
    pcm = data[position + 8 :]
    return np.frombuffer(pcm, "<i2", len(pcm) // 2)[channel::channels], rate


def tone_frames(audio, frequency, rate=8000, channel=0, purity=0.6):
    """For each 20 ms: is it audible, with at least `purity` of its energy at this frequency?

    `audio` is a WAV file's path, or PCM bytes or 16-bit samples at `rate`. Tones to be told apart
    should be 100 Hz apart. For one of two mixed tones, use a purity of 0.3.
    """
    if isinstance(audio, str | Path):
        audio, rate = read_wav(audio, channel)
    elif isinstance(audio, bytes | bytearray):
        audio = np.frombuffer(audio, "<i2")
    size = rate // 50
    frames = np.asarray(audio, float)[: len(audio) // size * size].reshape(-1, size)
    energy = (frames**2).sum(axis=1)
    at_frequency = 2 / size * abs(frames @ np.exp(2j * np.pi * frequency * np.arange(size) / rate)) ** 2
    return (energy > size * 100**2) & (at_frequency >= purity * energy)


def tone_share(audio, frequency, rate=8000, **options):
    """The share of 20 ms frames that hold the tone; 0 for no audio."""
    frames = tone_frames(audio, frequency, rate, **options)
    return float(frames.mean()) if len(frames) else 0.0


def tone_seconds(audio, frequency, rate=8000, **options):
    """For how long the tone is heard, whatever silence surrounds it."""
    return int(tone_frames(audio, frequency, rate, **options).sum()) / 50
