"""The formats that libsndfile decodes."""

import io
import os
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, BinaryIO

from twisted_sipua.media.files.sound import (
    BLOCK_BYTES,
    CONVERT,
    Blocks,
    Sound,
    Unplayable,
    check_shape,
    from_floats,
    mixed,
)

_UNKNOWN_LENGTH = 2**62  # and above: the writer could not go back to fill it in


def sequential(source: BinaryIO | int, **description: Any) -> Any:
    """A SoundFile that is read once, from start to end."""
    import soundfile  # type: ignore[import-untyped]

    class Sequential(soundfile.SoundFile):  # type: ignore[misc]
        def seekable(self) -> bool:
            # Or it seeks after every block, which makes MP3 click and fails in a FLAC of unknown length.
            return False

    return Sequential(source, **description)


@contextmanager
def open_with_library(file: BinaryIO, kind: str, raw_subtype: str | None = None) -> Iterator[Sound]:
    """`kind` names the format in errors. With `raw_subtype`, the file is headerless, mono and at 8 kHz."""
    raw = {"format": "RAW", "subtype": raw_subtype, "samplerate": 8000, "channels": 1} if raw_subtype else {}
    try:
        from soundfile import LibsndfileError
    except (ImportError, OSError) as error:
        raise Unplayable(f"is in {kind} format, and soundfile cannot be loaded: {error}") from None
    source: BinaryIO | int = file
    if not isinstance(file, io.BytesIO):
        os.lseek(file.fileno(), 0, os.SEEK_SET)
        source = os.dup(file.fileno())  # of its own, since libsndfile closes it when the file does not open
    try:
        with sequential(source, **raw) as opened:
            check_shape(opened.channels, opened.samplerate)
            length = opened.frames if opened.frames < _UNKNOWN_LENGTH else None
            yield Sound(opened.samplerate, length, read_blocks(opened))
    except LibsndfileError as error:
        cause = error.error_string.removeprefix("Error : ").rstrip(". ")
        raise Unplayable(f"is in {kind} format, but cannot be decoded ({cause}): {CONVERT}") from None


def read_blocks(opened: Any) -> Blocks:
    while len(block := opened.read(BLOCK_BYTES // 4 // opened.channels, "float32")):
        yield mixed(from_floats(block), opened.channels)
