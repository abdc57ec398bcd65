import pytest
from cryptography import x509

from harness.signed_requests import (
    ALICE,
    CALLEE,
    CALLER,
    NOW,
    SDP,
    STI_CA,
    WEB_CA,
    assert_fails,
    authority,
    invite,
    rsa_key,
)
from twisted_sipua.identity.caller_id import Signature
from twisted_sipua.identity.certificates.stir_extensions import CLAIM_CONSTRAINTS, TN_AUTH_LIST, NumberList
from twisted_sipua.identity.names import canonical_uri
from twisted_sipua.identity.signatures.passport import jws
from twisted_sipua.wire.dates import format_date
from twisted_sipua.wire.uri import Uri

either_form = pytest.mark.parametrize("compact", [False, True])


def call(*identities, sender=CALLER, callee=CALLEE):
    return invite(sender, callee, *(("Identity", value) for value in identities))


@either_form
def test_a_domain_signs_a_uri(world, compact):
    request = world.passport(compact=compact)
    assert request.get("identity").startswith("..") is compact
    request.set("From", "<sip:%41lice@ATLANTA.test:5070;transport=tcp>;tag=1")
    request.body = b"a B2BUA may change the body"
    caller = world.caller_id(request)
    assert (caller.trust, caller.signature) == ("verified", Signature("passport", True, "atlanta.test"))


@either_form
def test_a_carrier_signs_a_number(world, compact):
    request = world.passport(call(), STI_CA.shaken("Carrier"), compact=compact)
    request.set("From", "<tel:+1(202)555-0101>;tag=1")
    request.set("To", "<sip:1.202.555.0199@elsewhere.test>")
    caller = world.caller_id(request)
    assert (caller.trust, caller.number, caller.signature.signer) == ("verified", "+12025550101", "Carrier")


@either_form
@pytest.mark.parametrize("header", ["From", "To"])
def test_another_party(world, compact, header):
    request = world.passport(compact=compact)
    request.set(header, "<sip:carol@atlanta.test>")
    assert world.verify(request).status == 438


def test_the_compact_form_signs_the_date_and_the_full_form_its_own_time(world):
    full, compact = world.passport(), world.passport(compact=True)
    for request in (full, compact):
        request.set("Date", format_date(NOW + 1))
    assert world.verify(full).vouches
    assert_fails(world.verify(compact), 438, "changed after signing")


@either_form
def test_a_changed_dtls_fingerprint(world, compact):
    request = world.passport(invite(body=SDP + b"a=fingerprint:sha-256 4A:AD:B9\r\n"), compact=compact)
    changed = request.copy()
    changed.body = request.body.replace(b"4A:", b"4B:")
    assert world.verify(changed).status == 438
    assert world.verify(request).vouches


def test_canonical_uris():
    assert canonical_uri(Uri.parse("SIPS:%41l%2fi:pw@Host.Test:1;a=b?c=d")) == "sips:al%2Fi@host.test"
    assert canonical_uri(Uri.parse("sip:a@[::1]:5060")) == "sip:a@[::1]"


@pytest.mark.parametrize(("attestation", "trust"), [("A", "verified"), ("B", "suspect"), ("C", "suspect")])
def test_attestation(world, attestation, trust):
    caller = world.caller_id(world.shaken(attestation=attestation))
    assert (caller.trust, caller.number) == (trust, "+12025550101")
    assert caller.signature == Signature("shaken", True, "Sandbox Carrier", attestation)


def test_attestation_b_goes_on_down_the_table(world):
    request = world.shaken(attestation="B")
    request.add("P-Asserted-Identity", f"<{ALICE}>")
    caller = world.caller_id(request, True, True)
    assert (caller.uri, caller.trust, caller.signature.attestation) == (ALICE, "asserted", "B")


def test_dropping_the_ppt_parameter_does_not_promote_attestation_c(world):
    verdict = world.verify(call(world.token(claims={"attest": "C"}, params="")))
    assert (verdict.scheme, verdict.valid, verdict.vouches) == ("shaken", True, False)


@pytest.mark.parametrize("params", [';ppt="shaken"', ' ; PPT = shaken ; alg="ES256" ; x=y'])
def test_spellings_of_the_parameters(world, params):
    assert world.verify(call(world.token(params=params))).vouches


