"""Callers who are no trusted hop cannot shut the account's own server out."""

import pytest

from tests.phone.rig import PHONE, Leg, sdp
from twisted_sipua.phone.waiting import sleep


def rings(handset, peer, user="alice"):
    before = len(handset.events("call.incoming"))
    Leg.towards(peer, handset, user).send("INVITE", body=sdp())
    return len(handset.events("call.incoming")) > before


def test_one_sender_has_a_few_calls_ringing(rig, server, alice):
    ports = [rig.peer(port=5060 + n) for n in range(4)]
    assert sum(rings(alice, peer) for peer in ports for _ in range(15)) == 32
    assert rings(alice, rig.peer("203.0.113.7"))
    assert all(rings(alice, server) for _ in range(40))
    alice.next_call().hangup()
    assert [rings(alice, ports[0]) for _ in range(2)] == [True, False]


@pytest.mark.parametrize("auto_answer", [False, True])
@pytest.mark.parametrize(("limit", "share"), [(2, 1), (5, 4), (20, 16)])
@pytest.mark.parametrize("where", ["phone", "account"])
def test_many_senders_leave_room(rig, server, where, limit, share, auto_answer):
    keys = {"max_calls": limit} if where == "account" else {"sip": {"max_calls": limit}}
    alice = rig.registered(auto_answer=auto_answer, **keys)
    assert sum(rings(alice, rig.peer(f"203.0.113.{n}")) for n in range(1, 30)) == share
    assert all(rings(alice, server) for _ in range(limit - share)) and not alice.ends()


@pytest.mark.parametrize("limit", [1, 5])
def test_a_strangers_ringing_call_gives_way(rig, server, limit):
    alice = rig.registered(max_calls=limit)
    share = sum(rings(alice, rig.peer(f"203.0.113.{n}")) for n in range(1, 9))
    assert [rings(alice, server) for _ in range(limit + 1)] == [True] * limit + [False]
    assert alice.ends() == [("local", 486)] * share


def test_a_call_that_was_answered_does_not(rig, server):
    alice = rig.registered(max_calls=1)
    rig.incoming(alice, peer=rig.peer())
    assert not rings(alice, server) and not alice.ends()


def test_an_account_for_direct_calls_is_no_way_round(rig, server):
    alice = rig.registered(sip={"max_calls": 5}, auto_answer=True)
    alice.phone.add_account(f"sip:direct@{PHONE}", register=False, auto_answer=True)
    stranger = rig.peer()
    assert sum(rings(alice, stranger, "direct") for _ in range(9)) == 4
    assert rings(alice, server)


def test_a_phone_with_no_server_gives_every_line_to_anyone(rig):
    bench, tester = rig.direct("alice", PHONE, sip={"max_calls": 50}), rig.peer()
    assert sum(rings(bench, tester) for _ in range(60)) == 50


def test_strangers_whose_checks_are_slow_leave_room_for_the_registrars(rig, server, alice, monkeypatch):
    async def slowly(*_, **__):
        await sleep(alice.core.reactor, 2)

    monkeypatch.setattr("twisted_sipua.phone.dispatch.MAX_WAITING_REQUESTS", 3)
    monkeypatch.setattr(alice.core.verifier, "verify", slowly)
    stranger = rig.peer()
    legs = [Leg.towards(peer, alice) for peer in [stranger] * 4 + [server]]
    for leg in legs:
        leg.send("MESSAGE", {"Identity": "x"})
    assert [leg.final().status for leg in legs] == [200, 200, 200, 503, 200]
