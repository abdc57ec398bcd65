"""SIP Identity as in RFC 4474: a domain signs From, To, Call-ID, CSeq, Date, Contact and the body."""

import base64

from cryptography.exceptions import InvalidSignature
from cryptography.hazmat.primitives import hashes
from cryptography.hazmat.primitives.asymmetric import padding, rsa

from twisted_sipua.identity.caller_id import Scheme
from twisted_sipua.identity.certificates.credential import Credential, Grant, mismatch
from twisted_sipua.identity.certificates.roots import Roots
from twisted_sipua.identity.signatures.claim import bracketed_url, date_of, require_fresh
from twisted_sipua.identity.signatures.memo import remembered
from twisted_sipua.identity.signatures.parties import Parties
from twisted_sipua.identity.signatures.passport.fields import parties_of
from twisted_sipua.identity.verdict import INVALID, UNTRUSTED, CheckFailed, Verdict
from twisted_sipua.wire.grammar import excerpt, parse_params, split_outside_quotes, to_bytes, unquote
from twisted_sipua.wire.message import Request

LIFETIME = 3600  # section 13.1
_RSA_SHA1 = padding.PKCS1v15(), hashes.SHA1()


def digest_string(request: Request) -> bytes:
    """Section 9."""
    contact = request.contact
    if contact is None and "contact" in request:
        raise CheckFailed(INVALID, "the Contact header cannot be read")
    fields = (
        request.from_.uri.text,
        request.to.uri.text,
        request.call_id,
        str(request.cseq),
        " ".join((request.get("date") or "").split()).title().replace("Gmt", "GMT"),
        contact.uri.text if contact else "",
    )
    head = "|".join(fields)
    if head.count("|") != len(fields) - 1:
        # No grammar allows it there, and it would let text move from one field to the next.
        raise CheckFailed(INVALID, "a signed header contains a vertical bar")
    return to_bytes(head) + b"|" + request.body


def signature_bytes(value: str) -> bytes:
    """Quoted base64, which may have been folded (erratum 1058)."""
    try:
        signature = base64.b64decode("".join(unquote(value).split()), validate=True)
    except ValueError:
        signature = b""
    if not signature:
        raise CheckFailed(INVALID, "the Identity header is not base64")
    return signature


def require_signature(credential: Credential, signature: bytes, signed: bytes) -> None:
    if not isinstance(credential.key, rsa.RSAPublicKey):
        raise CheckFailed(UNTRUSTED, "the certificate's key is not RSA")
    try:
        credential.key.verify(signature, signed, *_RSA_SHA1)
    except (InvalidSignature, ValueError):
        raise mismatch() from None


@remembered
def _certificate_url(identity_info: str) -> str:
    location, *params = split_outside_quotes(identity_info, ";")
    url = bracketed_url(location, "Identity-Info header")
    algorithm = unquote(parse_params(";".join(params)).get("alg") or "rsa-sha1")
    if algorithm.lower() != "rsa-sha1":
        raise CheckFailed(INVALID, f"the algorithm is {excerpt(algorithm)}, not rsa-sha1")
    return url


class Rfc4474Claim:
    scheme: Scheme = "rfc4474"
    lifetime: float = LIFETIME
    needs_domain_roots = True
    name: str | None = None

    def __init__(self, request: Request, value: str, parties: Parties, now: float, steps: list[str]) -> None:
        self.steps = steps
        self._sender = request.from_
        self._signature = signature_bytes(value)
        self.url = _certificate_url(request.get("identity-info") or "")
        if not self._sender.uri.is_sip:
            raise CheckFailed(INVALID, "From is not a SIP URI, so no domain can sign for it")
        # It is the whole URI that is signed, also where its user is a number.
        if not parties.accepts(callees := parties_of(request.to.uri)[-1:]):
            raise parties.for_somebody_else(callees)
        self.signed_at = date_of(request)
        require_fresh(self.signed_at, now, LIFETIME, steps)
        self._signed = digest_string(request)
        # Tags are unsigned, so they cannot tell a new request from a copy.
        self.fingerprint = to_bytes(f"{request.call_id}|{self._sender.uri}|{request.cseq}")

    def check(
        self, credential: Credential, domain_roots: Roots | None, number_roots: Roots | None, now: float
    ) -> tuple[Verdict, Grant]:
        """Section 6."""
        assert domain_roots is not None
        domain = self._sender.uri.host
        grant = credential.trusted(domain_roots, now, self.signed_at, self.steps)
        grant.require_domain(domain, wildcards=True)  # section 13.4 follows RFC 2818
        self.steps.append(f"The certificate names {domain}, the domain in From.")
        require_signature(credential, self._signature, self._signed)
        self.steps.append("The signature matches From, To, Call-ID, CSeq, Date, Contact and the body.")
        return Verdict(self.scheme, signer=domain, identity=self._sender, steps=self.steps), grant
