"""The caller ID that the phone shows for calls that Kamailio has signed, asserted or left alone."""

import random
from pathlib import Path

import pytest

from harness.programs.daemon import Daemon
from harness.programs.lab import ATLANTA, BILOXI, LEGACY
from tests.interop.calling import Leg, borrowed, new_user, register


@pytest.fixture(scope="module")
def running(lab):
    patient = lab.config()
    patient["identity"]["timeout"] = 20
    with Daemon(lab.config()) as caller, Daemon(patient, args=["--trace"]) as callee:
        yield caller, callee


@pytest.fixture
def dial(lab, running):
    """Calls between new accounts. Gives the caller's leg, and the callee's phone and account."""

    def dial(origin, destination, path=None, *, anonymous=False, **callee_settings):
        users = new_number if path == "shaken" else new_user
        alice = register(caller, lab.account(users(), origin, display_name="Alice"))
        bob = register(callee, lab.account(users(), destination, **callee_settings))
        headers = {"X-Lab": path} if path else {}
        return Leg.dial(caller, alice, bob, headers=headers, anonymous=anonymous), (callee, bob)

    with borrowed(running[0]) as caller, borrowed(running[1]) as callee:
        yield dial


def new_number():
    return f"+1{random.SystemRandom().randrange(200, 1000)}55501{random.SystemRandom().randrange(100):02}"


def verdict(caller_id):
    return caller_id["trust"], caller_id["source"], caller_id["signature"] and caller_id["signature"]["valid"]


TABLE = {
    "signed": (ATLANTA, BILOXI, None, ("verified", "identity", True)),
    "signed, into a legacy domain": (ATLANTA, LEGACY, None, ("verified", "identity", True)),
    "signed, beside a false PAI": (ATLANTA, LEGACY, "forge", ("verified", "identity", True)),
    "broken after the ingress": (ATLANTA, BILOXI, "b2bua", ("asserted", "pai", False)),
    "within a domain": (ATLANTA, ATLANTA, None, ("asserted", "pai", None)),
    "asserted by a legacy domain": (LEGACY, LEGACY, None, ("suspect", "pai", None)),
    "broken in transit": (ATLANTA, BILOXI, "transit", ("suspect", "from", False)),
    "broken in transit, with a false PAI": (ATLANTA, BILOXI, "transit forge", ("suspect", "from", False)),
    "unsigned": (LEGACY, BILOXI, None, ("suspect", "from", None)),
    "unsigned, with a false PAI": (LEGACY, BILOXI, "forge", ("suspect", "from", None)),
}


@pytest.mark.parametrize(("origin", "destination", "path", "expected"), TABLE.values(), ids=TABLE)
def test_the_table(dial, origin, destination, path, expected):
    outgoing, callee = dial(origin, destination, path)
    caller_id = Leg.incoming(*callee).info["caller_id"]

    assert verdict(caller_id) == expected
    assert (caller_id["uri"], caller_id["name"]) == (outgoing.info["account"], "Alice")
    assert not caller_id["anonymous"]
    if caller_id["trust"] == "verified":
        assert (caller_id["signature"]["scheme"], caller_id["signature"]["signer"]) == ("rfc4474", origin)


def test_a_broken_signature_leaves_the_callees_tls_connection_open(dial):
    outgoing, callee = dial(ATLANTA, BILOXI, "transit", transport="tls")
    incoming = Leg.incoming(*callee).answer()
    assert verdict(incoming.info["caller_id"]) == ("suspect", "from", False)
    outgoing.wait("active")
    outgoing.request("hangup")
    assert incoming.ending() == ("remote", 200)


@pytest.mark.parametrize(("trust_pai", "trust"), [(False, "suspect"), (True, "asserted")])
def test_a_legacy_domains_pai_is_believed_only_on_the_operators_word(dial, trust_pai, trust):
    _, callee = dial(ATLANTA, LEGACY, "transit forge", trust_pai=trust_pai)
    caller_id = Leg.incoming(*callee).info["caller_id"]
    assert (caller_id["uri"], verdict(caller_id)) == (f"sip:president@{ATLANTA}", (trust, "pai", False))