def test_the_full_form_is_verified_as_received(world):
    signer = STI_CA.shaken()
    header, _, rest = world.token(signer=signer).split(".", 2)
    claims = (
        b'{ "origid": "???>>>???", "orig": {"tn": "+1 202 555 0101"}, "iat": %d.5, "attest": "A",'
        b' "dest": {"tn": ["12025550100", "12025550199"]}}' % NOW
    )
    signed = f"{header}.{jws.encode(claims)}"
    assert "_" in signed and "-" in signed
    value = f"{signed}.{jws.encode(jws.sign(signer.key, signed))};{rest.partition(';')[2]}"
    assert world.verify(call(value)).vouches


@pytest.mark.parametrize(
    ("header", "claims", "status", "reason"),
    [
        ({}, {"orig": {"tn": "12025550102"}}, 438, "another caller"),
        ({}, {"orig": {"tn": ["12025550101", "12025550102"]}}, 438, "one caller"),
        ({}, {"orig": {"uri": "sip:+12025550101@atlanta.test"}}, 438, "numbers only"),
        ({}, {"dest": {"tn": ["12025550198"]}}, 438, "somebody else"),
        ({}, {"dest": None}, 438, "somebody else"),
        ({}, {"iat": NOW - 61}, 403, "61 s ago"),
        ({}, {"iat": NOW + 61}, 403, "61 s in the future"),
        ({}, {"iat": str(NOW)}, 438, "not a time"),
        ({}, {"attest": "D"}, 438, "attest"),
        ({}, {"attest": None}, 438, "attest"),
        ({}, {"origid": None}, 438, "origid"),
        ({"alg": "none"}, {}, 438, "'none', not ES256"),
        ({"alg": "HS256"}, {}, 438, "not ES256"),
        ({"typ": "JWT"}, {}, 438, "not passport"),
        ({"ppt": "div"}, {}, 438, "ppt parameter differs"),
        ({"crit": ["x"]}, {}, 438, "critical"),
        ({"x5u": "http://certs.test/other"}, {}, 438, "x5u"),
    ],
)
def test_a_wrong_token_fails_with_no_fetch(world, header, claims, status, reason):
    assert_fails(world.verify(call(world.token(header, claims))), status, reason)
    assert not world.web.addresses


def test_a_missing_or_borrowed_signature(world):
    signer = STI_CA.shaken()
    header, claims, rest = world.token(claims={"attest": "C"}, signer=signer).split(".", 2)
    promoted = jws.encode(jws.decode(claims).replace(b'"C"', b'"A"'))
    params = rest.partition(";")[2]
    unsecured = world.token({"alg": "none"}, params=";alg=none")
    for value, reason in [
        (f"{header}.{promoted}.{rest}", "changed after signing"),
        (f"{header}.{claims}.;{params}", "64 bytes"),
        (f"{header}.{claims}.{'A' * 86};{params}", "changed after signing"),
        (f"{header}.{claims}.*{rest}", "base64url"),
        (f"..{rest}", "no compact form"),
        (f"{unsecured.partition(';')[0].rpartition('.')[0]}.;{unsecured.partition(';')[2]}", "not ES256"),
    ]:
        assert_fails(world.verify(call(value)), 438, reason)


@pytest.mark.parametrize("age", [60, -60])
def test_the_edge_of_freshness(world, age):
    assert world.verify(world.shaken(age=age)).vouches


@pytest.mark.parametrize("issuer", [WEB_CA, authority("STI CA")], ids=["web", "unknown"])
def test_numbers_need_an_sti_root(world, issuer):
    assert_fails(
        world.verify(world.shaken(signer=issuer.shaken())), 437, "no valid chain to a root in sti-ca"
    )


@pytest.mark.parametrize(
    ("covered", "good"),
    [
        ({"numbers": ["12025550101"]}, True),
        ({"numbers": ["12025550102", "2025550101"]}, False),
        ({"ranges": [("12025550101", 2)]}, True),
        ({"ranges": [("12025550100", 2)]}, True),
        ({"ranges": [("12025550099", 2)]}, False),
        ({"ranges": [("12025550102", 2)]}, False),
        ({"ranges": [("1", 10**12)]}, False),
    ],
)
def test_tnauthlist(world, covered, good):
    verdict = world.verify(world.shaken(signer=STI_CA.shaken(**covered)))
    assert (verdict.vouches, verdict.status) == (good, None if good else 437)


