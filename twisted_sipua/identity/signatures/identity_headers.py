"""Reads a request's Identity headers, and makes every check that needs no certificate."""

from collections.abc import Collection
from dataclasses import dataclass

from twisted_sipua.identity.caller_id import Scheme
from twisted_sipua.identity.names import asserted_identities
from twisted_sipua.identity.signatures.claim import Claim
from twisted_sipua.identity.signatures.parties import Parties
from twisted_sipua.identity.signatures.passport.diversion import DIRECT, Route, route_to_us
from twisted_sipua.identity.signatures.passport.token import Token
from twisted_sipua.identity.signatures.passport.verification import PassportClaim
from twisted_sipua.identity.signatures.rfc4474 import Rfc4474Claim
from twisted_sipua.identity.verdict import INVALID, CheckFailed, Verdict
from twisted_sipua.wire.grammar import ParseError, split_outside_quotes
from twisted_sipua.wire.message import Request

MAX_IDENTITY_VALUES = 16
MAX_SIGNATURES = 4
MAX_DIVERSIONS = 5

_TITLES = {"rfc4474": "an RFC 4474 signature", "passport": "a PASSporT", "shaken": "a SHAKEN PASSporT"}


@dataclass(slots=True)
class Claims:
    routes: dict[Claim, Route]  # those that are worth a certificate
    refused: list[Verdict]


def read_claims(
    request: Request,
    parties: Parties,
    *,
    trusted_hop: bool,
    schemes: Collection[str],
    has_number_roots: bool,
    now: float,
    steps: list[str],
) -> Claims:
    identities = [request.from_, *(asserted_identities(request) if trusted_hop else ())]
    headers = _headers_of(request)

    def passport(token: Token, own: list[str]) -> PassportClaim:
        return PassportClaim(request, token, identities, parties, has_number_roots, now, own)

    diversions: list[PassportClaim] = []
    for label, _, token in headers:
        if token is not None and token.ppt == "div" and len(diversions) < MAX_DIVERSIONS:
            try:
                diversions.append(passport(token, [f"{label} signs the forwarding of the call."]))
            except (CheckFailed, ParseError) as error:
                steps.append(f"{label} signs the forwarding of the call, and is ignored: {error}.")

    claims = Claims({}, [])
    for label, value, token in headers:
        scheme: Scheme | None = token.scheme if token else "rfc4474"
        if scheme is None:
            if token is not None and token.ppt != "div":
                steps.append(f"{label} is a PASSporT extension that is not supported, and is ignored.")
        elif scheme not in schemes:
            steps.append(f"{label} is {_TITLES[scheme]}, which identity.schemes switches off.")
        elif len(claims.routes) == MAX_SIGNATURES:
            steps.append(f"{label} is ignored: only {MAX_SIGNATURES} signatures are checked.")
        else:
            own = [f"{label} is {_TITLES[scheme]}."]
            try:
                if token is None:
                    claims.routes[Rfc4474Claim(request, value, parties, now, own)] = DIRECT
                else:
                    claim = passport(token, own)
                    claims.routes[claim] = route_to_us(claim, diversions, parties)
            except CheckFailed as failure:
                claims.refused.append(Verdict.failed(scheme, failure, own))
            except ParseError as error:
                claims.refused.append(Verdict.failed(scheme, CheckFailed(INVALID, str(error)), own))
    if diversions and not (claims.routes or claims.refused):
        steps.append("The forwarding of the call is signed, but the call itself is not.")
    return claims


def _headers_of(request: Request) -> list[tuple[str, str, Token | None]]:
    """What the explanation calls each value, its text, and its token where it is a PASSporT."""
    values = []
    for line in request.lines("identity"):
        values += split_outside_quotes(line, ",")
    headers = []
    for position, value in enumerate(values[:MAX_IDENTITY_VALUES], 1):
        label = f"Identity header {position}" if len(values) > 1 else "The Identity header"
        headers.append((label, value, Token(value) if "." in value or ";" in value else None))
    return headers
