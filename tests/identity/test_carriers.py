"""Numbers, forwarding, names and providers' verdicts, in the forms that carriers send them."""

import base64
import hashlib

import msgspec
import pytest
from cryptography import x509

from harness.signed_requests import BOB, CALLEE, CALLER, NOW, STI_CA, WEB_CA, assert_fails, invite, received
from twisted_sipua.identity.certificates.stir_extensions import CLAIM_CONSTRAINTS, NumberList
from twisted_sipua.identity.forwarding import forwarders
from twisted_sipua.identity.recipient import Recipient
from twisted_sipua.wire.uri import Uri

THEIRS, OURS, FIRST, SECOND = "12025550101", "12025550199", "12025550177", "12025550188"
LONDON = "442079460123"
PAI = "P-Asserted-Identity"


def account(user="+" + OURS, numbers=(), country=None):
    aor = f"sip:{user}@biloxi.test"
    return Recipient(aor, Uri.parse(aor), numbers, country, "192.0.2.10")


def at(user):
    return user if ":" in user else f"sip:{user}@carrier.test"


def call(*tokens, sender=CALLER, to=CALLEE, headers=(), target="sip:line@192.0.2.10"):
    request = invite(at(sender), at(to), *(("Identity", token) for token in tokens), *headers)
    request.target = target
    return request


def shaken(world, orig=THEIRS, dest=OURS, signer=None, **claims):
    return world.token(claims={"orig": {"tn": orig}, "dest": {"tn": [dest]}} | claims, signer=signer)


def extension(world, ppt, signer=None, **claims):
    claims = {"attest": None, "origid": None} | claims
    return world.token({"ppt": ppt}, claims, signer=signer, params=f';alg=ES256;ppt="{ppt}"')


def div(world, forwarder, dest, **more):
    return extension(world, "div", **{"div": {"tn": forwarder}, "dest": {"tn": [dest]}} | more)


@pytest.mark.parametrize(
    ("recipient", "sender", "orig"),
    [
        (account(), "2025550101", THEIRS),
        (account(), "202-555-0101", THEIRS),
        (account(OURS), "2025550101", THEIRS),
        (account(OURS[1:]), "2025550101", THEIRS),
        (account("6465550199"), "2025550101", THEIRS),
        (account("acme", ["+" + OURS]), "2025550101", THEIRS),
        (account("acme", country="US"), "2025550101", THEIRS),
        (account(), "5555550101", "15555550101"),
        (account(), "011" + LONDON, LONDON),
        (account("acme"), "00" + LONDON, LONDON),
        (account("+442079460999"), "02079460123", LONDON),
        (account("+33199001234"), "0199005678", "33199005678"),
        (account("+390612345678"), "0287654321", "390287654321"),
        (account("acme"), "tel:2025550101;phone-context=+1", THEIRS),
        (account("acme"), "tel:555-0101;Phone-Context=+1-202", THEIRS),
        (account("acme"), "sip:2025550101;phone-context=%2B1@carrier.test;user=phone", THEIRS),
        (account(), "sip:02079460123;phone-context=+44@carrier.test;user=phone", LONDON),
        (account(), "tel:2025550101;phone-context=ims.carrier.test", THEIRS),
    ],
)
def test_a_callers_number_in_any_form(world, recipient, sender, orig):
    caller = world.caller_id(call(shaken(world, orig), sender=sender), True, recipient=recipient)
    assert (caller.trust, caller.number) == ("verified", "+" + orig)


@pytest.mark.parametrize("orig", [THEIRS, "16465550101"])
def test_a_signer_that_writes_national_numbers(world, orig):
    request = call(shaken(world, orig[1:], OURS[1:]), sender="+" + orig)
    assert world.caller_id(request, recipient=account()).number == "+" + orig


def test_the_certificate_must_cover_the_number_that_is_shown(world):
    token = shaken(world, "15112345678", signer=STI_CA.shaken(numbers=["15112345678"]))
    verdict = world.verify(call(token, sender="+4915112345678"), recipient=account(country="DE"))
    assert_fails(verdict, 437, "does not cover")


