"""Verifying a PASSporT in an Identity header: RFC 8224 and 8225, with SHAKEN, `div` and `rcd`."""

from collections.abc import Mapping, Sequence
from typing import Any

import msgspec
from cryptography.hazmat.primitives.asymmetric import ec

from twisted_sipua.identity.caller_id import Attestation, Scheme
from twisted_sipua.identity.certificates.credential import Credential, Grant, mismatch
from twisted_sipua.identity.certificates.roots import Roots
from twisted_sipua.identity.signatures.claim import bracketed_url, date_of, require_fresh
from twisted_sipua.identity.signatures.memo import remembered
from twisted_sipua.identity.signatures.parties import Parties
from twisted_sipua.identity.signatures.passport import jws
from twisted_sipua.identity.signatures.passport.fields import (
    Party,
    claims_for,
    header_for,
    media_keys,
    parties_in,
    parties_of,
)
from twisted_sipua.identity.signatures.passport.rich_call_data import signed_name
from twisted_sipua.identity.signatures.passport.token import Token
from twisted_sipua.identity.verdict import INVALID, UNTRUSTED, CheckFailed, Verdict
from twisted_sipua.wire.grammar import excerpt, printable, unquote
from twisted_sipua.wire.headers import Address
from twisted_sipua.wire.message import Request
from twisted_sipua.wire.uri import Uri

LIFETIME = 60  # RFC 8224 section 6.2, step 4
MAX_CALLEES = 32


class _Reading(msgspec.Struct, frozen=True):
    """What may have been signed. The full form says; the compact form can leave a few choices."""

    signed: str
    claims: dict[str, Any]
    orig: Party
    identity: Address


