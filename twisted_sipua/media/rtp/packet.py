"""The RTP packet (RFC 3550 section 5.1)."""

from struct import Struct

VERSION_2 = 0x80
MARKER = 0x80
COMFORT_NOISE = 13

# Flags, marker and payload type, sequence number, timestamp, SSRC.
HEADER = Struct("!BBHII")
_unpack_header = HEADER.unpack_from

# Payload type, marker, sequence number, timestamp, SSRC, payload. A named tuple would double the cost.
Packet = tuple[int, bool, int, int, int, bytes]


def parse(data: bytes) -> Packet | None:
    """The packet without its CSRCs, extension and padding, or None if it is not RTP."""
    if len(data) < 12:
        return None
    flags, kind, sequence, timestamp, ssrc = _unpack_header(data)
    payload = data[12:] if flags == VERSION_2 else _bare_payload(data, flags)
    if payload is None:
        return None
    return kind & 0x7F, kind >= MARKER, sequence, timestamp, ssrc, payload


def _bare_payload(data: bytes, flags: int) -> bytes | None:
    if flags & 0xC0 != VERSION_2:
        return None
    start = 12 + 4 * (flags & 15)
    if flags & 0x10:
        start += 4 + 4 * int.from_bytes(data[start + 2 : start + 4])
    end = len(data) - data[-1] if flags & 0x20 else len(data)
    return data[start:end] if start <= end else None


def timestamp_difference(later: int, earlier: int) -> int:
    """Signed, and right across the 32-bit wrap."""
    return ((later - earlier + 0x80000000) & 0xFFFFFFFF) - 0x80000000