@pytest.mark.parametrize(
    ("recipient", "sender", "orig"),
    [
        (account(), "911", "1911"),
        (account(), "5550101", "15550101"),
        (account(), "5550101", THEIRS),
        (account("+4930901820"), "110", "49110"),
        (account(), "2079460123", LONDON),
        (account(), "+2025550101", THEIRS),
        (account(), "+16465550101", "6465550101"),  # which is a number in New Zealand
        (account(country="GB"), "2025550101", THEIRS),
    ],
)
def test_another_number_does_not_pass_for_it(world, recipient, sender, orig):
    verdict = world.verify(call(shaken(world, orig), sender=sender), recipient=recipient, trusted_hop=True)
    assert_fails(verdict, 438, "another caller")


def test_a_foreign_number_that_reads_as_a_national_one_is_shown_as_signed(world):
    caller = world.caller_id(call(shaken(world, "6465550101"), sender="6465550101"), recipient=account())
    assert (caller.trust, caller.number) == ("verified", "+6465550101")


def test_the_explanation_names_a_missing_country(world):
    caller = world.caller_id(call(shaken(world), sender="2025550101"), True, recipient=account("acme"))
    assert "country" in caller.explanation


def test_the_compact_form_with_national_numbers_and_an_extension(world):
    request = world.passport(call(), STI_CA.shaken(), compact=True)
    request.set("From", "<sip:2025550101@carrier.test>;tag=1")
    request.set("To", "<sip:101@pbx.test>")
    assert world.verify(request, recipient=account()).number == "+" + THEIRS


@pytest.mark.parametrize(
    ("recipient", "to", "dest", "from_proxy", "from_stranger"),
    [
        (account(), "101", OURS, True, True),
        (account("101", ["+" + FIRST, "+" + OURS]), "101", OURS, True, True),
        (account("101", [OURS[1:]], "US"), "101", OURS, True, True),
        (account("4915123456789"), "101", "4915123456789", True, True),
        (account("101"), "101", OURS, False, False),
        (account("101"), "+" + OURS, OURS, True, False),
        (account(), FIRST[1:], FIRST, True, False),
        (account(), "+" + FIRST, FIRST, True, False),
        (account(), "+" + OURS, FIRST, False, False),
        (account("*"), "+" + FIRST, FIRST, True, False),
    ],
)
def test_whom_a_token_must_be_for(world, recipient, to, dest, from_proxy, from_stranger):
    verdicts = [
        world.verify(call(shaken(world, dest=dest), to=to), recipient=recipient, trusted_hop=hop)
        for hop in (True, False)
    ]
    assert [verdict.vouches for verdict in verdicts] == [from_proxy, from_stranger]


def test_a_trunk_names_the_callee_in_the_request_uri(world):
    for hop in (True, False):
        request = call(shaken(world), to="acme", target=f"sip:{OURS}@192.0.2.10")
        assert world.verify(request, recipient=account("acme"), trusted_hop=hop).vouches is hop


@pytest.mark.parametrize("sign", ["rfc4474", "passport", "compact"])
@pytest.mark.parametrize(
    ("to", "is_ours"),
    [
        (BOB, True),
        ("sips:Bob@biloxi.test:5061", True),
        ("sip:bob@192.0.2.10", True),
        ("sip:bob@evil.test", False),
        ("sip:eve@biloxi.test", False),
    ],
)
def test_a_domains_signature_for_another_callee(world, sign, to, is_ours):
    def signed():
        request = invite(callee=to)
        return (
            world.rfc4474(request)
            if sign == "rfc4474"
            else world.passport(request, compact=sign == "compact")
        )

    assert world.verify(signed(), recipient=account("bob")).vouches is is_ours
    assert world.verify(signed(), recipient=account("bob"), trusted_hop=True).vouches


@pytest.mark.parametrize("sender", ["sip:anonymous@anonymous.invalid", "sip:trunk@carrier.test"])
@pytest.mark.parametrize("is_signed", [True, False])
def test_a_withheld_number_stays_hidden(world, sender, is_signed):
    tokens = [shaken(world, rcd={"nam": "Carol"})] * is_signed
    request = call(*tokens, sender=sender, headers=[(PAI, f"Carol <{CALLER}>"), ("Privacy", "id")])
    caller = world.caller_id(request, True, recipient=account())
    assert (caller.anonymous, caller.trust == "verified") == (True, is_signed)
    assert b"555" not in (shown := msgspec.json.encode(caller)) and b"Carol" not in shown