class PassportClaim:
    """Whether it was made for us is for `route_to_us` to say, since that may take several."""

    lifetime: float = LIFETIME

    def __init__(
        self,
        request: Request,
        token: Token,
        identities: Sequence[Address],
        parties: Parties,
        has_number_roots: bool,
        now: float,
        steps: list[str],
    ) -> None:
        """`identities` are those that `orig` may match: From, then any trusted P-Asserted-Identity."""
        if token.problem is not None:
            raise token.problem
        self.steps = steps
        self.scheme: Scheme = token.scheme or "passport"
        self.url = bracketed_url(token.params.get("info"), "info parameter")
        self.callees: list[Party] = []
        self.forwarder: Party | None = None  # of a `div`
        self.name: str | None = None
        self._parties = parties
        self._is_about_the_name = token.ppt == "rcd"
        self._attestation: Attestation | None = None
        _require_es256(unquote(token.params.get("alg") or "ES256"))
        if token.header is None:
            self._readings = self._rebuild(request, token, identities)
        else:
            self._check_header(token.header)
            self._readings = [self._read(request, token, identities)]
        self._signature = jws.decode(token.parts[2])
        if len(self._signature) != 64:
            raise CheckFailed(INVALID, "the signature is not the 64 bytes of ES256")
        require_fresh(self.signed_at, now, LIFETIME, steps)
        # Call-ID is unsigned here, and anyone can negate s; r stays the same in every copy.
        self.fingerprint = self._signature[:32]
        self.needs_domain_roots = "uri" in [(self.forwarder or each.orig).kind for each in self._readings]
        if not self.needs_domain_roots and not has_number_roots:
            raise _no_number_roots()

    @property
    def caller(self) -> Party:
        return self._readings[0].orig

    def _check_header(self, header: Mapping[str, Any]) -> None:
        _require_es256(header.get("alg"))
        if header.get("typ") != "passport":
            raise CheckFailed(INVALID, "the token's type is not passport")
        if "crit" in header:
            raise CheckFailed(INVALID, "the token has a critical extension that is not supported")
        if header.get("x5u") != self.url:
            raise CheckFailed(INVALID, "the info parameter differs from the signed x5u")

    def _read(self, request: Request, token: Token, identities: Sequence[Address]) -> _Reading:
        claims = jws.decode_object(token.parts[1])
        issued = claims.get("iat")
        if isinstance(issued, bool) or not isinstance(issued, int | float) or not 0 <= issued < 2**40:
            raise CheckFailed(INVALID, "the iat claim is not a time")
        self.signed_at: float = issued
        origins = parties_in(claims.get("orig"))
        if len(origins) != 1:
            raise CheckFailed(INVALID, "the orig claim does not name one caller")
        self.callees, self.name = parties_in(claims.get("dest"))[:MAX_CALLEES], signed_name(claims)
        orig = self._parties.caller_meant(origins[0], self.callees)
        if self.scheme == "shaken":
            self._attestation = _attestation(claims, orig)
        elif token.ppt == "div":
            self.forwarder = _forwarder(claims)
        elif token.ppt == "rcd" and "iss" in claims:
            raise CheckFailed(INVALID, "it is a third party's word on the name, and vouches for no caller")
        self.steps.append(f"It claims to be from {excerpt(orig.value)}.")
        identity = next((address for address in identities if self._parties.is_at(orig, address.uri)), None)
        if identity is None:
            hint = self._parties.country_hint(identities[-1].uri)
            raise CheckFailed(INVALID, f"it was signed for another caller{hint}")
        header = "From" if identity is request.from_ else "the trusted P-Asserted-Identity"
        self.steps.append(f"That is the caller in {header}.")
        if "mky" in claims and claims["mky"] != media_keys(request):
            raise CheckFailed(INVALID, "the SDP's fingerprints differ from the signed ones")
        return _Reading(f"{token.parts[0]}.{token.parts[1]}", claims, orig, identity)

    def _rebuild(self, request: Request, token: Token, identities: Sequence[Address]) -> list[_Reading]:
        if token.ppt is not None:
            title = (
                "SHAKEN has no compact form" if self.scheme == "shaken" else "its type needs the full form"
            )
            raise CheckFailed(INVALID, title)
        self.signed_at = date_of(request)
        header, keys = _compact_header(self.url), media_keys(request)
        self.callees = self._parties.possible_callees()
        if not self.callees:
            raise self._parties.for_somebody_else(parties_of(request.to.uri))
        readings: dict[str, _Reading] = {}
        for identity in identities:
            for orig in self._parties.readings(identity.uri):
                for dest in self.callees:
                    claims = claims_for(orig, dest, self.signed_at, keys)
                    signed = f"{header}.{jws.encode_object(claims)}"
                    readings.setdefault(signed, _Reading(signed, claims, orig, identity))
        self.steps.append("It is in the compact form, so its claims were rebuilt from the request.")
        return list(readings.values())

    def check(
        self, credential: Credential, domain_roots: Roots | None, number_roots: Roots | None, now: float
    ) -> tuple[Verdict, Grant]:
        reading = self._signed_reading(credential)
        self.steps.append("The signature matches the caller, the callee and the time.")
        # RFC 8946 section 4.2: a `div` is signed for whoever forwarded the call.
        party, role = (self.forwarder, "forwarding") if self.forwarder else (reading.orig, "calling")
        roots = number_roots if party.kind == "tn" else domain_roots
        if roots is None:
            raise _no_number_roots()
        grant = credential.trusted(roots, now, self.signed_at, self.steps)
        number = None
        if party.kind == "tn":
            signer = credential.holder
            if not grant.covers_every_number:  # which spares a slow look at the numbering plan
                grant.require_number(self._parties.meant(party).value)
            self.steps.append(f"The certificate's TNAuthList covers the {role} number.")
            number = self._parties.shown_number(reading.orig, reading.identity.uri)
        else:
            signer = (Uri.parse(party.value) if self.forwarder else reading.identity.uri).host
            if not signer:
                raise CheckFailed(INVALID, "the caller is neither a number nor a SIP URI")
            grant.require_domain(signer)
            self.steps.append(f"The certificate names {printable(signer)}, the {role} party's domain.")
        if credential.constraints is not None:
            credential.constraints.require({name: _as_text(value) for name, value in reading.claims.items()})
            self.steps.append("The claims keep to the certificate's constraints.")
        vouches = self._attestation in (None, "A")
        if self._attestation is not None:
            meaning = "vouches" if vouches else "does not vouch"
            self.steps.append(f"The attestation is {self._attestation}, which {meaning} for the number.")
        name = self.name if vouches else None
        if name is not None:
            self.steps.append(f"The name {excerpt(name)} is signed too.")
        listed = grant.number_lists[0] if party.kind == "tn" else None
        if self._is_about_the_name and listed is not None and listed.provider_codes:
            # Or a carrier's word on the name would overrule its own attestation of B or C.
            self.steps.append("A carrier's certificate signs for the name, which says nothing of the number.")
            vouches = False
        verdict = Verdict(
            self.scheme,
            signer=signer,
            attestation=self._attestation,
            identity=reading.identity if vouches else None,
            number=number,
            name=name,
            steps=self.steps,
        )
        return verdict, grant

    def _signed_reading(self, credential: Credential) -> _Reading:
        key = credential.key
        if not isinstance(key, ec.EllipticCurvePublicKey) or not isinstance(key.curve, ec.SECP256R1):
            raise CheckFailed(UNTRUSTED, "the certificate's key is not on the P-256 curve")
        # Each try costs as much as all the other checks, so begin with what this certificate is for.
        likely = "tn" if credential.lists_numbers else "uri"
        for reading in sorted(self._readings, key=lambda reading: reading.orig.kind != likely):
            if jws.verifies(key, self._signature, reading.signed):
                return reading
        raise mismatch()


@remembered
def _compact_header(url: str) -> str:
    return jws.encode_object(header_for(url))


def _require_es256(algorithm: object) -> None:
    if algorithm != "ES256":
        shown = excerpt(algorithm) if isinstance(algorithm, str) else "missing"
        raise CheckFailed(INVALID, f"the algorithm is {shown}, not ES256")


def _attestation(claims: dict[str, Any], orig: Party) -> Attestation:
    attestation: Attestation = claims.get("attest", "")
    if attestation not in ("A", "B", "C") or not isinstance(claims.get("origid"), str):
        raise CheckFailed(INVALID, "the SHAKEN claims attest and origid are missing or wrong")
    if orig.kind != "tn":
        raise CheckFailed(INVALID, "SHAKEN signs telephone numbers only")
    return attestation


def _forwarder(claims: dict[str, Any]) -> Party:
    named = parties_in(claims.get("div"))
    if len(named) != 1 or "opt" in claims:
        raise CheckFailed(INVALID, "the div claim does not name one forwarder")
    return named[0]


def _as_text(value: object) -> str:
    """A certificate's constraints hold text, which for a claim such as `rcd` is its JSON."""
    return value if isinstance(value, str) else msgspec.json.encode(value, order="sorted").decode()


def _no_number_roots() -> CheckFailed:
    return CheckFailed(UNTRUSTED, "no roots for telephone numbers are configured in identity.shaken_ca_file")
