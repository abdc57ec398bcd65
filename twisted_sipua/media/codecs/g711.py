"""G.711 by table look-up."""

from functools import cache

import numpy as np
from numpy.typing import NDArray

from twisted_sipua.media.frames import Frame


def _expand_ulaw(codes: NDArray[np.int32]) -> Frame:
    bits = codes ^ 0xFF
    magnitude = ((((bits & 15) << 3) + 0x84) << ((bits >> 4) & 7)) - 0x84
    return np.where(bits & 0x80, -magnitude, magnitude).astype(np.int16)


def _expand_alaw(codes: NDArray[np.int32]) -> Frame:
    bits = codes ^ 0x55
    segment, step = (bits >> 4) & 7, ((bits & 15) << 4) + 8
    magnitude = np.where(segment == 0, step, (step + 0x100) << np.maximum(segment - 1, 0))
    return np.where(bits & 0x80, magnitude, -magnitude).astype(np.int16)


def _compress_ulaw(samples: NDArray[np.int32]) -> NDArray[np.uint8]:
    biased = np.minimum(np.abs(samples >> 2) + 33, 0x1FFF)
    segment = np.frexp(biased)[1] - 6
    code = (segment << 4) | ((biased >> (segment + 1)) & 15)
    return np.asarray(np.where(samples < 0, code ^ 0x7F, code ^ 0xFF), np.uint8)


def _compress_alaw(samples: NDArray[np.int32]) -> NDArray[np.uint8]:
    magnitude = np.where(samples < 0, ~samples, samples) >> 3
    segment = np.maximum(np.frexp(magnitude)[1] - 5, 0)
    code = (segment << 4) | ((magnitude >> np.maximum(segment, 1)) & 15)
    return np.asarray(np.where(samples < 0, code ^ 0x55, code ^ 0xD5), np.uint8)


class Law:
    """One companding law. It has no state, so every call shares it."""

    def __init__(self, codes: NDArray[np.uint8], samples: Frame) -> None:
        self.codes = codes
        self.samples = samples

    def encode(self, samples: Frame) -> bytes:
        # A negative sample indexes from the table's end, which is where two's complement puts it.
        return self.codes.take(samples).tobytes()

    def decode(self, payload: bytes) -> Frame:
        return self.samples.take(np.frombuffer(payload, np.uint8))


def _every_sample() -> NDArray[np.int32]:
    return np.arange(65536, dtype=np.uint16).view(np.int16).astype(np.int32)


@cache
def ulaw() -> Law:
    return Law(_compress_ulaw(_every_sample()), _expand_ulaw(np.arange(256, dtype=np.int32)))


@cache
def alaw() -> Law:
    return Law(_compress_alaw(_every_sample()), _expand_alaw(np.arange(256, dtype=np.int32)))
