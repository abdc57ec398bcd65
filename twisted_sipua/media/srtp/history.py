"""What one SSRC has sent under one key, kept so that a sender that goes back can be told from a replay.

A packet's index alone cannot tell them apart. Its timestamp is authenticated too, and a replay repeats both.
"""

from typing import NamedTuple

from twisted_sipua.media.rtp.packet import timestamp_difference

_ALL_TIMESTAMPS = 0xFFFFFFFF
# A longer step of the timestamp begins a new span, so that the timestamps in between stay unused.
_LONGEST_STEP = 1 << 17
_MOST_SPANS = 256
_OPENING_BYTES = 2500


class _Span(NamedTuple):
    lowest: int
    highest: int
    earliest: int
    length: int

    def holds(self, index: int, timestamp: int) -> bool:
        return self.lowest <= index <= self.highest and (timestamp - self.earliest) % 2**32 <= self.length


class History:
    def __init__(self, index: int, timestamp: int) -> None:
        # Of the present run of packets.
        self.highest = index
        self._lowest = index
        self._earliest = self._latest = timestamp
        self._spans: list[_Span] = []
        # The first packets' sequence numbers, timestamps and ends of tags.
        self._opening = bytearray()
        # The spans from before the sender last went back. Its present session knows nothing of them.
        self.earlier_runs: tuple[_Span, ...] = ()

    def index_of(self, sequence: int) -> int:
        """RFC 3711 section 3.3.1."""
        step = sequence - (self.highest & 0xFFFF)
        if step < -0x8000:
            step += 0x10000
        elif step > 0x8000 and self.highest > 0xFFFF:
            step -= 0x10000
        return self.highest + step

    def add(self, index: int, timestamp: int, packet: bytes) -> None:
        if len(self._opening) < _OPENING_BYTES:
            self._opening += packet[2:8] + packet[-4:]
        if index > self.highest and 0 <= timestamp - self._latest < _LONGEST_STEP:
            self.highest, self._latest = index, timestamp
            return
        if not self._earliest - _LONGEST_STEP < timestamp < self._latest + _LONGEST_STEP:
            self._begin_span(index, timestamp)
        self._lowest, self.highest = min(self._lowest, index), max(self.highest, index)
        self._earliest, self._latest = min(self._earliest, timestamp), max(self._latest, timestamp)

    def begin_run(self, index: int, timestamp: int) -> None:
        self._begin_span(index, timestamp)
        self.highest, self.earlier_runs = index, tuple(self._spans)

    def holds(self, index: int, timestamp: int) -> bool:
        return any(span.holds(index, timestamp) for span in (self._span(), *self._spans))

    def is_continued_by(self, sequence: int, timestamp: int) -> bool:
        """Whether a packet follows the newest, whatever its rollover count."""
        return 0 < (sequence - self.highest) & 0xFFFF < 0x8000 and (
            timestamp_difference(timestamp, self._latest) > 0
        )

    def opened_otherwise(self, packet: bytes) -> bool:
        """Whether one of the first packets had these very numbers, and other content."""
        return packet[2:8] in self._opening and packet[2:8] + packet[-4:] not in self._opening

    def _span(self) -> _Span:
        return _Span(self._lowest, self.highest, self._earliest, self._latest - self._earliest)

    def _begin_span(self, index: int, timestamp: int) -> None:
        spans = self._spans
        spans.append(self._span())
        if len(spans) > _MOST_SPANS:
            lowest, highest = min(span.lowest for span in spans[:2]), max(span.highest for span in spans[:2])
            spans[:2] = [_Span(lowest, highest, 0, _ALL_TIMESTAMPS)]
        self._lowest, self._earliest, self._latest = index, timestamp, timestamp
