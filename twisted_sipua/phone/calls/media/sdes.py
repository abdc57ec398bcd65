"""SRTP keys in SDP (RFC 4568)."""

import base64
import re
from dataclasses import dataclass, field

from twisted_sipua.media.srtp.protection import SUITES, SrtpKeys
from twisted_sipua.wire.sdp import MediaSection

OFFERED_SUITES = ("AES_CM_128_HMAC_SHA1_80", "AES_CM_128_HMAC_SHA1_32")
# Section 6.3.7: a parameter that starts with a dash may be ignored. The others change nothing for us;
# KDR=0 is outside the grammar, and is how some phones spell the default.
_HARMLESS_PARAMETER = re.compile(r"-.*|WSH=.*|FEC_ORDER=.*|KDR=0", re.IGNORECASE)
# Section 6.1: the key, its lifetime, and the value and length of its master key identifier (MKI).
_KEY = re.compile(r"inline:([a-z0-9+/]+)=*(?:\|[^|:]*)?(?:\|([0-9]{1,309}):([0-9]{1,3}))?", re.IGNORECASE)
_LONGEST_MKI = 128
_MOST_KEYS = 16


@dataclass(frozen=True, slots=True)
class Crypto:
    tag: str
    suite: str
    key: bytes = field(repr=False)
    # Each MKI as packets carry it, with its key. Only a peer's line has them, and `key` is then the first.
    keys_by_mki: tuple[tuple[bytes, bytes], ...] = field(default=(), repr=False)

    def __str__(self) -> str:
        return f"{self.tag} {self.suite} inline:{base64.b64encode(self.key).decode()}"


def usable_cryptos(section: MediaSection) -> list[Crypto]:
    return [crypto for value in section.all("crypto") if (crypto := _read(value))]


def srtp_keys(ours: Crypto, theirs: Crypto) -> SrtpKeys:
    return SrtpKeys(theirs.suite, ours.key, theirs.key, theirs.keys_by_mki)


def _read(value: str) -> Crypto | None:
    words = value.split()
    if len(words) < 3 or not (words[0].isascii() and words[0].isdigit()):
        return None
    tag, suite, key_params, *parameters = words
    if not all(_HARMLESS_PARAMETER.fullmatch(parameter) for parameter in parameters):
        return None
    try:
        keys = tuple(map(_read_key, key_params.rstrip(";").split(";", _MOST_KEYS - 1)))
    except (ValueError, OverflowError):
        return None
    if any(len(key) != SUITES.get(suite.upper()) for _, key in keys):
        return None
    first_mki, first_key = keys[0]
    if len(dict(keys)) < len(keys) or any(len(mki) != len(first_mki) for mki, _ in keys):
        return None
    return Crypto(tag, suite.upper(), first_key, keys if first_mki else ())


def _read_key(text: str) -> tuple[bytes, bytes]:
    """The MKI, which may be empty, and the key. Changing a key within its lifetime is left to its sender."""
    match = _KEY.fullmatch(text)
    if match is None or (match[3] and not 0 < int(match[3]) <= _LONGEST_MKI):
        raise ValueError("not an inline key")
    mki = int(match[2]).to_bytes(int(match[3])) if match[3] else b""
    return mki, base64.b64decode(match[1] + "=" * (-len(match[1]) % 4), validate=True)