@pytest.mark.parametrize("to", [OURS, FIRST, SECOND, "101"])
@pytest.mark.parametrize("hop", [True, False])
def test_a_chain_of_forwardings_in_any_order(world, to, hop):
    tokens = [div(world, SECOND, OURS), shaken(world, dest=FIRST), div(world, FIRST, SECOND)]
    verdict = world.verify(call(*tokens, to=to), recipient=account(), trusted_hop=hop)
    assert (verdict.vouches, verdict.attestation) == (True, "A")
    assert [uri.text for uri in verdict.forwarded_by] == [f"tel:+{SECOND}", f"tel:+{FIRST}"]


@pytest.mark.parametrize(
    ("tokens", "status", "reason"),
    [
        (lambda w: [div(w, SECOND, OURS)], 438, "somebody else"),
        (lambda w: [div(w, FIRST, SECOND)], 438, "somebody else"),
        (lambda w: [div(w, FIRST, SECOND), div(w, SECOND, FIRST)], 438, "somebody else"),
        (lambda w: [div(w, FIRST, OURS, orig={"tn": SECOND})], 438, "somebody else"),
        (lambda w: [div(w, FIRST, OURS, iat=NOW - 61)], 438, "somebody else"),
        (lambda w: [div(w, FIRST, OURS, div=None)], 438, "somebody else"),
        (lambda w: [div(w, FIRST, OURS, signer=WEB_CA.shaken())], 437, "forwarding did not verify"),
        (lambda w: [div(w, FIRST, OURS, signer=STI_CA.shaken(numbers=[THEIRS]))], 437, "does not cover"),
    ],
)
def test_a_broken_chain(world, tokens, status, reason):
    verdict = world.verify(call(shaken(world, dest=FIRST), *tokens(world)), recipient=account())
    assert_fails(verdict, status, reason)


def test_forwarding_adds_nothing_to_the_calls_own_signature(world):
    def verify(*tokens):
        return world.verify(call(*tokens, div(world, FIRST, OURS)), recipient=account())

    assert verify() is None
    assert not verify(shaken(world, dest=FIRST, attest="C")).vouches
    assert_fails(verify(shaken(world, dest=FIRST, iat=NOW - 61)), 403, "61 s ago")
    token = shaken(world, dest=FIRST)
    assert verify(token).vouches
    assert_fails(verify(token), 438, "replay")


def test_a_slow_forwarders_certificate_costs_the_timeout_at_most(world):
    def verify(to):
        tokens = [shaken(world, dest=FIRST), div(world, FIRST, OURS)]
        world.web.pages[f"/{len(world.web.pages) - 1}"] = None
        return world.verify(call(*tokens, to=to), recipient=account(), trusted_hop=True)

    assert_fails(verify(OURS), 436, "did not arrive")
    assert world.web.seconds() == 2
    assert (verdict := verify(FIRST)).vouches and not verdict.forwarded_by


FORWARDER = f"<sip:+{FIRST}@carrier.test"


