"""Whatever a caller sends, there is a verdict: no exception, no internal error and no timer left."""

import base64
import re

import msgspec
from cryptography.hazmat.primitives.serialization import Encoding
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from harness.signed_requests import (
    CALLEE,
    CALLER,
    NOW,
    STI_CA,
    WEB_CA,
    authority,
    invite,
    ok,
    received,
    registration,
)
from twisted_sipua.identity.decision import decide
from twisted_sipua.identity.signatures.signing import sign_registration
from twisted_sipua.wire.grammar import to_text

seeded = settings(
    derandomize=True, database=None, deadline=None, max_examples=300, suppress_health_check=list(HealthCheck)
)
PIECES = [*'.;,=<>"\\%@:/[]# ', "..", "info=", "ppt=", "alg=", "shaken", "http://", "https://", "certs.test"]
noise = st.lists(
    st.sampled_from(PIECES) | st.text(max_size=4) | st.binary(max_size=4).map(to_text), max_size=8
).map(lambda pieces: re.sub("[\r\n]", "", "".join(pieces)))
edits = st.lists(st.tuples(st.integers(0, 999), st.integers(0, 20) | st.just(9999), noise), max_size=2)
flips = st.lists(st.tuples(st.integers(0, 10**6), st.integers(1, 255)), min_size=1, max_size=3)
json = st.recursive(
    st.booleans()
    | st.integers()
    | st.floats()
    | st.text(max_size=8)
    | st.sampled_from([CALLER, "tel:1", "A"]),
    lambda inner: st.lists(inner, max_size=2) | st.dictionaries(st.sampled_from(["tn", "uri", "x"]), inner),
    max_leaves=4,
)
SIGNER = authority(parent=STI_CA).shaken(ranges=[("12025550100", 5)])


def edited(text, changes):
    for thousandths, length, insertion in changes:
        start = len(text) * thousandths // 1000
        text = text[:start] + insertion + text[start + length :]
    return text


def flipped(data, changes):
    data = bytearray(data)
    for position, bits in changes:
        data[position * 7919 % len(data)] ^= bits
    return bytes(data)


def judge(world, request, logged_errors):
    verdict = world.verify(request, trusted_hop=True)
    assert not logged_errors, logged_errors.pop()
    caller = decide(received(request), verdict, trusted_hop=True, domain_vouches=True)
    assert msgspec.json.encode(caller) and "internal error" not in caller.explanation
    assert not re.search("[\x00-\x1f\x7f-\x9f]", caller.explanation)
    world.web.advance(2)
    assert not world.web.getDelayedCalls()
    return caller


@seeded
@given(st.sampled_from(["rfc4474", "passport", "compact", "shaken"]), edits, edits, edits)
def test_damaged_headers(world, logged_errors, scheme, identity, info, date):
    request = world.passport(compact=True) if scheme == "compact" else getattr(world, scheme)()
    for name, changes in [("identity", identity), ("identity-info", info), ("date", date[1:])]:
        request.set(name, edited(request.get(name) or "", changes))
    judge(world, request, logged_errors)


@seeded
@given(st.lists(noise, min_size=1, max_size=3), noise, noise)
def test_arbitrary_headers(world, logged_errors, identities, info, pai):
    request = invite(CALLER, CALLEE, ("Identity-Info", info), ("P-Asserted-Identity", pai))
    request.set("Identity", *identities)
    assert judge(world, request, logged_errors).trust != "verified"


@seeded
@given(st.sampled_from(["http://", "https://", "https://certs.test", "http://certs.test/"]), noise)
def test_arbitrary_urls(world, logged_errors, start, rest):
    request = world.rfc4474()
    request.set("Identity-Info", f"<{start}{rest}>")
    judge(world, request, logged_errors)


@seeded
@given(
    st.dictionaries(st.sampled_from(["alg", "ppt", "typ", "x5u"]), json, max_size=1),
    st.dictionaries(st.sampled_from(["attest", "dest", "iat", "mky", "orig", "origid"]), json, max_size=2),
)
def test_arbitrary_members_under_a_good_signature(world, logged_errors, header, claims):
    value = world.token(header, claims, signer=SIGNER, params="")
    judge(world, invite(CALLER, CALLEE, ("Identity", value)), logged_errors)


@seeded
@given(flips, st.booleans())
def test_damaged_certificates(world, logged_errors, changes, in_signer):
    ders = [SIGNER.der, SIGNER.intermediates[0].public_bytes(Encoding.DER)]
    ders[not in_signer] = flipped(ders[not in_signer], changes)
    judge(world, world.shaken(signer=SIGNER, url=world.page(ok(b"".join(ders)))), logged_errors)


@seeded
@given(flips)
def test_damaged_registration_signatures(world, logged_errors, changes):
    request, response = registration("<sip:edge@atlanta.test;lr>")
    sign_registration(response, WEB_CA.domain("atlanta.test", "ec"), now=NOW)
    text = re.search(rb"\r\n\r\n(MII[^-]+)\r\n--", response.body)[1]
    response.body = response.body.replace(text, base64.b64encode(flipped(base64.b64decode(text), changes)))
    response.set("Service-Route", "<sip:evil.test;lr>")
    assert "Service-Route is not used" in world.check_registration(request, response)
    assert not logged_errors, logged_errors.pop()


def test_deep_and_long_tokens(world, logged_errors):
    deep = base64.urlsafe_b64encode(b'{"a":' + b"[" * 5000).decode()
    for value in (f"{deep}.{deep[:8]}.x;info=<x>", "." * 60000, "a," * 30000, "a." + ";<" * 30000):
        assert not judge(world, invite(CALLER, CALLEE, ("Identity", value)), logged_errors).signature.valid
