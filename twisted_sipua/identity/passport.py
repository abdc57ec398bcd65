"""Verifying a PASSporT in an Identity header: RFC 8224 and 8225, and SHAKEN (RFC 8588)."""

from collections.abc import Sequence
from typing import Any, NamedTuple

from cryptography.hazmat.primitives.asymmetric import ec

from ..wire.grammar import excerpt, parse_params, printable, unquote
from ..wire.headers import Address
from ..wire.message import Request
from . import jws
from .caller_id import Attestation, Scheme
from .claim import bracketed_url, date_of, require_fresh
from .credential import Credential, mismatch
from .passport_fields import Party, claims_for, header_for, media_keys, parties_in, parties_of
from .roots import Roots
from .verdict import INVALID, UNTRUSTED, CheckFailed, Verdict

LIFETIME = 60  # RFC 8224 section 6.2, step 4
MAX_TOKEN_BYTES = 8192


class Token:
    """An Identity value, read only far enough to know its type."""

    def __init__(self, value: str) -> None:
        text, _, params = value.partition(";")
        self.params = parse_params(params)
        self.ppt: object = unquote(self.params.get("ppt") or "") or None
        self.parts = "".join(unquote(text.strip()).split()).split(".")
        self.header: dict[str, Any] | None = None  # None in the compact form
        self.problem: CheckFailed | None = None
        try:
            self._read(len(text))
        except CheckFailed as failure:
            self.problem = failure

    def _read(self, length: int) -> None:
        if length > MAX_TOKEN_BYTES:
            raise CheckFailed(INVALID, f"the PASSporT is longer than {MAX_TOKEN_BYTES} bytes")
        if len(self.parts) != 3:
            raise CheckFailed(INVALID, "the PASSporT does not have three parts")
        if self.parts[0] or self.parts[1]:
            self.header = jws.decode_object(self.parts[0])
            # The parameter is unsigned: removing it must not turn attestation C into a plain PASSporT.
            if self.ppt is None:
                self.ppt = self.header.get("ppt")
            elif self.ppt != self.header.get("ppt"):
                raise CheckFailed(INVALID, "the ppt parameter differs from the one that was signed")

    @property
    def scheme(self) -> Scheme | None:
        """None for an extension that we do not support."""
        return "passport" if self.ppt is None else "shaken" if self.ppt == "shaken" else None


class _Reading(NamedTuple):
    """What may have been signed. The full form says; the compact form can leave a few choices."""

    signed: str
    claims: dict[str, Any]
    orig: Party
    identity: Address


class PassportClaim:
    lifetime: float = LIFETIME

    def __init__(
        self,
        request: Request,
        token: Token,
        identities: Sequence[Address],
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
        self._attestation: Attestation | None = None
        _require_es256(unquote(token.params.get("alg") or "ES256"))
        if token.header is None:
            self._readings = self._rebuild(request, identities)
        else:
            self._check_header(token.header)
            self._readings = [self._read(request, token, identities)]
        self._signature = jws.decode(token.parts[2])
        if len(self._signature) != 64:
            raise CheckFailed(INVALID, "the signature is not the 64 bytes of ES256")
        require_fresh(self.signed_at, now, LIFETIME, steps)
        # Call-ID is unsigned here, and anyone can negate s; r stays the same in every copy.
        self.fingerprint = self._signature[:32]
        self.needs_domain_roots = any(reading.orig.kind == "uri" for reading in self._readings)
        if not self.needs_domain_roots and not has_number_roots:
            raise _no_number_roots()

    def _check_header(self, header: dict[str, Any]) -> None:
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
        orig = origins[0]
        if self.scheme == "shaken":
            self._attestation = _attestation(claims, orig)
        self.steps.append(f"It claims to be from {excerpt(orig.value)}.")
        identity = next((address for address in identities if orig in parties_of(address.uri)), None)
        if identity is None:
            raise CheckFailed(INVALID, "it was signed for another caller")
        header = "From" if identity is request.from_ else "the trusted P-Asserted-Identity"
        self.steps.append(f"That is the caller in {header}.")
        if set(parties_in(claims.get("dest"))).isdisjoint(parties_of(request.to.uri)):
            raise CheckFailed(INVALID, "it was signed for a call to somebody else")
        self.steps.append("Its destination is the callee in To.")
        if "mky" in claims and claims["mky"] != media_keys(request):
            raise CheckFailed(INVALID, "the SDP's fingerprints differ from the signed ones")
        return _Reading(f"{token.parts[0]}.{token.parts[1]}", claims, orig, identity)

    def _rebuild(self, request: Request, identities: Sequence[Address]) -> list[_Reading]:
        if self.scheme == "shaken":
            raise CheckFailed(INVALID, "SHAKEN has no compact form")
        self.signed_at = date_of(request)
        header, keys = jws.encode_object(header_for(self.url)), media_keys(request)
        readings: dict[str, _Reading] = {}
        for identity in identities:
            for orig in parties_of(identity.uri):
                for dest in parties_of(request.to.uri):
                    claims = claims_for(orig, dest, self.signed_at, keys)
                    signed = f"{header}.{jws.encode_object(claims)}"
                    readings.setdefault(signed, _Reading(signed, claims, orig, identity))
        self.steps.append("It is in the compact form, so its claims were rebuilt from the request.")
        return list(readings.values())

    def check(
        self, credential: Credential, domain_roots: Roots | None, number_roots: Roots | None, now: float
    ) -> Verdict:
        reading = self._signed_reading(credential)
        self.steps.append("The signature matches the caller, the callee and the time.")
        is_number = reading.orig.kind == "tn"
        roots = number_roots if is_number else domain_roots
        if roots is None:
            raise _no_number_roots()
        grant = credential.trusted(roots, now, self.signed_at, self.steps)
        if is_number:
            signer = credential.holder
            grant.require_number(reading.orig.value)
            self.steps.append("The certificate's TNAuthList covers the calling number.")
        else:
            signer = reading.identity.uri.host
            if not signer:
                raise CheckFailed(INVALID, "the caller is neither a number nor a SIP URI")
            grant.require_domain(signer)
            self.steps.append(f"The certificate names {printable(signer)}, the caller's domain.")
        if credential.constraints is not None:
            credential.constraints.require(reading.claims)
            self.steps.append("The claims keep to the certificate's constraints.")
        vouches = self._attestation in (None, "A")
        if self._attestation is not None:
            meaning = "vouches" if vouches else "does not vouch"
            self.steps.append(f"The attestation is {self._attestation}, which {meaning} for the number.")
        return Verdict(
            self.scheme,
            signer=signer,
            attestation=self._attestation,
            identity=reading.identity if vouches else None,
            covers_number=is_number,
            steps=self.steps,
        )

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


def _no_number_roots() -> CheckFailed:
    return CheckFailed(UNTRUSTED, "no roots for telephone numbers are configured in identity.shaken_ca_file")
