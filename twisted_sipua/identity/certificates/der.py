"""Taking DER apart without decoding it, which keeps the bytes that a signature covers."""

from collections.abc import Iterator
from itertools import islice
from typing import NamedTuple


class Element(NamedTuple):
    tag: int
    content: bytes
    encoded: bytes


def elements(data: bytes) -> Iterator[Element]:
    """Each of the elements that are set end to end in `data`. Raises ValueError."""
    start = 0
    while start < len(data):
        content = start + 2
        length = data[start + 1] if content <= len(data) else 0
        if length & 0x80:
            content += length & 0x7F
            length = int.from_bytes(data[start + 2 : content])
        end = content + length
        if end > len(data):
            raise ValueError("it is cut short")
        yield Element(data[start], data[content:end], data[start:end])
        start = end


def at_most(count: int, data: bytes) -> list[Element]:
    """A stranger can pack thousands of elements where a few belong, to keep the reactor busy."""
    found = list(islice(elements(data), count + 1))
    if len(found) > count:
        raise ValueError("it has too many elements")
    return found


def encode(tag: int, content: bytes) -> bytes:
    if len(content) < 0x80:
        return bytes([tag, len(content)]) + content
    size = (len(content).bit_length() + 7) // 8
    return bytes([tag, 0x80 | size]) + len(content).to_bytes(size) + content
