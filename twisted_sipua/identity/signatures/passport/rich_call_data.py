"""The caller's name in a PASSporT (RFC 9795). Logos and jCards are not fetched."""

import base64
import hashlib
from collections.abc import Mapping
from typing import Any

import msgspec

from twisted_sipua.wire.grammar import printable

_MAX_NAME_CHARACTERS = 200


def signed_name(claims: Mapping[str, Any]) -> str | None:
    data, digests = claims.get("rcd"), claims.get("rcdi")
    name = data.get("nam") if isinstance(data, dict) else None
    if not isinstance(name, str):
        return None
    # A certificate may pin the digest in place of the name.
    if isinstance(digests, dict) and "/nam" in digests and not _is_digest_of(name, digests["/nam"]):
        return None
    return printable(name[:_MAX_NAME_CHARACTERS]).strip() or None


def _is_digest_of(name: str, stated: object) -> bool:
    algorithm, _, digest = str(stated).partition("-")
    if algorithm not in ("sha256", "sha384", "sha512"):
        return False
    made = hashlib.new(algorithm, msgspec.json.encode(name)).digest()
    return base64.b64encode(made).decode().rstrip("=") == digest.rstrip("=")
