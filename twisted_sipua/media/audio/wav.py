"""The WAV format: finding and decoding the samples of a file, and the header of our recordings.

libsndfile refuses or misreads the wrong sizes and misplaced chunks that recorders leave, so it gets only the
compressed kinds.
"""

import struct
from collections.abc import Iterator
from dataclasses import dataclass
from typing import BinaryIO

import numpy as np
from numpy.typing import NDArray

from twisted_sipua.media.codecs import g711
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

HEADER_BYTES = 44
MAX_DATA_BYTES = 2**32 - HEADER_BYTES - 2  # sizes are 32-bit

_MAX_CHUNKS = 1000

PCM, _FLOAT, ALAW, ULAW, _EXTENSIBLE = 0x1, 0x3, 0x6, 0x7, 0xFFFE
_WIDTHS = {PCM: (1, 2, 3, 4), _FLOAT: (4, 8), ALAW: (1,), ULAW: (1,)}
# RFC 2361 appendix A, and a few tags that came later.
_OTHER_ENCODINGS = {
    0x02: "Microsoft ADPCM",
    0x10: "OKI ADPCM",
    0x11: "IMA ADPCM",
    0x17: "Dialogic ADPCM",
    0x22: "TrueSpeech",
    0x31: "GSM 06.10",
    0x40: "G.721 ADPCM",
    0x45: "G.726 ADPCM",
    0x50: "MPEG audio",
    0x55: "MP3",
    0x64: "G.726 ADPCM",
    0x65: "G.722",
    0x83: "G.729",
    0xFF: "AAC",
    0x161: "Windows Media Audio",
    0x28F: "G.722",
    0x2000: "AC-3",
    0xF1AC: "FLAC",
}


class Compressed(Unplayable):
    """A WAV file that needs another decoder. `start` and `size` are those of its data."""

    def __init__(self, name: str, channels: int, start: int, size: int) -> None:
        super().__init__(f"is a WAV file compressed with {name}: {CONVERT}")
        self.name, self.channels, self.start, self.size = name, channels, start, size


@dataclass(frozen=True, slots=True)
class WavLayout:
    byte_order: str
    encoding: int
    channels: int
    rate: int
    width: int  # bytes in one sample of one channel
    start: int
    length: int  # samples in one channel


def mono_header(rate: int, data_bytes: int) -> bytes:
    """The header of a file of 16-bit mono PCM."""
    return (
        struct.pack("<4sI4s", b"RIFF", HEADER_BYTES - 8 + data_bytes, b"WAVE")
        + struct.pack("<4sIHHIIHH", b"fmt ", 16, PCM, 1, rate, rate * 2, 2, 16)
        + struct.pack("<4sI", b"data", data_bytes)
    )


def is_wav(head: bytes) -> bool:
    return head[:4] in (b"RIFF", b"RIFX", b"RF64", b"BW64") and head[8:12] == b"WAVE"


def read_layout(file: BinaryIO, file_size: int) -> WavLayout:
    head = file.read(12)
    if not is_wav(head):
        raise Unplayable("is not a WAV file")
    order = ">" if head[:4] == b"RIFX" else "<"
    description = data = None
    large_size = 0xFFFFFFFF
    for name, start, size in _chunks(file, order):
        if name == b"fmt ":
            description = file.read(min(size, 40))
        elif name == b"ds64":
            large_size = int.from_bytes(file.read(16)[8:], "little")
        elif name == b"data":
            size = large_size if size == 0xFFFFFFFF else size
            data = start, _true_data_size(file, order, start, size, file_size)
        if description is not None and data is not None:
            return _layout(description, order, *data)
    raise Unplayable(f"is a damaged WAV file: it has no {'fmt' if description is None else 'data'} chunk")


def _chunks(file: BinaryIO, order: str) -> Iterator[tuple[bytes, int, int]]:
    """Each chunk's name, start and declared size, with the file at that start."""
    position = 12
    for _ in range(_MAX_CHUNKS):
        file.seek(position)
        header = file.read(8)
        if len(header) < 8:
            return
        name, size = struct.unpack(order + "4sI", header)
        yield name, position + 8, size
        position += 8 + size
        if size % 2:
            # A byte of padding should follow, and some writers leave it out.
            file.seek(position)
            if file.read(4) not in (b"fmt ", b"data", b"fact", b"LIST"):
                position += 1


def _true_data_size(file: BinaryIO, order: str, start: int, declared: int, file_size: int) -> int:
    """Writers that stream or crash leave a wrong size: believe it only if a chunk or a tag follows."""
    if start + declared >= file_size:
        return file_size - start
    for end in (start + declared, start + declared + declared % 2):
        file.seek(end)
        following = file.read(8)
        if len(following) < 8 or following.startswith((b"ID3", b"TAG", b"APETAGEX")):
            return declared
        name, size = struct.unpack(order + "4sI", following)
        if all(32 <= byte < 127 for byte in name) and end + 8 + size <= file_size + 1:
            return declared
    return file_size - start


def _layout(chunk: bytes, order: str, start: int, size: int) -> WavLayout:
    if len(chunk) < 16:
        raise Unplayable("is a damaged WAV file: its fmt chunk is cut short")
    encoding, channels, rate, _, block_bytes, bits = struct.unpack_from(order + "HHIIHH", chunk)
    if encoding == _EXTENSIBLE and len(chunk) >= 28:
        # The tag is the low half of a GUID's first field; big-endian writers differ on which half that is.
        first, second = struct.unpack_from(order + "HH", chunk, 24)
        encoding = first or second
    if encoding not in _WIDTHS:
        raise Compressed(_OTHER_ENCODINGS.get(encoding, f"format {encoding:#06x}"), channels, start, size)
    check_shape(channels, rate)
    width = (bits + 7) // 8
    if width == 3 and block_bytes == 4 * channels:
        width = 4
    if width not in _WIDTHS[encoding]:
        raise Unplayable(f"has {bits}-bit samples, which cannot be played: {CONVERT}")
    return WavLayout(order, encoding, channels, rate, width, start, size // (channels * width))


def sound_of(file: BinaryIO, layout: WavLayout) -> Sound:
    return Sound(layout.rate, layout.length, read_mono(file, layout))


def read_mono(file: BinaryIO, layout: WavLayout) -> Blocks:
    stride = layout.channels * layout.width
    remaining = layout.length
    file.seek(layout.start)
    while remaining:
        count = min(remaining, BLOCK_BYTES // stride)
        data = file.read(count * stride)
        if len(data) < count * stride:
            raise Unplayable("was cut short while it was being read")
        remaining -= count
        yield mixed(_decode(data, layout), layout.channels)


def _decode(data: bytes, layout: WavLayout) -> NDArray[np.float32]:
    octets = np.frombuffer(data, np.uint8)
    samples: NDArray[np.number]
    if layout.encoding == ULAW:
        samples = g711.ulaw().decode(data)
    elif layout.encoding == ALAW:
        samples = g711.alaw().decode(data)
    elif layout.encoding == _FLOAT:
        samples = from_floats(np.frombuffer(data, f"{layout.byte_order}f{layout.width}"))
    elif layout.width == 1:
        samples = (octets.astype(np.int16) - 128) * 256
    elif layout.width == 3:
        triples = octets.reshape(-1, 3)
        widened = np.zeros((len(triples), 4), np.uint8)
        widened[:, 1:] = triples if layout.byte_order == "<" else triples[:, ::-1]
        samples = widened.view("<i4") / 65536
    else:
        samples = np.frombuffer(data, f"{layout.byte_order}i{layout.width}") / 256 ** (layout.width - 2)
    return samples.astype(np.float32)
