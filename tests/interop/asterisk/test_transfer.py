"""Calls that change hands. Asterisk keeps each dialog, and names the new party inside it."""

import pytest

from harness.programs.asterisk import MUSIC
from tests.interop.asterisk.office import assert_keys_cross, assert_they_talk, wait_for_audio_path


@pytest.fixture(params=[101, 201, 301], ids=["pai", "rpid", "direct media"])
def desks(request, office):
    return office.desks(*range(request.param, request.param + 3))


def assert_handed_over(call):
    call.phone.wait_event("call.transfer", lambda e: (e["call"]["id"], e["status"]) == (call.id, 200))
    call.wait("ended")


def assert_joined(caller, ours, callee, theirs):
    ours.wait_party(callee)
    theirs.wait_party(caller)
    wait_for_audio_path(caller)
    assert_they_talk(ours, theirs)
    assert_keys_cross(ours, theirs)


def hand_over(passed, asking):
    passed.request("transfer", to_call=asking.id)
    assert_handed_over(passed)
    asking.wait("ended")


def put_on_hold(caller, middle):
    ours, passed = caller.call(middle)
    passed.request("hold")
    ours.hears(MUSIC)
    return ours, passed


def test_blind_transfer(desks):
    caller, middle, target = desks
    ours, passed = caller.call(middle)
    ours.wait_party(middle)
    passed.request("transfer", to=target.number)
    theirs = target.incoming().answer()
    assert_handed_over(passed)
    assert_joined(caller, ours, target, theirs)


def test_attended_transfer(desks):
    caller, middle, target = desks
    ours, passed = put_on_hold(caller, middle)
    asking, theirs = middle.call(target)
    theirs.wait_party(middle)
    hand_over(passed, asking)
    assert_joined(caller, ours, target, theirs)


def test_transfer_to_a_call_that_still_rings(desks):
    caller, middle, target = desks
    ours, passed = put_on_hold(caller, middle)
    asking, theirs = middle.dial(target.number), target.incoming()
    asking.wait("ringing")
    hand_over(passed, asking)
    theirs.answer()
    assert_joined(caller, ours, target, theirs)


def test_an_anonymous_caller_stays_hidden_when_transferred(office):
    alice, bob, carol = office.desks(101, 102, 103, trust_pai=True)
    ours, passed = alice.call(bob, anonymous=True)
    asking, theirs = bob.call(carol)
    hand_over(passed, asking)
    ours.wait_party(carol)
    assert_they_talk(ours, theirs)
    assert ours.now()["caller_id"]["trust"] == "asserted"
    assert "Alice" not in str(theirs.now()) and "sip:101@" not in str(theirs.now())


def test_a_transfer_to_no_such_number_leaves_the_call(office):
    ours, passed = office.desk(101).call(office.desk(102))
    passed.request("transfer", to="999")
    office.phone.wait_event("call.transfer", lambda e: (e["call"]["id"], e["status"]) == (passed.id, 404))
    assert_they_talk(ours, passed)


def test_pickup(desks):
    caller, absent, colleague = desks
    ours, ringing = caller.dial(absent.number), absent.incoming()
    ours.wait("ringing")
    theirs = colleague.reach("*8")
    ours.wait("active")
    ringing.wait("ended")
    assert_joined(caller, ours, colleague, theirs)


def test_park_and_retrieve(office):
    alice, bob, carol = office.desks(101, 102, 103)
    carol.watch(701, "dialog")
    carol.wait_lamp(701, "dialog", "idle")
    ours, parked = alice.call(bob)
    parked.request("transfer", to="700")
    assert_handed_over(parked)
    ours.hears(MUSIC)
    carol.wait_lamp(701, "dialog", "busy")

    theirs = carol.reach(701)
    assert_joined(alice, ours, carol, theirs)
    carol.wait_lamp(701, "dialog", "idle")
