"""Audio as a program hands it to a call."""

import io
from typing import Any

import numpy as np
from numpy.typing import NDArray

from twisted_sipua.media.audio import wav
from twisted_sipua.media.files.formats import compressed_format
from twisted_sipua.media.files.sound import Unplayable, from_floats
from twisted_sipua.phone.errors import PhoneError

Samples = bytes | bytearray | memoryview | NDArray[Any]

_MAX_CHANNELS = 8


def pcm_bytes(pcm: Samples, rate: int) -> bytes:
    """16-bit little-endian mono, from bytes of that or from an array such as NumPy's."""
    if isinstance(pcm, bytes):
        return _without_header(pcm, rate)
    try:
        samples = np.asarray(pcm if hasattr(pcm, "__array__") else memoryview(pcm))
    except (TypeError, ValueError):
        raise _bad_audio(f"must be bytes or an array of samples, not {type(pcm).__name__}") from None
    if not samples.ndim:
        raise _bad_audio("must be bytes or an array of samples, not one number")
    if samples.itemsize == 1 and samples.dtype.kind != "b":
        return _without_header(samples.tobytes(), rate)
    if samples.dtype.kind == "f":
        # A resampler's overshoot is clipped. This is far more, and would be noise at full volume.
        if samples.size > 32 and np.mean(np.isfinite(samples) & (np.abs(samples) > 100)) > 0.5:
            raise _bad_audio("has floats far outside -1 to 1: divide 16-bit values by 32768")
        samples = from_floats(samples)
    elif (samples.dtype.kind, samples.itemsize) != ("i", 2):
        raise _bad_audio(
            f"is an array of {samples.dtype.name}, whose full scale is not known: "
            "convert it to int16, or to floats from -1 to 1"
        )
    samples = _mono(samples)
    if samples.dtype.kind == "f":
        samples = np.rint(np.minimum(samples, 32767))
    return samples.astype("<i2").tobytes()


def _mono(samples: NDArray[Any]) -> NDArray[Any]:
    """Libraries differ on which axis holds the channels, so the short one does."""
    shape = samples.shape
    if samples.ndim > 2:
        samples = samples.squeeze()
    if samples.ndim < 2 or not samples.size:
        return samples.ravel()
    if samples.ndim == 2:
        rows, columns = samples.shape
        if columns <= 2 or columns <= _MAX_CHANNELS < rows:
            return np.asarray(samples.mean(axis=1))
        if rows <= 2:
            return np.asarray(samples.mean(axis=0))
        if rows > _MAX_CHANNELS:  # a frame in each row
            return samples.ravel()
    raise _bad_audio(f"has the shape {shape}, whose channels are not clear: mix it down to one dimension")


def _without_header(data: bytes, rate: int) -> bytes:
    """Speech services often give a file, or a stream that starts like one."""
    if kind := compressed_format(data):
        raise _bad_audio(f"is in {kind} format, not plain samples: decode it, or save it and play the file")
    if not wav.is_wav(data):
        return data
    try:
        layout = wav.read_layout(io.BytesIO(data), len(data))
    except wav.Compressed as error:
        raise _bad_audio(f"is a WAV file compressed with {error.name}: save it and play the file") from None
    except Unplayable:
        return data  # the rest of the header is in the next piece, and all of it lasts a few milliseconds
    if (layout.byte_order, layout.encoding, layout.width, layout.channels) != ("<", wav.PCM, 2, 1):
        raise _bad_audio("is a WAV file that is not 16-bit mono PCM: save it and play the file")
    if layout.rate != rate:
        raise PhoneError("bad_rate", f"the audio is a WAV file at {layout.rate} Hz, but the rate is {rate!r}")
    end = layout.start + 2 * layout.length
    return data[layout.start : end if end + 1 < len(data) else None]


def _bad_audio(problem: str) -> PhoneError:
    return PhoneError("bad_audio", f"the audio {problem}")
