"""Opens the packets that a peer protects with one master key, and each of them only once."""

from dataclasses import dataclass
from struct import Struct

from twisted_sipua.media.srtp.history import History
from twisted_sipua.media.srtp.sessions import SrtpSession, open_session, refusals, wind_forward

_MOST_SOURCES = 256
_REMEMBERED_REPORTS = 8192
_REPORT_MARK_SIZE = 8
_unpack_numbers = Struct("!2xHII").unpack_from


@dataclass(slots=True)
class _Source:
    session: SrtpSession
    history: History


class InboundKey:
    def __init__(self, suite: str, key: bytes) -> None:
        # Some PBXes restart their sequence under the old key. That is followed once for each negotiation.
        self.may_restart = False
        self._suite, self._key = suite, key
        self._refusals = refusals()
        self._sources: dict[int, _Source] = {}
        # A session that has accepted nothing yet, so that junk does not cost a new one each time.
        self._unused: SrtpSession | None = open_session(suite, key, outbound=False)
        self._reports: SrtpSession | None = None
        self._report_marks = bytearray()

    @property
    def rollovers(self) -> int:
        return max((source.history.highest >> 16 for source in self._sources.values()), default=0)

    def unprotect(self, packet: bytes) -> bytes | None:
        """For a packet that goes on from its source's last, or is a new source's with no rollover."""
        sequence, timestamp, ssrc = _unpack_numbers(packet)
        source = self._sources.get(ssrc)
        try:
            if source is None:
                session = self._unused_session()
                plain, self._unused = session.unprotect(packet), None
                self._add_source(session, sequence, packet)
                return plain
            history = source.history
            index = history.highest + 1
            if index & 0xFFFF != sequence:
                index = history.index_of(sequence)
            if history.earlier_runs and any(span.holds(index, timestamp) for span in history.earlier_runs):
                return None
            plain = source.session.unprotect(packet)
        except self._refusals:
            return None
        history.add(index, timestamp, packet)
        return plain

    def search(self, packet: bytes, most_rollovers: int, *, from_peer: bool) -> bytes | None:
        """Try the packet with each rollover count, and go on from the one that makes it authentic."""
        sequence, _, ssrc = _unpack_numbers(packet)
        indexes = range(sequence, (most_rollovers + 1) << 16, 1 << 16)
        for session, index in wind_forward(self._suite, self._key, ssrc, indexes):
            try:
                plain = session.unprotect(packet)
            except self._refusals:
                continue
            return plain if self._follows(session, index, packet, from_peer) else None
        return None

    def unprotect_rtcp(self, packet: bytes) -> bytes | None:
        """A sender that starts afresh counts its reports from 0 again, so a replay is known by its tag."""
        mark = packet[-_REPORT_MARK_SIZE:]
        if mark in self._report_marks:
            return None
        plain = self._open_report(self._reports, packet) if self._reports else None
        if plain is None:
            plain = self._open_report(self._unused_session(), packet)
            if plain is None:
                return None
            self._reports, self._unused = self._unused, None
        self._report_marks += mark
        del self._report_marks[: -_REMEMBERED_REPORTS * _REPORT_MARK_SIZE]
        return plain

    def _open_report(self, session: SrtpSession, packet: bytes) -> bytes | None:
        try:
            return session.unprotect_rtcp(packet)
        except self._refusals:
            return None

    def _follows(self, session: SrtpSession, index: int, packet: bytes, from_peer: bool) -> bool:
        sequence, timestamp, ssrc = _unpack_numbers(packet)
        source = self._sources.get(ssrc)
        if source is None:
            self._add_source(session, index, packet)
            return True
        history, may_restart = source.history, self.may_restart and from_peer
        if history.holds(index, timestamp):
            if not (may_restart and history.opened_otherwise(packet)):
                return False
            self.may_restart = False
            self._add_source(session, index, packet)
            return True
        if index <= history.highest and not history.is_continued_by(sequence, timestamp):
            if not self.may_restart:
                return False
            self.may_restart = False
        source.session = session
        history.begin_run(index, timestamp)
        return True

    def _add_source(self, session: SrtpSession, index: int, packet: bytes) -> None:
        _, timestamp, ssrc = _unpack_numbers(packet)
        source = self._sources[ssrc] = _Source(session, History(index, timestamp))
        source.history.add(index, timestamp, packet)
        if len(self._sources) > _MOST_SOURCES:
            del self._sources[next(iter(self._sources))]

    def _unused_session(self) -> SrtpSession:
        if self._unused is None:
            self._unused = open_session(self._suite, self._key, outbound=False)
        return self._unused
