"""The signer's side, for the sandbox. Each function changes its message in place.

`url` is where the certificate is served, and `now` is calendar time (the present by default). A message
that cannot be signed raises ValueError. Whether the sender may use the identity is for the caller to judge.
"""

import base64
import secrets
import time
import uuid
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from cryptography.hazmat.primitives import hashes
from cryptography.hazmat.primitives.asymmetric import ec, padding, rsa
from cryptography.hazmat.primitives.serialization import Encoding, pkcs7

from twisted_sipua.identity.caller_id import Attestation
from twisted_sipua.identity.certificates.authority import Issued
from twisted_sipua.identity.certificates.reading import raw_extension
from twisted_sipua.identity.certificates.stir_extensions import TN_AUTH_LIST
from twisted_sipua.identity.signatures.claim import date_of, require_fresh
from twisted_sipua.identity.signatures.passport import jws, verification
from twisted_sipua.identity.signatures.passport.fields import (
    Party,
    claims_for,
    header_for,
    media_keys,
    parties_of,
)
from twisted_sipua.identity.signatures.rfc4474 import digest_string
from twisted_sipua.identity.verdict import CheckFailed
from twisted_sipua.wire.dates import format_date
from twisted_sipua.wire.message import Message, Request, Response
from twisted_sipua.wire.uri import Uri

_RFC4474_DATE_LIMIT = 600  # RFC 4474 section 5, step 3


def sign_rfc4474(request: Request, signer: Issued, url: str, *, now: float | None = None) -> None:
    if not isinstance(signer.key, rsa.RSAPrivateKey):
        raise ValueError("RFC 4474 needs an RSA key")
    with _as_value_error():
        _stamp(request, now, _RFC4474_DATE_LIMIT)
        signature = signer.key.sign(digest_string(request), padding.PKCS1v15(), hashes.SHA1())
    request.add("Identity", f'"{base64.b64encode(signature).decode()}"')
    request.set("Identity-Info", f"<{url}>;alg=rsa-sha1")


def sign_passport(
    request: Request,
    signer: Issued,
    url: str,
    *,
    compact: bool = False,
    orig: Uri | None = None,
    now: float | None = None,
) -> None:
    """Signs for From, or for `orig`: as a number where the certificate has a TNAuthList, else as a URI."""
    kind = "uri" if raw_extension(signer.certificate, TN_AUTH_LIST) is None else "tn"
    with _as_value_error():
        signed, signature = _token(signer, header_for(url), _claims(request, orig, kind, now))
    request.add("Identity", f"{'.' if compact else signed}.{signature};info=<{url}>;alg=ES256")


def sign_shaken(
    request: Request,
    signer: Issued,
    url: str,
    *,
    attestation: Attestation = "A",
    orig: Uri | None = None,
    now: float | None = None,
) -> None:
    """Signs for the number in From, or in `orig`."""
    with _as_value_error():
        claims = _claims(request, orig, "tn", now) | {"attest": attestation, "origid": str(uuid.uuid4())}
        signed, signature = _token(signer, header_for(url) | {"ppt": "shaken"}, claims)
    request.add("Identity", f"{signed}.{signature};info=<{url}>;alg=ES256;ppt=shaken")


def sign_registration(response: Response, signer: Issued, *, now: float | None = None) -> None:
    """Attach a signed copy of the finished response (RFC 3261 section 23.4.2)."""
    response.set("Date", format_date(time.time() if now is None else now))
    signed = b"Content-Type: message/sip\r\n\r\n" + response.encode()
    builder = pkcs7.PKCS7SignatureBuilder().set_data(signed)
    builder = builder.add_signer(signer.certificate, signer.key, hashes.SHA256())
    for certificate in signer.intermediates:
        builder = builder.add_certificate(certificate)
    options = pkcs7.PKCS7Options
    signature = builder.sign(
        Encoding.DER, [options.DetachedSignature, options.Binary, options.NoCapabilities]
    )
    boundary = secrets.token_hex(12)
    lines = [
        f"--{boundary}".encode(),
        signed,
        f"--{boundary}".encode(),
        b"Content-Type: application/pkcs7-signature; name=smime.p7s",
        b"Content-Transfer-Encoding: base64",
        b"Content-Disposition: attachment; filename=smime.p7s; handling=optional",
        b"",
        *base64.encodebytes(signature).splitlines(),
        f"--{boundary}--\r\n".encode(),
    ]
    response.set_body(
        f'multipart/signed; protocol="application/pkcs7-signature"; micalg=sha-256; boundary={boundary}',
        b"\r\n".join(lines),
    )


@contextmanager
def _as_value_error() -> Iterator[None]:
    try:
        yield
    except CheckFailed as failure:
        raise ValueError(f"the request cannot be signed: {failure.reason}") from None


def _stamp(message: Message, now: float | None, limit: float) -> float:
    """Add a Date, or make sure that the sender's own is fresh."""
    now = time.time() if now is None else now
    if "date" not in message:
        message.set("Date", format_date(now))
    signed_at = date_of(message)
    require_fresh(signed_at, now, limit, [])
    return signed_at


def _claims(request: Request, orig: Uri | None, kind: str, now: float | None) -> dict[str, Any]:
    caller: Party | None = next((p for p in parties_of(orig or request.from_.uri) if p.kind == kind), None)
    if caller is None:
        raise ValueError(f"the caller is not a {'telephone number' if kind == 'tn' else 'SIP URI'}")
    signed_at = _stamp(request, now, verification.LIFETIME)
    return claims_for(caller, parties_of(request.to.uri)[0], signed_at, media_keys(request))


def _token(signer: Issued, header: dict[str, Any], claims: dict[str, Any]) -> tuple[str, str]:
    if not isinstance(signer.key, ec.EllipticCurvePrivateKey):
        raise ValueError("a PASSporT needs an EC key")
    signed = f"{jws.encode_object(header)}.{jws.encode_object(claims)}"
    return signed, jws.encode(jws.sign(signer.key, signed))
