"""SRTP and SRTCP (RFC 3711, RFC 7714) on libsrtp, with keys from SDES (RFC 4568)."""

from dataclasses import dataclass, field
from math import inf

from twisted_sipua.media.srtp.inbound import InboundKey
from twisted_sipua.media.srtp.sessions import SUITE_DETAILS, SrtpSession, open_session

# Suite name to the length of master key plus salt, in order of preference.
SUITES: dict[str, int] = {name: suite.key_size for name, suite in SUITE_DETAILS.items()}
# How long the peer may go on with its old key (RFC 4568 section 7.1.4).
FORMER_KEY_SECONDS = 5.0
# A search tries every rollover count up to this many past the highest so far. Each is 22 minutes of audio.
UNSEEN_ROLLOVERS = 16
_SHORTEST_SEARCH_PAUSE, _LONGEST_SEARCH_PAUSE = 0.01, 1.0
_REMEMBERED_KEYS = 32


@dataclass(frozen=True, slots=True)
class SrtpKeys:
    """Master key and salt for what we send (`local`) and for what we receive (`remote`)."""

    suite: str
    local: bytes = field(repr=False)
    remote: bytes = field(repr=False)
    # Where the peer's packets name their key: each master key identifier (MKI) with its key.
    remote_by_mki: tuple[tuple[bytes, bytes], ...] = field(default=(), repr=False)


class _Keyring:
    """The peer's keys in one agreement."""

    def __init__(self, suite: str, by_mki: dict[bytes, InboundKey]) -> None:
        self.by_mki = by_mki
        self._suite = SUITE_DETAILS[suite]
        self._mki_size = len(next(iter(by_mki)))

    def pick(self, packet: bytes, *, rtcp: bool = False) -> tuple[InboundKey | None, bytes]:
        """The key that the packet names, and the packet without that name, which no tag covers."""
        end = len(packet) - (self._suite.after_rtcp_mki if rtcp else self._suite.after_rtp_mki)
        start = end - self._mki_size
        if start < 12:
            return None, packet
        return self.by_mki.get(packet[start:end]), packet[:start] + packet[end:]


class _Pacing:
    """Searches are costly, so each one that fails doubles the wait for the next."""

    def __init__(self) -> None:
        self._due, self._pause = -inf, _SHORTEST_SEARCH_PAUSE

    def allows(self, now: float) -> bool:
        if now < self._due:
            return False
        if now > self._due + _LONGEST_SEARCH_PAUSE:
            self._pause = _SHORTEST_SEARCH_PAUSE
        self._due, self._pause = now + self._pause, min(2 * self._pause, _LONGEST_SEARCH_PAUSE)
        return True


class Srtp:
    """Both directions of one stream. A key that `previous` knew keeps its counters."""

    _outbound: SrtpSession
    _keyring: _Keyring
    _former: tuple[_Keyring, float] | None
    _known: dict[tuple[str, bytes], InboundKey]
    _rollovers: int

    def __init__(self, keys: SrtpKeys, previous: "Srtp | None", now: float) -> None:
        self.keys: SrtpKeys = keys
        if previous and (previous.keys.suite, previous.keys.local) == (keys.suite, keys.local):
            self._outbound = previous._outbound
        else:
            self._outbound = open_session(keys.suite, keys.local, outbound=True)
        self.protect = self._outbound.protect
        self.protect_rtcp = self._outbound.protect_rtcp
        self._known = dict(previous._known) if previous else {}
        named = keys.remote_by_mki or ((b"", keys.remote),)
        self._keyring = _Keyring(keys.suite, {mki: self._inbound_key(key) for mki, key in named})
        self._only_key = self._keyring.by_mki.get(b"")
        self._former, self._rollovers = None, 0
        if previous:
            is_same = previous._keyring.by_mki == self._keyring.by_mki
            self._former = previous._former if is_same else (previous._keyring, now + FORMER_KEY_SECONDS)
            self._rollovers = previous._most_rollovers()
        # By whether a packet came from the peer's address, so that a stranger cannot use up its turns.
        self._searches = {True: _Pacing(), False: _Pacing()}

    def unprotect(self, packet: bytes, from_peer: bool, now: float) -> bytes | None:
        """The plain packet, or None for one that is forged, damaged or replayed."""
        key, bare = (self._only_key, packet) if self._only_key else self._keyring.pick(packet)
        if key and (plain := key.unprotect(bare)):
            return plain
        # Only from where we listen already: whoever has been replaced must not draw the stream back.
        if from_peer and self._former and now < self._former[1]:
            former_key, former_bare = self._former[0].pick(packet)
            if former_key and (plain := former_key.unprotect(former_bare)):
                return plain
        # Peers differ on whether a new key, SSRC or agreement keeps the rollover count.
        if key and self._searches[from_peer].allows(now):
            return key.search(bare, self._most_rollovers() + UNSEEN_ROLLOVERS, from_peer=from_peer)
        return None

    def unprotect_rtcp(self, packet: bytes) -> bytes | None:
        key, bare = self._keyring.pick(packet, rtcp=True)
        return key.unprotect_rtcp(bare) if key else None

    def _inbound_key(self, master: bytes) -> InboundKey:
        name = (self.keys.suite, master)
        if key := self._known.pop(name, None):
            key.may_restart = True
        key = self._known[name] = key or InboundKey(*name)
        if len(self._known) > _REMEMBERED_KEYS:
            del self._known[next(iter(self._known))]
        return key

    def _most_rollovers(self) -> int:
        self._rollovers = max(self._rollovers, *(key.rollovers for key in self._keyring.by_mki.values()))
        return self._rollovers
