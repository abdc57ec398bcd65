"""RTCP packets (RFC 3550 section 6): reports, CNAME and BYE."""

from struct import Struct
from typing import NamedTuple

SENDER_REPORT, RECEIVER_REPORT, SOURCE_DESCRIPTION, BYE = 200, 201, 202, 203
# RFC 5761 section 4: the second byte tells RTCP from RTP on a shared port.
PACKET_TYPES = range(192, 224)
_SECONDS_FROM_1900_TO_1970 = 2208988800

_HEADER = Struct("!BBHI")
_SENDER = Struct("!QIII")
_BLOCK = Struct("!6I")


class SenderInfo(NamedTuple):
    ntp_time: int
    timestamp: int
    packets: int
    octets: int


class ReportBlock(NamedTuple):
    ssrc: int
    fraction_lost: int
    packets_lost: int
    highest_sequence: int
    jitter: int
    last_report: int
    delay_since_last_report: int


class Report(NamedTuple):
    ssrc: int
    sender: SenderInfo | None
    blocks: tuple[ReportBlock, ...]


def ntp_time(unix_time: float) -> int:
    return int((unix_time + _SECONDS_FROM_1900_TO_1970) * 2**32) % 2**64


def short_ntp_time(full: int) -> int:
    """The middle 32 bits, by which a report block names a sender report."""
    return (full >> 16) & 0xFFFFFFFF


def _packet(kind: int, count: int, ssrc: int, body: bytes) -> bytes:
    return _HEADER.pack(0x80 | count, kind, 1 + len(body) // 4, ssrc) + body


def build(report: Report, cname: bytes, *, bye: bool = False) -> bytes:
    """A compound packet, in the order of section 6.1."""
    body = _SENDER.pack(*report.sender) if report.sender else b""
    for ssrc, fraction, lost, *rest in report.blocks:
        lost = max(-0x800000, min(lost, 0x7FFFFF)) & 0xFFFFFF
        body += _BLOCK.pack(ssrc, fraction << 24 | lost, *(value & 0xFFFFFFFF for value in rest))
    item = bytes((1, len(cname))) + cname
    return (
        _packet(SENDER_REPORT if report.sender else RECEIVER_REPORT, len(report.blocks), report.ssrc, body)
        + _packet(SOURCE_DESCRIPTION, 1, report.ssrc, item + bytes(4 - len(item) % 4))
        + (_packet(BYE, 1, report.ssrc, b"") if bye else b"")
    )


def parse(data: bytes) -> list[Report]:
    """The reports in a compound packet, up to its first malformed part. Other packet types are skipped."""
    reports = []
    start = 0
    while start + _HEADER.size <= len(data):
        flags, kind, words, ssrc = _HEADER.unpack_from(data, start)
        end = start + 4 + 4 * words
        if flags >> 6 != 2 or end > len(data):
            break
        if kind in (SENDER_REPORT, RECEIVER_REPORT):
            first_block = start + _HEADER.size + (_SENDER.size if kind == SENDER_REPORT else 0)
            after_blocks = first_block + _BLOCK.size * (flags & 31)
            if after_blocks > end:
                break
            sender = SenderInfo(*_SENDER.unpack_from(data, start + 8)) if kind == SENDER_REPORT else None
            blocks = tuple(_block(*words) for words in _BLOCK.iter_unpack(data[first_block:after_blocks]))
            reports.append(Report(ssrc, sender, blocks))
        start = end
    return reports


def _block(ssrc: int, loss: int, highest: int, jitter: int, last_report: int, delay: int) -> ReportBlock:
    lost = ((loss & 0xFFFFFF) ^ 0x800000) - 0x800000
    return ReportBlock(ssrc, loss >> 24, lost, highest, jitter, last_report, delay)
