"""Calls from desk to desk: audio and keys, hold, lamps, privacy, encryption and a trunk."""

import pytest

from harness.programs.asterisk import MUSIC
from tests.interop.asterisk.office import assert_keys_cross, assert_they_talk, wait_for_audio_path


@pytest.fixture(params=[(101, 102), (301, 302)], ids=["carried", "direct"])
def talking(request, office):
    caller, callee = office.desks(*request.param)
    ours, theirs = caller.call(callee)
    wait_for_audio_path(caller)
    assert_they_talk(ours, theirs)
    return caller, ours, theirs


def test_audio_and_keys_cross(talking):
    _, ours, theirs = talking
    assert_keys_cross(ours, theirs)


def test_a_hold_brings_music_and_no_loss(talking):
    caller, ours, theirs = talking
    for holder, held in ((ours, theirs), (theirs, ours)):
        holder.request("hold")
        held.hears(MUSIC, seconds=1.5)
        holder.request("resume")
        wait_for_audio_path(caller)
        assert_they_talk(ours, theirs)
    assert_keys_cross(ours, theirs)
    assert [call.request("stats")["packets_lost"] for call in (ours, theirs)] == [0, 0]


def test_a_busy_lamp_follows_a_call(office):
    alice, bob, carol = office.desks(101, 102, 103)
    carol.watch(102, "dialog")
    carol.wait_lamp(102, "dialog", "idle")
    ours = alice.dial(102)
    carol.wait_lamp(102, "dialog", "ringing")
    bob.incoming().answer()
    carol.wait_lamp(102, "dialog", "busy")
    ours.request("hangup")
    carol.wait_lamp(102, "dialog", "idle")


def test_an_anonymous_call_hides_the_caller(office):
    alice, bob = office.desks(101, 102)
    ours, theirs = alice.call(bob, anonymous=True)
    assert_they_talk(ours, theirs)
    assert theirs.info["caller_id"]["anonymous"]
    assert "Alice" not in str(theirs.now()) and "sip:101@" not in str(theirs.now())


@pytest.mark.parametrize(
    ("user", "srtp", "encrypted"),
    [
        (401, "required", True),
        (401, "optional", True),
        (402, "required", True),
        (402, "optional", True),
        (402, "off", False),
        (101, "optional", False),
    ],
)
def test_srtp_is_used_where_both_can(office, user, srtp, encrypted):
    desk, bob = office.desk(user, srtp=srtp), office.desk(102)
    for ours, theirs in (desk.call(bob), reversed(bob.call(desk))):
        assert_they_talk(ours, theirs)
        assert ours.now()["encrypted"] == encrypted


def test_srtp_survives_a_hold(office):
    ours, theirs = office.desk(401, srtp="required").call(office.desk(402, srtp="required"))
    ours.request("hold")
    theirs.hears(MUSIC)
    ours.request("resume")
    assert_they_talk(ours, theirs)
    assert_keys_cross(ours, theirs)
    assert ours.now()["encrypted"] and theirs.now()["encrypted"]


def test_required_srtp_never_falls_back(office):
    assert office.desk(101, srtp="required").dial(600).ending() == ("remote", 488)


def test_a_trunk_takes_calls_to_any_of_its_numbers(office):
    alice, branch = office.desks(101, "branch")
    ours = alice.dial(5550123)
    theirs = branch.incoming().answer()
    ours.wait("active")
    assert "INVITE sip:5550123@127.0.0.1" in office.pbx.log()
    assert theirs.info["dialled"] == "5550123"
    assert_they_talk(ours, theirs)
