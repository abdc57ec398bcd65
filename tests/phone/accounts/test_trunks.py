"""Calls that name a number, and not the account."""

import pytest

from tests.phone.rig import AOR, PHONE, SERVER, STRANGER, Leg, sdp

NUMBER = "12025550123"


def deliver(peer, handset, target=NUMBER, to=NUMBER, headers=(), domain="trunk.example"):
    """The account that rings and the number dialled, or the refusal's status."""
    leg = Leg.towards(peer, handset, to, domain=domain)
    leg.target = target if ":" in target else f"sip:{target}@{PHONE}"
    before = len(handset.events("call.incoming"))
    leg.send("INVITE", headers, sdp())
    if len(handset.events("call.incoming")) == before:
        return leg.final().status
    call = handset.next_call().info()
    return call.account, call.dialled


@pytest.mark.parametrize(
    ("target", "to", "headers", "dialled"),
    [
        (NUMBER, NUMBER, {}, NUMBER),
        (NUMBER, "alice", {}, NUMBER),
        ("alice", NUMBER, {}, NUMBER),
        ("alice", "alice", {"P-Called-Party-ID": f"<tel:+{NUMBER}>"}, f"+{NUMBER}"),
        ("alice", "alice", {}, "alice"),
        (f"tel:+{NUMBER};npdi", NUMBER, {}, f"+{NUMBER}"),
        (f"sip:+{NUMBER};rn=+12025550000@{PHONE};user=phone", NUMBER, {}, f"+{NUMBER}"),
        (f"sip:{PHONE}", NUMBER, {}, NUMBER),
    ],
)
def test_the_registrars_call_reaches_its_account(server, alice, target, to, headers, dialled):
    assert deliver(server, alice, target, to, headers) == (AOR, dialled)


def test_from_any_of_the_providers_addresses_and_from_nobody_else(rig):
    rig.network.names["example.com"] = [SERVER, "192.0.2.2"]
    alice = rig.registered(trusted_hops=["203.0.113.0/24"])
    for host in (SERVER, "192.0.2.2", "203.0.113.9"):
        assert deliver(rig.peer(host, port=5099), alice) == (AOR, NUMBER)
    assert deliver(rig.peer(), alice) == 404


def test_a_trunk_that_needs_no_registration(rig):
    handset = rig.direct("trunk", PHONE, trusted_hops=[SERVER])
    assert deliver(rig.server, handset) == (f"sip:trunk@{PHONE}", NUMBER)
    assert deliver(rig.peer(), handset) == 404


def test_each_providers_calls_go_to_its_own_account(rig, server, alice):
    other = rig.peer("203.0.113.2")
    alice.phone.add_account("sip:100@example.org", proxy="sip:203.0.113.2")
    rig.grant([], other)
    alice.phone.add_account(f"sip:*@{PHONE}", register=False)
    assert deliver(server, alice) == (AOR, NUMBER)
    assert deliver(server, alice, "100", "100") == (AOR, "100")
    assert deliver(other, alice) == ("sip:100@example.org", NUMBER)
    assert deliver(rig.peer(STRANGER), alice) == (f"sip:*@{PHONE}", NUMBER)
    assert deliver(rig.peer(STRANGER, port=5099), alice, "100", "100")[0] == "sip:100@example.org"


def test_among_one_providers_accounts_the_number_decides(rig, server, alice):
    for aor, keys in [("sip:02079460123@example.com", {}), ("sip:bob@example.com", {"auth_user": "u7"})]:
        alice.phone.add_account(aor, keepalive=0, **keys)
        rig.grant()
    assert deliver(server, alice, "+442079460123", "+442079460123")[0] == "sip:02079460123@example.com"
    assert deliver(server, alice, NUMBER, "u7")[0] == "sip:bob@example.com"
    assert deliver(server, alice)[0] == AOR


def test_a_removed_accounts_call_does_not_ring_at_another(server, alice):
    assert deliver(server, alice, f"sip:gone@{PHONE};line=0123456789", "gone") == 404


def test_a_message_to_the_number(server, alice):
    leg = Leg.towards(server, alice, NUMBER)
    assert leg.ask("MESSAGE", {"Content-Type": "text/plain"}, b"hi").status == 200
    assert alice.events("message.received")[0].account.aor == AOR


def test_an_outgoing_call_says_what_was_dialled(alice):
    assert alice.account.dial("+1 202 555 0123").info().dialled == f"+{NUMBER}"


def test_a_provider_stays_known_while_any_of_its_accounts_is_registered(rig, alice):
    rig.network.names["example.com"] = [SERVER, "192.0.2.2"]
    alice.phone.add_account("sip:bob@example.com", keepalive=0)
    rig.grant()
    rig.run(alice.account.unregister())
    assert deliver(rig.peer("192.0.2.2"), alice) == ("sip:bob@example.com", NUMBER)
