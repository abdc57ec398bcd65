import pytest

from harness.signed_requests import ALICE, BOB, NOW, WEB_CA, assert_fails, authority, invite, rsa_key
from tests.support.vectors import vector_folder
from twisted_sipua.identity.caller_id import Signature
from twisted_sipua.identity.certificates.credential import Credential
from twisted_sipua.identity.signatures import rfc4474
from twisted_sipua.identity.verdict import CheckFailed
from twisted_sipua.wire.dates import format_date
from twisted_sipua.wire.parser import parse_message


@pytest.mark.parametrize(("name", "signer"), [("invite", "atlanta"), ("bye", "biloxi")])
def test_the_rfcs_examples(name, signer):
    folder = vector_folder("rfc4474")
    request = parse_message((folder / f"{name}.sip").read_bytes())
    signed = rfc4474.digest_string(request)
    assert signed == (folder / f"{name}.canonical").read_bytes()
    credential = Credential.parse((folder / f"{signer}.cer").read_bytes())
    signature = rfc4474.signature_bytes(request.get("identity"))
    rfc4474.require_signature(credential, signature, signed)
    with pytest.raises(CheckFailed, match="changed after signing"):
        rfc4474.require_signature(credential, signature, signed + b" ")


def test_the_digest_string_is_canonical():
    request = invite("sip:Al%69ce@Atlanta.test:5070;user=ip", body=b"\xff\x00")
    request.set("To", f"{BOB};tag=9")
    request.set("Call-ID", "c")
    request.set("CSeq", "007   INVITE")
    request.set("Date", "thu,  21 FEB 2002 13:02:03 gmt")
    request.set("Contact")
    assert rfc4474.digest_string(request) == (
        b"sip:Al%69ce@Atlanta.test:5070;user=ip|sip:bob@biloxi.test|c|7 INVITE|"
        b"Thu, 21 Feb 2002 13:02:03 GMT||\xff\x00"
    )


def test_a_good_signature(world):
    assert world.caller_id(world.rfc4474()).signature == Signature("rfc4474", True, "atlanta.test")


def test_compact_names_and_folding(world):
    request = world.rfc4474()
    value = request.get("identity")
    data = request.encode().replace(b"Identity-Info:", b"n:").replace(b"Identity:", b"y:")
    folded = data.replace(value.encode(), f"{value[:65]}\r\n\t{value[65:]}".encode())
    assert world.verify(parse_message(folded)).vouches


def test_unsigned_parts_may_change(world):
    request = world.rfc4474()
    request.set("From", f"Somebody Else <{ALICE}>;tag=other")
    request.target = "sip:bob@127.0.0.1"
    assert world.verify(request).vouches


@pytest.mark.parametrize(
    ("header", "value", "status", "reason"),
    [
        ("From", "<sip:boss@atlanta.test>;tag=1", 438, "changed after signing"),
        ("From", f"<{ALICE};x=1>;tag=1", 438, "changed after signing"),
        ("From", "<tel:+12025550101>;tag=1", 438, "not a SIP URI"),
        ("To", "<sip:carol@biloxi.test>", 438, "changed after signing"),
        ("Call-ID", "other", 438, "changed after signing"),
        ("Call-ID", "a|b", 438, "vertical bar"),
        ("CSeq", "2 INVITE", 438, "changed after signing"),
        ("Contact", "<sip:mallory@127.0.0.1>", 438, "changed after signing"),
        ("Contact", None, 438, "changed after signing"),
        ("Contact", "<", 438, "Contact header cannot be read"),
        ("Date", format_date(NOW + 1), 438, "changed after signing"),
        ("Date", "yesterday", 438, "Date header cannot be read"),
        ("Date", None, 438, "no Date"),
        ("Identity", '"AAAA"', 438, "changed after signing"),
        ("Identity", '"!!"', 438, "not base64"),
        ("Identity-Info", None, 436, "no Identity-Info"),
        ("Identity-Info", "<http://certs.test/0>;alg=none", 438, "not rsa-sha1"),
    ],
)
def test_a_changed_header(world, header, value, status, reason):
    request = world.rfc4474()
    request.set(header, *filter(None, [value]))
    assert_fails(world.verify(request), status, reason)


def test_forgeries_stay_suspect(world):
    changed, replayed = world.rfc4474(), world.rfc4474()
    changed.body = changed.body.replace(b"4000", b"4002")
    assert world.verify(replayed).vouches
    for request, reason in [
        (world.rfc4474(signer=WEB_CA.domain("evil.test", rsa_key())), "another domain"),
        (world.rfc4474(signer=authority("Web CA").domain("atlanta.test", rsa_key())), "no valid chain"),
        (world.rfc4474(age=3601), "3601 s ago"),
        (world.rfc4474(age=-3601), "3601 s in the future"),
        (changed, "changed after signing"),
        (replayed, "replay"),
    ]:
        request.add("P-Asserted-Identity", f"<{ALICE}>")
        caller = world.caller_id(request, trusted_hop=False, domain_vouches=True)
        assert (caller.trust, caller.source, caller.signature.signer) == ("suspect", "from", None)
        assert reason in caller.signature.error and reason in caller.explanation


@pytest.mark.parametrize("age", [3600, -3600])
def test_the_edge_of_freshness(world, age):
    assert world.verify(world.rfc4474(age=age)).vouches


def test_a_scheme_can_be_switched_off(make_world):
    world, steps = make_world(schemes=["shaken"]), []
    assert world.verify(world.rfc4474(), steps=steps) is None
    assert world.verify(world.passport()) is None
    assert "identity.schemes switches off" in steps[0]
    assert not world.web.addresses
    assert world.verify(world.shaken()).vouches
    world = make_world(schemes=[])
    assert world.verify(world.shaken()) is None
    with pytest.raises(ValueError, match="'md5' is not a signature scheme"):
        make_world(schemes=["md5"])


def test_the_signer_refuses_a_stale_date_and_the_wrong_key(world):
    with pytest.raises(ValueError, match="601 s ago"):
        world.rfc4474(invite(ALICE, BOB, ("Date", format_date(NOW - 601))))
    with pytest.raises(ValueError, match="needs an RSA key"):
        world.rfc4474(signer=WEB_CA.domain("atlanta.test", "ec"))