@pytest.mark.parametrize(
    ("headers", "expected"),
    [
        (
            [("Diversion", f'"Dan" {FORWARDER}>;Reason="no-answer";counter=1')],
            [("Dan", "+" + FIRST, "no-answer")],
        ),
        (
            [("Diversion", f"<tel:102>;reason=user-busy, {FORWARDER}>")],
            [(None, "102", "user-busy"), (None, "+" + FIRST, None)],
        ),
        ([("Diversion", f"Dan {FORWARDER}>;privacy=full")], [(None, None, None)]),
        ([("Diversion", "<broken")], []),
        (
            [("History-Info", f"{FORWARDER}>;index=1, <{CALLEE};cause=486>;index=1.1;mp=1")],
            [(None, "+" + FIRST, "user-busy")],
        ),
        (
            [
                ("History-Info", f"{FORWARDER}?Reason=SIP%3Bcause%3D408>;index=1"),
                ("History-Info", f"<{CALLEE}>;index=1.1"),
            ],
            [(None, "+" + FIRST, "no-answer")],
        ),
        (
            [
                (
                    "History-Info",
                    f"{FORWARDER}>;index=1, <sip:x@192.0.2.4>;index=1.1;rc=1, <{CALLEE}>;index=1.2;mp=1",
                )
            ],
            [(None, "+" + FIRST, None)],
        ),
        (
            [("History-Info", f"{FORWARDER}?Privacy=history>;index=1, <{CALLEE};cause=302>;index=1.1")],
            [(None, None, "unconditional")],
        ),
        ([("History-Info", f"<{CALLEE}>;index=1, <sip:line@192.0.2.10>;index=1.1")], []),
    ],
)
def test_who_says_that_they_forwarded_it(headers, expected):
    found = forwarders(received(call(headers=headers)))
    assert [(each.name, each.number, each.reason) for each in found] == expected
    assert all(each.trust == "suspect" and (each.number or FIRST not in each.uri) for each in found)


def test_a_signed_forwarder_takes_only_a_name_and_a_reason_from_the_headers():
    headers = [("Diversion", f"<tel:+{SECOND}>, Dan <sip:{FIRST[1:]}@carrier.test>;reason=unconditional")]
    [found] = forwarders(received(call(headers=headers)), [Uri.parse(f"tel:+{FIRST}")])
    assert (found.name, found.number, found.reason, found.trust) == (
        "Dan",
        "+" + FIRST,
        "unconditional",
        "verified",
    )


BANK = {"rcd": {"nam": "First Bank"}}
DIGEST = "sha256-" + base64.b64encode(hashlib.sha256(b'"First Bank"').digest()).decode()


@pytest.mark.parametrize(
    ("tokens", "trust", "is_signed"),
    [
        (lambda w: [shaken(w, **BANK)], "verified", True),
        (lambda w: [shaken(w, **BANK, rcdi={"/nam": DIGEST.rstrip("=")})], "verified", True),
        (lambda w: [shaken(w), extension(w, "rcd", **BANK)], "verified", True),
        (lambda w: [extension(w, "rcd", **BANK), shaken(w)], "verified", True),
        (
            lambda w: [shaken(w, attest="B"), extension(w, "rcd", STI_CA.shaken(numbers=[THEIRS]), **BANK)],
            "verified",
            True,
        ),
        (lambda w: [shaken(w)], "verified", False),
        (lambda w: [shaken(w, rcd={"nam": ""})], "verified", False),
        (lambda w: [shaken(w, rcd={"nam": 7})], "verified", False),
        (lambda w: [shaken(w, **BANK, rcdi={"/nam": "sha256-AAAA"})], "verified", False),
        (lambda w: [shaken(w), extension(w, "rcd", WEB_CA.shaken(), **BANK)], "verified", False),
        (
            lambda w: [shaken(w), extension(w, "rcd", STI_CA.shaken(numbers=[FIRST]), **BANK)],
            "verified",
            False,
        ),
        (lambda w: [shaken(w), extension(w, "rcd", orig={"tn": FIRST}, **BANK)], "verified", False),
        (lambda w: [shaken(w, attest="C", **BANK)], "suspect", False),
        (lambda w: [shaken(w, attest="C"), extension(w, "rcd", **BANK)], "suspect", False),
        (lambda w: [extension(w, "rcd", **BANK)], "suspect", False),
        (lambda w: [extension(w, "rcd", iss="Names Inc", **BANK)], "suspect", False),
    ],
)
def test_a_signed_name(world, tokens, trust, is_signed):
    caller = world.caller_id(call(*tokens(world)), recipient=account())
    assert (caller.trust, caller.name_signed) == (trust, is_signed)
    assert caller.name == ("First Bank" if is_signed else "Alice")


def test_a_signed_name_stays_text(world):
    caller = world.caller_id(call(shaken(world, rcd={"nam": "\x1b[2JA\u202eB" + "x" * 500})))
    assert caller.name.isprintable() and len(caller.name) <= 200