@pytest.mark.parametrize("destination", [ATLANTA, BILOXI])
def test_an_anonymous_call_names_nobody_and_works(dial, destination):
    outgoing, callee = dial(ATLANTA, destination, anonymous=True)
    incoming = Leg.incoming(*callee).answer()
    caller_id = incoming.info["caller_id"]

    assert (caller_id["anonymous"], caller_id["name"], caller_id["trust"]) == (True, None, "suspect")
    assert "@anonymous.invalid" in caller_id["uri"] and incoming.info["headers"]["privacy"] == ["id"]
    incoming.request("hangup")
    assert outgoing.ending() == ("remote", 200)
    user = outgoing.info["account"].removeprefix("sip:").partition("@")[0]
    assert user not in incoming.phone.log()


def test_an_anonymous_caller_stays_hidden_where_a_proxy_names_them(dial):
    _, callee = dial(ATLANTA, LEGACY, "forge", anonymous=True, trust_pai=True)
    call = Leg.incoming(*callee).info
    assert (call["caller_id"]["anonymous"], call["caller_id"]["trust"]) == (True, "asserted")
    assert "president" not in str(call)


@pytest.mark.parametrize(
    ("accept", "origin", "path", "refusal"),
    [
        ("verified", ATLANTA, None, None),
        ("verified", ATLANTA, "b2bua", 438),
        ("verified", BILOXI, None, 428),
        ("asserted", ATLANTA, "b2bua", None),
        ("asserted", BILOXI, None, None),
        ("asserted", ATLANTA, "transit", 438),
        ("asserted", LEGACY, "forge", 428),
        ("proxy", LEGACY, None, None),
    ],
)
def test_accept(dial, accept, origin, path, refusal):
    outgoing, (phone, bob) = dial(origin, BILOXI, path, accept=accept)
    if refusal is None:
        outgoing.wait("ringing")
    else:
        assert outgoing.ending() == ("remote", refusal)
    rang = [event for event in phone.events("call.incoming") if event["call"]["account"] == bob]
    assert len(rang) == (refusal is None)


def test_shaken_crosses_domains(dial):
    outgoing, callee = dial(ATLANTA, BILOXI, "shaken")
    caller_id = Leg.incoming(*callee).info["caller_id"]

    assert verdict(caller_id) == ("verified", "identity", True)
    assert f"sip:{caller_id['number']}@{ATLANTA}" == outgoing.info["account"]
    assert (caller_id["signature"]["scheme"], caller_id["signature"]["attestation"]) == ("shaken", "A")


def test_a_carriers_attestation_and_root_decide(make_lab, make_daemon):
    carrier = make_lab([LEGACY], template=Path(__file__).with_name("secsipid.cfg"))
    alice, bob, carol = (carrier.account(f"+1202555010{n}", LEGACY) for n in (1, 2, 3))
    trusting, doubting = carrier.config(alice, bob), carrier.config(carol)
    doubting["identity"]["shaken_ca_file"] = carrier.ca_file
    phone, doubter = make_daemon(trusting), make_daemon(doubting)

    def caller_id(receiver, account, attestation):
        receiver.wait_account(account["aor"])
        Leg.dial(phone, alice["aor"], account["aor"], headers={"X-Attest": attestation})
        return Leg.incoming(receiver, account["aor"]).info["caller_id"]

    for attestation, trust in zip("ABC", ("verified", "suspect", "suspect"), strict=True):
        shown = caller_id(phone, bob, attestation)
        assert (shown["trust"], shown["number"]) == (trust, "+12025550101")
        assert shown["signature"]["attestation"] == attestation
    assert verdict(caller_id(doubter, carol, "A")) == ("suspect", "from", False)
