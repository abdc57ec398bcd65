"""Symmetric RTP (RFC 4961): send to where the peer's packets come from, and let no stranger take over."""

from math import inf

from twisted_sipua.media.rtp.packet import Packet
from twisted_sipua.media.udp.sockets import Address

QUIET_SECONDS = 0.5
# After the peer moves, its old address is ignored for a moment, and then for a while yields to any other.
FORMER_IGNORED_SECONDS, FORMER_YIELDS_SECONDS = 1.0, 5.0
_MOST_CANDIDATES = 8
_LARGEST_STEP = 3
_FORMER, _ELSEWHERE, _SIGNALLED_HOST, _SIGNALLED = range(4)


class Latch:
    def __init__(self) -> None:
        self.signalled: Address = ("0.0.0.0", 0)
        self.source: Address | None = None
        self.destination = self.signalled
        # Whether we send to the source. If not, it only says whom we listen to.
        self.follows = True
        self._expecting = False
        self._former: Address | None = None
        self._moved_at = -inf
        self._candidates: dict[Address, tuple[int, int]] = {}  # SSRC and sequence number last seen.

    def aim(self, signalled: Address, *, expecting: bool, now: float, follows: bool = True) -> None:
        """Take the address from a new SDP. Unless we are `expecting` audio, no other host is believed."""
        self._expecting, self.follows = expecting, follows
        if signalled != self.signalled:
            self._former, self._moved_at = self.source, now
            self.signalled = signalled
            self.source = None
            self._candidates.clear()
        self.destination = self.source if follows and self.source else signalled

    def is_peer(self, sender: Address) -> bool:
        return sender in (self.source, self.signalled)

    def offer(
        self,
        sender: Address,
        packet: Packet,
        now: float,
        *,
        authentic: bool,
        ssrc: int | None,
        heard_at: float,
    ) -> bool:
        """Move to `sender` if it has earned that. `ssrc` and `heard_at` describe the present source."""
        rank = self._rank(sender, now)
        if rank == _FORMER and now - self._moved_at < FORMER_IGNORED_SECONDS:
            return False
        if rank != _SIGNALLED and not authentic:
            if not self._in_sequence(sender, packet):
                return False
            if self.source is None:
                if rank < _SIGNALLED_HOST and not self._expecting:
                    return False
            elif rank <= self._rank(self.source, now):
                # A NAT gave the same peer a new address, or the same host began a new stream.
                same_peer = packet[4] == ssrc or sender[0] == self.source[0]
                if not same_peer or now - heard_at < QUIET_SECONDS:
                    return False
        self.source = sender
        if self.follows:
            self.destination = sender
        self._candidates.clear()
        return True

    def _rank(self, sender: Address, now: float) -> int:
        if sender == self.signalled:
            return _SIGNALLED
        if sender == self._former and now - self._moved_at < FORMER_YIELDS_SECONDS:
            return _FORMER
        return _SIGNALLED_HOST if sender[0] == self.signalled[0] else _ELSEWHERE

    def _in_sequence(self, sender: Address, packet: Packet) -> bool:
        """RFC 3550 appendix A.1: a source is valid once it has sent two packets in a row."""
        _, _, sequence, _, ssrc, _ = packet
        before = self._candidates.pop(sender, None)
        self._candidates[sender] = (ssrc, sequence)
        if len(self._candidates) > _MOST_CANDIDATES:
            del self._candidates[next(iter(self._candidates))]
        return (
            before is not None and before[0] == ssrc and 0 < (sequence - before[1]) & 0xFFFF <= _LARGEST_STEP
        )
