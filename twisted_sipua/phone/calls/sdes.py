"""SRTP keys in SDP (RFC 4568)."""

import base64
import binascii
from dataclasses import dataclass, field

from ...media.srtp import SUITES
from ...wire.sdp import MediaSection

OFFERED_SUITES = ("AES_CM_128_HMAC_SHA1_80", "AES_CM_128_HMAC_SHA1_32")
# Section 6.3.7: a parameter that starts with a dash may be ignored. These two change nothing for us.
_HARMLESS_PARAMETERS = ("-", "WSH=", "FEC_ORDER=")


@dataclass(frozen=True, slots=True)
class Crypto:
    tag: str
    suite: str
    key: bytes = field(repr=False)

    def __str__(self) -> str:
        return f"{self.tag} {self.suite} inline:{base64.b64encode(self.key).decode()}"


def usable_cryptos(section: MediaSection) -> list[Crypto]:
    return [crypto for value in section.all("crypto") if (crypto := _read(value))]


def _read(value: str) -> Crypto | None:
    words = value.split()
    if len(words) < 3 or not (words[0].isascii() and words[0].isdigit()):
        return None
    tag, suite, key_params, *parameters = words
    method, _, key_info = key_params.partition(":")
    encoded, _, lifetime_and_index = key_info.partition("|")
    has_key_index = ":" in lifetime_and_index or ";" in key_info
    if method.lower() != "inline" or has_key_index:
        return None
    if not all(parameter.upper().startswith(_HARMLESS_PARAMETERS) for parameter in parameters):
        return None
    try:
        encoded = encoded.rstrip("=")
        key = base64.b64decode(encoded + "=" * (-len(encoded) % 4), validate=True)
    except (binascii.Error, ValueError):
        return None
    return Crypto(tag, suite.upper(), key) if len(key) == SUITES.get(suite.upper()) else None
