"""The little of JSON Web Signature that PASSporT uses: base64url, canonical JSON and ES256."""

import base64
import re
from collections.abc import Mapping
from typing import Any

import msgspec
from cryptography.exceptions import InvalidSignature
from cryptography.hazmat.primitives import hashes
from cryptography.hazmat.primitives.asymmetric import ec
from cryptography.hazmat.primitives.asymmetric.utils import decode_dss_signature, encode_dss_signature

from twisted_sipua.identity.verdict import INVALID, CheckFailed

_BASE64URL = re.compile(r"[A-Za-z0-9_-]*")
_OBJECT = msgspec.json.Decoder(dict[str, Any])
_SORTED = msgspec.json.Encoder(order="sorted")
_ES256 = ec.ECDSA(hashes.SHA256())


def encode(data: bytes) -> str:
    return base64.urlsafe_b64encode(data).rstrip(b"=").decode()


def decode(text: str) -> bytes:
    text = text.rstrip("=")
    # The standard decoder passes over characters that it does not know.
    if not _BASE64URL.fullmatch(text) or len(text) % 4 == 1:
        raise CheckFailed(INVALID, "the PASSporT is not base64url")
    return base64.urlsafe_b64decode(text + "==")


def encode_object(value: Mapping[str, Any]) -> str:
    """RFC 8225 section 9: keys in order, and no white space."""
    try:
        return encode(_SORTED.encode(value))
    except UnicodeError:
        raise CheckFailed(INVALID, "a signed header is not UTF-8") from None


def decode_object(text: str) -> dict[str, Any]:
    try:
        return _OBJECT.decode(decode(text))
    except (msgspec.MsgspecError, ValueError, RecursionError):
        raise CheckFailed(INVALID, "the PASSporT is not a JSON object") from None


def sign(key: ec.EllipticCurvePrivateKey, signed: str) -> bytes:
    """RFC 7518 section 3.4: r and s side by side, not DER."""
    r, s = decode_dss_signature(key.sign(signed.encode(), _ES256))
    return r.to_bytes(32) + s.to_bytes(32)


def verifies(key: ec.EllipticCurvePublicKey, signature: bytes, signed: str) -> bool:
    der = encode_dss_signature(int.from_bytes(signature[:32]), int.from_bytes(signature[32:]))
    try:
        key.verify(der, signed.encode(), _ES256)
    except InvalidSignature:
        return False
    return True