def test_a_certificate_that_pins_the_name(world):
    value = b'{"nam":"First Bank"}'
    der = b"\x0c%c%s" % (len(value), value)
    for tag, before in [(0x30, b""), (0x30, b"\x16\x03rcd"), (0x30, b""), (0xA1, b""), (0x30, b"")]:
        der = bytes([tag, len(before + der)]) + before + der
    limits = [NumberList(("A",)).as_extension(), x509.UnrecognizedExtension(CLAIM_CONSTRAINTS, der)]
    signer = STI_CA.issue("First Bank", "ec", limits)
    assert world.verify(call(shaken(world, signer=signer, **BANK))).name == "First Bank"
    assert_fails(world.verify(call(shaken(world, signer=signer, rcd={"nam": "Police"}))), 438, "not permit")


PASSED = "TN-Validation-Passed"


@pytest.mark.parametrize(
    ("headers", "verstat", "attestation", "words"),
    [
        ([(PAI, f"<{CALLER};VerStat={PASSED}>")], PASSED, None, "passed its check"),
        ([(PAI, f"<{CALLER}>;verstat={PASSED}-B")], PASSED + "-B", "B", "with attestation B"),
        (
            [(PAI, f"<{CALLER}>;verstat={PASSED}"), ("P-Attestation-Indicator", "A;")],
            PASSED,
            "A",
            "attestation A",
        ),
        (
            [("From", f"<tel:+{THEIRS};VERSTAT={PASSED}>;tag=1"), ("attestation-info", '"c"')],
            PASSED,
            "C",
            "attestation C",
        ),
        ([("Attestation-Info", "A")], None, "A", "provider reports attestation A"),
        ([(PAI, f"<{CALLER};verstat=No-TN-Validation>")], "No-TN-Validation", None, "did not check"),
        ([("Remote-Party-ID", f"<{CALLER};verstat={PASSED}>")], PASSED, None, "passed its check"),
    ],
)
def test_the_providers_word(world, headers, verstat, attestation, words):
    request = call()
    for header in headers:
        request.set(*header)
    caller, direct = world.caller_id(request, True), world.caller_id(request)
    assert (caller.verstat, caller.attestation, caller.trust) == (verstat, attestation, "suspect")
    assert words in caller.explanation
    assert (direct.verstat, direct.attestation, "provider" in direct.explanation) == (None, None, False)


@pytest.mark.parametrize(
    ("asserted", "sender"),
    [
        (f"<{CALLER};verstat=TN-Validation-Failed>", CALLER),
        (f"<sip:+{THEIRS};VERSTAT=tn-validation-failed-a@carrier.test>", CALLER),
        (f'<{CALLER}>, <tel:+{THEIRS}>;verstat="TN-Validation-Failed"', CALLER),
        (f"<{CALLER}>", CALLER + ";verstat=TN-Validation-Failed"),
        (f"<{CALLER};verstat=TN-Validation-Failed>", f"{CALLER};verstat={PASSED}"),
    ],
)
def test_what_the_carrier_marks_as_failed_is_not_asserted(world, asserted, sender):
    caller = world.caller_id(call(sender=sender, headers=[(PAI, asserted)]), True, True)
    assert caller.trust == "suspect" and "failed its check" in caller.explanation


@pytest.mark.parametrize("header", ["P-Called-Party-ID", "Diversion", "History-Info"])
def test_only_a_trusted_hop_can_say_whom_the_call_was_for(world, header):
    for hop in (True, False):
        request = call(shaken(world, dest=FIRST), headers=[(header, f"<tel:+{FIRST}>")])
        assert world.verify(request, recipient=account(), trusted_hop=hop).vouches is hop


def test_our_number_in_another_domain_is_somebody_else(world):
    request = world.rfc4474(invite(callee=f"sip:+{OURS}@evil.test"))
    assert_fails(world.verify(request, recipient=account()), 438, "somebody else")


@pytest.mark.parametrize("wish", [("Privacy", "user"), ("Remote-Party-ID", f"<{CALLER}>;privacy=full")])
def test_other_ways_to_withhold_a_number(world, wish):
    assert world.caller_id(call(sender="trunk", headers=[(PAI, f"<{CALLER}>"), wish]), True).anonymous
