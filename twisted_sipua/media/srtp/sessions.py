"""libsrtp's sessions, and the suites that they serve."""

from collections.abc import Iterator
from typing import NamedTuple, Protocol

from twisted_sipua.media.frames import MediaError
from twisted_sipua.media.rtp.packet import HEADER, VERSION_2


class Suite(NamedTuple):
    key_size: int  # With the salt.
    profile: str
    # How many bytes follow the MKI: the tag in RFC 3711 section 3.1, and none in RFC 7714 section 8.2.
    after_rtp_mki: int
    after_rtcp_mki: int


# In order of preference.
SUITE_DETAILS = {
    "AES_CM_128_HMAC_SHA1_80": Suite(30, "SRTP_PROFILE_AES128_CM_SHA1_80", 10, 10),
    "AEAD_AES_128_GCM": Suite(28, "SRTP_PROFILE_AEAD_AES_128_GCM", 0, 0),
    "AEAD_AES_256_GCM": Suite(44, "SRTP_PROFILE_AEAD_AES_256_GCM", 0, 0),
    "AES_CM_128_HMAC_SHA1_32": Suite(30, "SRTP_PROFILE_AES128_CM_SHA1_32", 4, 10),
}
# Less than half of the sequence numbers, so that a session takes it for a step forward.
_STRIDE = 30000


class SrtpSession(Protocol):
    def protect(self, packet: bytes) -> bytes: ...

    def protect_rtcp(self, packet: bytes) -> bytes: ...

    def unprotect(self, packet: bytes) -> bytes: ...

    def unprotect_rtcp(self, packet: bytes) -> bytes: ...


def refusals() -> tuple[type[Exception], ...]:
    """What a session raises for a packet that is forged, damaged or replayed."""
    from pylibsrtp import Error

    return Error, ValueError


def open_session(suite: str, key: bytes, *, outbound: bool) -> SrtpSession:
    import pylibsrtp
    from pylibsrtp import Policy

    details = SUITE_DETAILS.get(suite)
    if details is None or len(key) != details.key_size:
        raise MediaError("bad_srtp_key", f"A key of {len(key)} bytes does not fit the SRTP suite {suite!r}.")
    direction = Policy.SSRC_ANY_OUTBOUND if outbound else Policy.SSRC_ANY_INBOUND
    try:
        return pylibsrtp.Session(Policy(key, direction, srtp_profile=getattr(Policy, details.profile)))
    except pylibsrtp.Error as error:
        raise MediaError("bad_srtp_key", f"libsrtp refused the suite {suite!r}: {error}.") from error


def wind_forward(suite: str, key: bytes, ssrc: int, indexes: range) -> Iterator[tuple[SrtpSession, int]]:
    """One inbound session, made ready for each packet index in turn.

    pylibsrtp cannot set a rollover count, so the session is led there by empty packets that go nowhere else.
    """
    inbound, leader = open_session(suite, key, outbound=False), open_session(suite, key, outbound=True)
    position = 0
    for index in indexes:
        while index - position > _STRIDE:
            position += _STRIDE
            inbound.unprotect(leader.protect(HEADER.pack(VERSION_2, 0, position & 0xFFFF, 0, ssrc)))
        yield inbound, index
