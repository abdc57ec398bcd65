"""A signed request, or the answer of its certificate's server. The first line says which part the rest is.

A token's JSON is signed after it has been changed, so that the checks behind the signature are reached.
"""

import functools
import tempfile
from pathlib import Path

import msgspec
from cryptography.hazmat.primitives.serialization import Encoding
from cryptography.x509 import load_pem_x509_certificate

from harness.signed_requests import (
    ALICE,
    BOB,
    CALLEE,
    CALLER,
    NOW,
    STI_CA,
    WEB_CA,
    World,
    _start,
    invite,
    ok,
    redirect,
    rsa_key,
)
from twisted_sipua.identity.decision import decide
from twisted_sipua.identity.recipient import Recipient
from twisted_sipua.identity.signatures import signing
from twisted_sipua.identity.signatures.passport import jws
from twisted_sipua.wire.parser import BadMessage, parse_message
from twisted_sipua.wire.uri import Uri

URL = "http://certs.test/signer"
RECIPIENT = Recipient(BOB, Uri.parse(BOB), ["+12025550199"])
SIGNER = STI_CA.shaken()
_DOMAIN = WEB_CA.domain("atlanta.test", rsa_key())
_HEADER = b'{"alg":"ES256","ppt":"shaken","typ":"passport","x5u":"%s"}' % URL.encode()
_CLAIMS = (
    b'{"attest":"A","dest":{"tn":["12025550199"]},"iat":%d,"orig":{"tn":"12025550101"},"origid":"1"}' % NOW
)
_PARAMS = f";info=<{URL}>;alg=ES256;ppt=shaken"
UNSIGNED = f"{jws.encode(_HEADER)}.{jws.encode(_CLAIMS)}.{'A' * 86}{_PARAMS}"


def _with_token(header, claims):
    signed = f"{jws.encode(header)}.{jws.encode(claims)}"
    value = f"{signed}.{jws.encode(jws.sign(SIGNER.key, signed))}{_PARAMS}"
    return invite(CALLER, CALLEE, ("Identity", value)).encode()


def _by_domain():
    request = invite(ALICE, BOB, ("P-Asserted-Identity", "<tel:+12025550101>"))
    signing.sign_rfc4474(request, _DOMAIN, "http://certs.test/domain", now=NOW)
    return request.encode()


_SHAKEN = _with_token(_HEADER, _CLAIMS)
SEEDS = [
    b"token\n" + _HEADER + b"\n" + _CLAIMS,
    b"request\n" + _SHAKEN,
    b"request\n" + _by_domain(),
    b"answer\n" + ok(SIGNER.pem),
    b"answer\n" + redirect("/domain"),
    b"answer\nHTTP/1.1 200 OK\r\nTransfer-Encoding: chunked\r\n\r\n2\r\nab\r\n0\r\n\r\n",
    b"certificate\n" + load_pem_x509_certificate(SIGNER.pem).public_bytes(Encoding.DER),
]
WORDS = [
    *b'null true [] {} [[]] "" "\\ud800" "\\u0000" 1e400 -0.0 "uri":"sip:a@b",'.split(),
    *b'"crit":["ppt"], "mky":[], "rcd":{"nam":"x"},'.split(),
    *b"none RS256 div rcd uri tn ;ppt= ;alg= ;info= rsa-sha1 http://[ http://a:99999 //".split(),
    *[b"Date: Fri, 31 Dec 9999 23:59:60 GMT\r\n", b"Privacy: id\r\n", b"\x30\x80", b"\x82\xff\xff", b"\x16"],
]


@functools.cache
def _folder():
    return tempfile.TemporaryDirectory(prefix="sipua-fuzz-")


def run(data):
    kind, _, rest = data.partition(b"\n")
    answer = {b"answer": rest, b"certificate": ok(rest)}.get(kind, ok(SIGNER.pem))
    raw = (
        _with_token(*rest.partition(b"\n")[::2])
        if kind == b"token"
        else rest
        if kind == b"request"
        else _SHAKEN
    )
    try:
        request = parse_message(raw)
    except BadMessage:
        return None
    if not hasattr(request, "method"):
        return None
    world = World(Path(_folder().name))
    world.web.pages |= {"/signer": answer, "/domain": ok(_DOMAIN.pem)}
    context = {"trusted_hop": True, "domain_vouches": True}
    verifying = world.verifier.verify(request, recipient=RECIPIENT, trusted_hop=True)
    caller_id = decide(request, world.finish(_start(verifying)), **context)
    msgspec.json.encode(caller_id)
    world.verifier.close()
    world.web.advance(0)
    assert not world.web.getDelayedCalls()
    return caller_id
