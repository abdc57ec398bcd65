"""A file's sound as every reader gives it, and the limits that all of them keep."""

from collections.abc import Generator
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

MIN_RATE, MAX_RATE = 4000, 384000
MAX_CHANNELS = 64
MAX_SECONDS = 30 * 60
BLOCK_BYTES = 1 << 17
CONVERT = "convert it to PCM WAV, as with `ffmpeg -i FILE out.wav`"

# The mean of the channels, on the scale of 16-bit samples, in blocks that keep memory small.
Blocks = Generator[NDArray[np.float32], None, None]


class Unplayable(Exception):
    """The message continues a sentence that starts with the file's name."""


class Sound(NamedTuple):
    rate: int
    length: int | None  # in samples, where the file says
    blocks: Blocks


def check_shape(channels: int, rate: int) -> None:
    if not 1 <= channels <= MAX_CHANNELS:
        raise Unplayable(f"has {channels} channels; 1 to {MAX_CHANNELS} can be played")
    if not MIN_RATE <= rate <= MAX_RATE:
        raise Unplayable(f"has a rate of {rate} Hz; {MIN_RATE} to {MAX_RATE} Hz can be played")


def too_long() -> Unplayable:
    return Unplayable(f"lasts longer than the limit of {MAX_SECONDS // 60} minutes")


def from_floats(samples: NDArray[np.floating]) -> NDArray[np.float32]:
    """From the scale of -1 to 1. What lies beyond it is clipped, and NaN is silence."""
    scaled: NDArray[np.float32] = np.clip(np.nan_to_num(samples), -1, 1).astype(np.float32) * 32768
    return scaled


def mixed(samples: NDArray[np.float32], channels: int) -> NDArray[np.float32]:
    """The mean of interleaved channels."""
    weights = np.full(channels, 1 / channels, np.float32)
    mean: NDArray[np.float32] = np.einsum("ij,j->i", samples.reshape(-1, channels), weights)
    return mean