def test_tnauthlist_is_encoded_with_explicit_tags():
    der = bytes.fromhex("3016" "a003160141" "a10930071602313002010a" "a20416023939")  # fmt: skip
    assert NumberList(("A",), frozenset(["99"]), (("10", 10),)).as_extension().value == der


def test_a_missing_damaged_or_overreaching_tnauthlist(world):
    reseller = authority(parent=STI_CA, extensions=[NumberList(numbers=frozenset(["1"])).as_extension()])
    for signer, reason in [
        (STI_CA.issue("Carrier"), "no TNAuthList"),
        (
            STI_CA.issue("Carrier", "ec", [x509.UnrecognizedExtension(TN_AUTH_LIST, b"\x30\x01\x05")]),
            "damaged",
        ),
        (reseller.shaken(), "does not cover"),
    ]:
        assert_fails(world.verify(world.shaken(signer=signer)), 437, reason)


def test_claim_constraints(world):
    only_b = b"\x30\x13\xa1\x11\x30\x0f\x30\x0d\x16\x06attest\x30\x03\x0c\x01B"
    needs_rcd = b"\x30\x09\xa0\x07\x30\x05\x16\x03rcd"

    def verify(der, **claims):
        extensions = [NumberList(("A",)).as_extension(), x509.UnrecognizedExtension(CLAIM_CONSTRAINTS, der)]
        return world.verify(
            call(world.token(claims=claims, signer=STI_CA.issue("Carrier", "ec", extensions)))
        )

    assert verify(only_b, attest="B").valid and verify(needs_rcd, rcd={}).valid
    assert_fails(verify(only_b), 438, "does not permit this value of 'attest'")
    assert_fails(verify(needs_rcd), 438, "demands the claim 'rcd'")


def test_the_number_may_be_in_a_trusted_pai(world):
    def request(sender="sip:reception@atlanta.test"):
        request = call(world.token(), sender=sender)
        request.add("P-Asserted-Identity", f"<{ALICE}>, <tel:+12025550101>")
        return request

    caller = world.caller_id(request(), True, True)
    assert (caller.uri, caller.number, caller.trust) == ("tel:+12025550101", "+12025550101", "verified")
    assert_fails(world.verify(request()), 438, "another caller")
    assert world.caller_id(request(), trusted_hop=True).trust == "verified"
    hidden = world.caller_id(request("sip:x@anonymous.invalid"), True, True)
    assert (hidden.uri, hidden.number, hidden.trust) == ("sip:x@anonymous.invalid", None, "verified")


def test_one_good_signature_among_several_is_enough(world):
    others = [
        world.token({"ppt": "div"}, params=";ppt=div"),
        world.token(signer=WEB_CA.shaken()),
        world.token(claims={"attest": "C"}),
        "junk",
    ]
    assert world.verify(call(others[0])) is None
    assert world.verify(call(*others, world.token())).attestation == "A"
    assert world.verify(call(", ".join([world.token(), *others]))).attestation == "A"


def test_a_slow_server_does_not_delay_another_signature(world):
    request = world.shaken(world.shaken(url="http://certs.test/hangs"))
    assert world.verify(request).vouches
    assert world.web.seconds() == 0


def test_436_is_only_for_a_request_with_no_certificate_at_all(world):
    request = world.rfc4474(url="ftp://certs.test/")
    world.passport(request, WEB_CA.domain("evil.test", "ec"))
    assert_fails(world.verify(request), 437, "another domain")


def test_one_request_causes_at_most_four_fetches(world):
    assert world.verify(call(*(world.token(signer=WEB_CA.shaken()) for _ in range(20)))).status == 437
    assert len(world.web.addresses) == 4


def test_the_signer_refuses_what_it_cannot_sign(world):
    with pytest.raises(ValueError, match="not a telephone number"):
        world.shaken(invite())
    with pytest.raises(ValueError, match="needs an EC key"):
        world.passport(signer=WEB_CA.domain("atlanta.test", rsa_key()))
