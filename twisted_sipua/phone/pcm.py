"""Audio as a program hands it to a call."""

from contextlib import suppress

from .errors import PhoneError


def pcm_bytes(pcm: bytes) -> bytes:
    """Bytes, or an array of 16-bit samples such as NumPy's."""
    with suppress(TypeError, ValueError):
        view = memoryview(pcm)
        if view.itemsize == 1 or view.format in ("h", "<h"):
            return view.tobytes()
    raise PhoneError("bad_audio", "the audio must be bytes, or an array of 16-bit whole numbers")
