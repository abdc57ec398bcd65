"""Kamailio signs an INVITE and sends it back to us; the verifier fetches the certificate over HTTP."""

import socket
from pathlib import Path

import pytest
from pytest_twisted import ensureDeferred

from harness.programs.lab import ATLANTA, LEGACY, Lab
from harness.signed_requests import SERVER, assert_fails, invite, registration
from twisted_sipua.identity.decision import decide
from twisted_sipua.identity.recipient import Recipient
from twisted_sipua.identity.verifier import Verifier
from twisted_sipua.wire.message import Request
from twisted_sipua.wire.parser import parse_message

DIRECT = {"trusted_hop": False, "domain_vouches": False}
SIGN_AND_RETURN = """
    if (is_method("INVITE")) { $du = $su; auth_date_proc(); auth_add_identity(); forward(); exit; }
"""


@pytest.fixture(scope="module")
def carrier():
    with Lab([LEGACY], template=Path(__file__).with_name("secsipid.cfg")) as running:
        yield running


def through(lab, request):
    """Register as the callee, send the request, and give it as it arrives."""
    with socket.socket(socket.AF_INET, socket.SOCK_DGRAM) as phone:
        phone.bind((SERVER, 0))
        phone.connect((lab.address(lab.domains[0]), 5060))
        phone.settimeout(30)
        address = f"{SERVER}:{phone.getsockname()[1]}"
        register, _ = registration()
        register.set("To", str(request.to))
        register.set("Contact", f"<sip:callee@{address}>")
        for message in (register, request):
            message.set("Via", f"SIP/2.0/UDP {address};branch=z9hG4bK{message.call_id}")
            message.set("Max-Forwards", "70")
            phone.send(message.encode())
            reply = parse_message(phone.recv(65535))
        if not isinstance(reply, Request):
            assert reply.status == 100, reply
            reply = parse_message(phone.recv(65535))
        phone.send(reply.response(486, to_tag="2").encode())
        return reply


async def verify(lab, *requests, **settings):
    from twisted.internet import reactor

    roots = {"ca_file": lab.ca_file, "shaken_ca_file": lab.sti_ca_file} | settings
    verifier = Verifier(reactor, **roots, fetch_allow=[SERVER], timeout=30, resolve=None)
    try:
        return [
            await verifier.verify(request, recipient=Recipient("callee"), trusted_hop=False)
            for request in requests
        ]
    finally:
        verifier.close()


@pytest.mark.parametrize(
    ("attestation", "callee", "trust"), [("A", "+12025550198", "verified"), ("B", "+12025550199", "suspect")]
)
@ensureDeferred
async def test_secsipid_signs(carrier, attestation, callee, trust):
    request = through(
        carrier, invite(f"sip:+12025550101@{LEGACY}", f"sip:{callee}@{LEGACY}", ("X-Attest", attestation))
    )
    spoofed = request.copy()
    spoofed.set("From", f"<sip:+12025550102@{LEGACY}>;tag=1")

    wrong_number, verdict, replayed = await verify(carrier, spoofed, request, request)
    (wrong_root,) = await verify(carrier, request, shaken_ca_file=carrier.ca_file)

    caller = decide(request, verdict, **DIRECT)
    assert (caller.trust, caller.number) == (trust, "+12025550101")
    assert (verdict.scheme, verdict.error, verdict.attestation) == ("shaken", None, attestation)
    assert_fails(wrong_number, 438, "another caller")
    assert_fails(replayed, 438, "replay")
    assert_fails(wrong_root, 437, "no valid chain")


@ensureDeferred
async def test_auth_identity_signs(make_lab):
    lab = make_lab([ATLANTA], routing=SIGN_AND_RETURN)
    request = through(lab, invite())
    changed = request.copy()
    changed.body = request.body.replace(b"4000", b"4002")

    forged, verdict = await verify(lab, changed, request)

    assert (verdict.scheme, verdict.error, verdict.signer) == ("rfc4474", None, ATLANTA)
    assert_fails(forged, 438, "changed after signing")
