"""Two phones call each other across Kamailio's domains."""

import pytest

from harness.programs.daemon import Daemon
from harness.programs.lab import ATLANTA, BILOXI
from harness.tones import tone_seconds
from tests.interop.calling import Leg, borrowed, new_user, register


@pytest.fixture(scope="module")
def running(lab):
    with (
        Daemon(lab.config() | {"media": {"source": "tone:440"}}, args=["--trace"]) as first,
        Daemon(lab.config() | {"media": {"source": "tone:880"}}, args=["--trace"]) as second,
    ):
        yield first, second


@pytest.fixture
def phones(running):
    with borrowed(running[0]), borrowed(running[1]):
        yield running


@pytest.fixture
def parties(lab, phones):
    """Each is a phone and its account."""

    def parties(transport="udp", **settings):
        return [
            (phone, register(phone, lab.account(new_user(), domain, transport, **settings)))
            for phone, domain in zip(phones, (ATLANTA, BILOXI), strict=True)
        ]

    return parties


def ring(caller, callee):
    outgoing = Leg.dial(*caller, callee[1])
    incoming = Leg.incoming(*callee)
    outgoing.wait("ringing")
    return outgoing, incoming


def connect(caller, callee):
    outgoing, incoming = ring(caller, callee)
    incoming.answer()
    outgoing.wait("active")
    return outgoing, incoming


@pytest.mark.parametrize(("transport", "srtp"), [("udp", "off"), ("tcp", "off"), ("tls", "required")])
def test_each_calls_the_other_and_records_its_tone(parties, transport, srtp):
    alice, bob = parties(transport, srtp=srtp)
    alice_out, bob_in = connect(alice, bob)
    bob_out, alice_in = connect(bob, alice)
    tones = {alice_out: (880, 440), alice_in: (880, 440), bob_out: (440, 880), bob_in: (440, 880)}

    for leg, caller in ((bob_in, alice), (alice_in, bob)):
        assert (leg.info["caller_id"]["uri"], leg.info["caller_id"]["trust"]) == (caller[1], "verified")
        vias = ",".join(leg.info["headers"]["via"]).split(",")
        assert {via.split()[0] for via in (vias[0], vias[-1])} == {f"SIP/2.0/{transport.upper()}"}
    for leg in tones:
        leg.record()
    for leg, (theirs, _) in tones.items():
        leg.wait_for_tone(theirs)

    alice_out.request("hangup")
    alice_in.request("hangup")
    assert [leg.ending() for leg in tones] == [("local", 200)] * 2 + [("remote", 200)] * 2
    for leg, (_, own) in tones.items():
        assert tone_seconds(leg.recording, own) == 0
        assert leg.info["encrypted"] == (srtp == "required")


@pytest.mark.parametrize("transport", ["udp", "tcp", "tls"])
def test_cancelling_rejecting_and_holding_cross_the_proxies(parties, transport):
    alice, bob = parties(transport)

    outgoing, incoming = ring(alice, bob)
    outgoing.request("hangup")
    assert (outgoing.ending(), incoming.ending()) == (("local", 487), ("remote", 487))

    outgoing, incoming = ring(alice, bob)
    incoming.request("hangup", status=486)
    assert (outgoing.ending(), incoming.ending()) == (("remote", 486), ("local", 486))

    outgoing, incoming = connect(alice, bob)
    for holder, other in ((outgoing, incoming), (incoming, outgoing)):
        holder.request("hold")
        other.wait_remote_held(True)
        holder.request("resume")
        other.wait_remote_held(False)
    outgoing.record()
    incoming.record()
    outgoing.wait_for_tone(880, 0.2)
    incoming.wait_for_tone(440, 0.2)


def test_an_unknown_callee_is_not_found(parties):
    alice, _ = parties()
    assert Leg.dial(*alice, f"sip:nobody@{BILOXI}").ending() == ("remote", 404)


def test_sigterm_ends_the_call_and_unregisters(lab, parties, make_daemon):
    alice, _ = parties()
    leaving = make_daemon(lab.config(lab.account(new_user(), BILOXI)))
    bob = leaving, leaving.wait_account()["aor"]
    outgoing, _ = connect(alice, bob)

    assert leaving.stop() != -9

    assert outgoing.ending() == ("remote", 200)
    again = Leg.dial(*alice, bob[1])
    assert again.wait("ended")["end"] == {"by": "remote", "status": 404, "reason": "Not Registered"}
