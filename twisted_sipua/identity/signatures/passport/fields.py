"""The PASSporT header and claims that a SIP request implies (RFC 8224 section 4.1)."""

import re
from typing import Any, NamedTuple

from twisted_sipua.identity.names import canonical_number, canonical_uri, plain_number
from twisted_sipua.identity.signatures.memo import remembered
from twisted_sipua.wire.grammar import ParseError
from twisted_sipua.wire.message import Request
from twisted_sipua.wire.multipart import find_part
from twisted_sipua.wire.uri import Uri

_FINGERPRINT = re.compile(rb"^a=fingerprint:([!-~]++)[ \t]++([0-9A-Fa-f:]++)", re.MULTILINE)


class Party(NamedTuple):
    kind: str  # "tn" or "uri"
    value: str  # canonical


def parties_of(uri: Uri) -> tuple[Party, ...]:
    """A numeric user may have been signed as a number or as a URI (section 8.1). The number comes first."""
    return _parties_at(uri.text)


# One check asks several times about its caller, and every check about the account.
@remembered
def _parties_at(text: str) -> tuple[Party, ...]:
    uri = Uri.parse(text)
    number = canonical_number(uri)
    if not number:
        return (_as_uri(text),)
    return (Party("tn", number), _as_uri(text)) if uri.is_sip else (Party("tn", number),)


@remembered
def _as_uri(text: str) -> Party:
    return Party("uri", canonical_uri(Uri.parse(text)))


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
            parties.append(_as_uri(text))
        except ParseError:
            continue
    return parties


def _strings(value: object) -> list[str]:
    if isinstance(value, list):
        return [item for item in value if isinstance(item, str)]
    return [value] if isinstance(value, str) else []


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
