"""A file to play."""

import io
import struct
from contextlib import suppress

import numpy as np

from twisted_sipua.media.audio.wav import read_layout, read_mono
from twisted_sipua.media.files.sound import Unplayable


def _file(encoding, channels, bits, *, riff=b"RIFF", extension=b"", before=b""):
    order, block = ">" if riff == b"RIFX" else "<", channels * bits // 8

    def chunk(name, content):
        return name + struct.pack(order + "I", len(content)) + content

    description = struct.pack(order + "HHIIHH", encoding, channels, 8000, 8000 * block, block, bits)
    chunks = chunk(b"fmt ", description + extension) + chunk(b"data", bytes(range(48))) + chunk(b"LIST", b"x")
    return chunk(riff, b"WAVE" + before + chunks)


SEEDS = [
    *(
        _file(*kind)
        for kind in [(1, 1, 8), (1, 2, 16), (1, 1, 24), (3, 1, 32), (3, 2, 64), (6, 1, 8), (7, 1, 8)]
    ),
    _file(1, 1, 24, riff=b"RIFX"),
    _file(1, 1, 16, riff=b"RF64", before=b"ds64" + struct.pack("<IQQ", 16, 0, 48)),
    _file(0xFFFE, 2, 32, extension=struct.pack("<HHIH14x", 22, 24, 3, 1)),
]
WORDS = [b"fmt ", b"data", b"ds64", b"fact", b"ID3", b"\xff" * 4, b"\xff" * 8, b"\0" * 4, b"\1\0\x80\x7f"]


def run(data):
    file = io.BytesIO(data)
    with suppress(Unplayable):
        layout = read_layout(file, len(data))
        blocks = list(read_mono(file, layout))
        assert sum(map(len, blocks)) == layout.length <= len(data)
        assert all(np.all(abs(block) <= 32769) for block in blocks)
