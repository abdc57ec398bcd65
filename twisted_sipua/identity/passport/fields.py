"""The PASSporT header and claims that a SIP request implies (RFC 8224 section 4.1)."""

import re
from typing import Any, NamedTuple

from twisted_sipua.identity.names import canonical_number, canonical_uri, plain_number
from twisted_sipua.wire.grammar import ParseError
from twisted_sipua.wire.message import Request
from twisted_sipua.wire.multipart import find_part
from twisted_sipua.wire.uri import Uri

_FINGERPRINT = re.compile(rb"^a=fingerprint:([!-~]++)[ \t]++([0-9A-Fa-f:]++)", re.MULTILINE)


class Party(NamedTuple):
    kind: str  # "tn" or "uri"
    value: str  # canonical


def parties_of(uri: Uri) -> list[Party]:
    """A numeric user may have been signed as a number or as a URI (section 8.1). The number comes first."""
    number = canonical_number(uri)
    parties = [Party("tn", number)] if number else []
    return [*parties, Party("uri", canonical_uri(uri))] if uri.is_sip or not number else parties


def parties_in(claim: object) -> list[Party]:
    """The readable members of an `orig` or `dest` claim."""
    if not isinstance(claim, dict):
        return []
    parties = []
    for number in _strings(claim.get("tn")):
        if plain := plain_number(number):
            parties.append(Party("tn", plain.lstrip("+")))
    for text in _strings(claim.get("uri")):
        try:
            parties.append(Party("uri", canonical_uri(Uri.parse(text))))
        except ParseError:
            continue
    return parties


def _strings(value: object) -> list[str]:
    return [item for item in (value if isinstance(value, list) else [value]) if isinstance(item, str)]


def media_keys(request: Request) -> list[dict[str, str]]:
    """The `mky` claim (RFC 8225 section 5.2.2)."""
    try:
        sdp = find_part(request, "application/sdp") if b"a=fingerprint:" in request.body else None
    except ParseError:
        return []
    found = _FINGERPRINT.findall(sdp.body) if sdp else []
    keys = {(algorithm.decode(), digest.decode().replace(":", "")) for algorithm, digest in found}
    return [{"alg": algorithm, "dig": digest} for algorithm, digest in sorted(keys, key="".join)]


def header_for(url: str) -> dict[str, Any]:
    return {"alg": "ES256", "typ": "passport", "x5u": url}


def claims_for(orig: Party, dest: Party, signed_at: float, keys: list[dict[str, str]]) -> dict[str, Any]:
    claims = {"orig": {orig.kind: orig.value}, "dest": {dest.kind: [dest.value]}, "iat": int(signed_at)}
    return {**claims, "mky": keys} if keys else claims
