"""SRTP and SRTCP (RFC 3711, RFC 7714) on libsrtp, with keys from SDES (RFC 4568)."""

from dataclasses import dataclass, field
from typing import TYPE_CHECKING

from twisted_sipua.media.audio import MediaError

if TYPE_CHECKING:
    from pylibsrtp import Session

# Suite name to the length of master key plus salt, in order of preference.
SUITES: dict[str, int] = {
    "AES_CM_128_HMAC_SHA1_80": 30,
    "AEAD_AES_128_GCM": 28,
    "AEAD_AES_256_GCM": 44,
    "AES_CM_128_HMAC_SHA1_32": 30,
}
_PROFILES = {
    "AES_CM_128_HMAC_SHA1_80": "SRTP_PROFILE_AES128_CM_SHA1_80",
    "AEAD_AES_128_GCM": "SRTP_PROFILE_AEAD_AES_128_GCM",
    "AEAD_AES_256_GCM": "SRTP_PROFILE_AEAD_AES_256_GCM",
    "AES_CM_128_HMAC_SHA1_32": "SRTP_PROFILE_AES128_CM_SHA1_32",
}
FAILURES_BEFORE_RESTART = 5


@dataclass(frozen=True, slots=True)
class SrtpKeys:
    """Master key and salt for what we send (`local`) and for what we receive (`remote`)."""

    suite: str
    local: bytes = field(repr=False)
    remote: bytes = field(repr=False)
    # Where the peer's packets name their key: each master key identifier (MKI) with its key.
    remote_by_mki: tuple[tuple[bytes, bytes], ...] = field(default=(), repr=False)


def _session(suite: str, key: bytes, *, outbound: bool) -> "Session":
    from pylibsrtp import Error, Policy, Session

    if len(key) != SUITES.get(suite):
        raise MediaError("bad_srtp_key", f"A key of {len(key)} bytes does not fit the SRTP suite {suite!r}.")
    direction = Policy.SSRC_ANY_OUTBOUND if outbound else Policy.SSRC_ANY_INBOUND
    try:
        return Session(Policy(key, direction, srtp_profile=getattr(Policy, _PROFILES[suite])))
    except Error as error:
        raise MediaError("bad_srtp_key", f"libsrtp refused the suite {suite!r}: {error}.") from error


class Srtp:
    """Both directions of one stream. A direction whose key is that of `previous` keeps its counters."""

    _outbound: "Session"
    _inbound: "Session"

    def __init__(self, keys: SrtpKeys, previous: "Srtp | None" = None) -> None:
        from pylibsrtp import Error

        self.keys: SrtpKeys = keys
        self._refusals = (Error, ValueError)
        self._failures = 0
        self._may_restart = False
        if previous and (previous.keys.suite, previous.keys.local) == (keys.suite, keys.local):
            self._outbound = previous._outbound
        else:
            self._outbound = _session(keys.suite, keys.local, outbound=True)
        if previous and (previous.keys.suite, previous.keys.remote) == (keys.suite, keys.remote):
            self._inbound = previous._inbound
            self._may_restart = True
        else:
            self._inbound = _session(keys.suite, keys.remote, outbound=False)
        self.protect = self._outbound.protect
        self.protect_rtcp = self._outbound.protect_rtcp

    def unprotect(self, packet: bytes, from_peer: bool) -> bytes | None:
        """The plain packet, or None for one that is forged, damaged or replayed."""
        try:
            plain = self._inbound.unprotect(packet)
        except self._refusals:
            return self._try_restart(packet) if from_peer and self._may_restart else None
        self._failures = 0
        return plain

    def unprotect_rtcp(self, packet: bytes) -> bytes | None:
        try:
            return self._inbound.unprotect_rtcp(packet)
        except self._refusals:
            return None

    def _try_restart(self, packet: bytes) -> bytes | None:
        """Some PBXes restart their sequence under the old key. Follow that once for each negotiation."""
        self._failures += 1
        if self._failures % FAILURES_BEFORE_RESTART:
            return None
        fresh = _session(self.keys.suite, self.keys.remote, outbound=False)
        try:
            plain = fresh.unprotect(packet)
        except self._refusals:
            return None
        self._inbound, self._may_restart, self._failures = fresh, False, 0
        return plain
