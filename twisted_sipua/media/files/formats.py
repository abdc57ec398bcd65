"""Which reader a file needs. Its contents decide, and its extension only where it has no header."""

from contextlib import AbstractContextManager, nullcontext
from typing import BinaryIO

from twisted_sipua.media.audio import wav
from twisted_sipua.media.files import headerless, mp3
from twisted_sipua.media.files.library import open_with_library
from twisted_sipua.media.files.sound import CONVERT, Sound, Unplayable

_HEAD_BYTES = 1 << 16

_Marks = tuple[tuple[int, bytes, str], ...]
_FOR_THE_LIBRARY: _Marks = (
    (0, b"OggS", "Ogg"),
    (0, b"fLaC", "FLAC"),
    (0, b"FORM", "AIFF"),
    (0, b".snd", "Sun AU"),
    (0, b"caff", "Core Audio (CAF)"),
    (0, b"riff", "Wave64"),
    (0, b"NIST_1A", "NIST SPHERE"),
)
_UNPLAYABLE: _Marks = (
    (0, b"#!AMR", "AMR"),
    (0, b"#!iLBC", "iLBC"),
    (4, b"ftyp", "MP4 (M4A)"),
    (0, b"\x1a\x45\xdf\xa3", "WebM or Matroska"),
    (0, b"\x30\x26\xb2\x75", "Windows Media"),
    (0, b"wvpk", "WavPack"),
    (0, b"MThd", "MIDI"),
    (8, b"AVI ", "AVI"),
    (28, b"Speex   ", "Ogg Speex"),
    (28, b"\x7fFLAC", "Ogg FLAC"),
)


def open_sound(file: BinaryIO, size: int, extension: str) -> AbstractContextManager[Sound]:
    """Raises Unplayable, as does reading the sound."""
    if not size:
        raise Unplayable("is empty")
    start = mp3.id3_size(file.read(10))
    file.seek(start)
    head = file.read(_HEAD_BYTES)
    if not start and wav.is_wav(head):
        return _open_wav(file, size)
    if kind := _marked(head, _UNPLAYABLE):
        raise _cannot_play(kind)
    if kind := _marked(head, _FOR_THE_LIBRARY):
        return open_with_library(file, kind)
    if extension in headerless.EXTENSIONS and not start and not mp3.has_frames_at(head, 0, 8):
        return headerless.open_headerless(file, extension, head, size)
    if head[:2] in (b"\xff\xf0", b"\xff\xf1", b"\xff\xf8", b"\xff\xf9"):
        raise _cannot_play("AAC")
    if headerless.is_gsm(head) and (extension == "gsm" or len(set(head)) > 16):  # not A-law's silence
        return open_with_library(file, "GSM", "GSM610")
    if mp3.has_frames_at(head, 0, 2) or mp3.has_frames(head) or (start and extension == "mp3"):
        return mp3.open_mp3(file, start, max(size - start, 0))
    raise Unplayable(f"is in no audio format that is known here: {CONVERT}; {headerless.NAME_IT}")


def compressed_format(data: bytes) -> str | None:
    """The format's name, if these bytes are clearly the start of a file and not plain samples."""
    if mp3.id3_size(data) or mp3.has_frames_at(data, 0, 8):
        return "MP3"
    return _marked(data, _UNPLAYABLE + _FOR_THE_LIBRARY)


def _open_wav(file: BinaryIO, size: int) -> AbstractContextManager[Sound]:
    file.seek(0)
    try:
        return nullcontext(wav.sound_of(file, wav.read_layout(file, size)))
    except wav.Compressed as compressed:
        if compressed.name in ("MP3", "MPEG audio"):
            return mp3.open_mp3(file, compressed.start, compressed.size)
        if compressed.name == "G.722" and compressed.channels == 1:
            return nullcontext(headerless.g722_sound(file, compressed.start, compressed.size))
        if compressed.name in ("Microsoft ADPCM", "IMA ADPCM", "GSM 06.10", "G.721 ADPCM"):
            return open_with_library(file, f"{compressed.name} WAV")
        raise


def _marked(head: bytes, marks: _Marks) -> str | None:
    return next((name for offset, mark, name in marks if head.startswith(mark, offset)), None)


def _cannot_play(kind: str) -> Unplayable:
    return Unplayable(f"is in {kind} format, which cannot be played: {CONVERT}")
