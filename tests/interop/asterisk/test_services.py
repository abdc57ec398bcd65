"""What Asterisk answers by itself: an echo, a menu, voicemail and a conference."""

import pytest

from harness.tones import tone_seconds
from tests.interop.asterisk.office import Office
from tests.interop.calling import wait_until


@pytest.mark.parametrize("codec", ["opus", "g722", "pcmu", "pcma"])
def test_echo_is_heard_in_each_codec(pbx, make_daemon, codec):
    call = Office(pbx, make_daemon({"media": {"codecs": [codec]}})).desk(101).reach(600)
    assert call.info["codec"] == codec
    call.say(700)
    call.hears(700)


@pytest.mark.parametrize("dtmf", ["auto", "info"])
def test_a_menu_takes_keys_and_sends_them_back(office, dtmf):
    call = office.desk(101, dtmf=dtmf).reach(601)
    office.pbx.wait_log("Playing 'demo-instruct")
    call.request("dtmf", digits="2")
    office.pbx.wait_log("Playing 'beep")
    call.request("dtmf", digits="1100*9#")
    call.wait_digits("1100*9")
    office.pbx.wait_log("Playing 'demo-instruct", times=2)
    call.request("dtmf", digits="1")
    call.hears(1004)
    assert ("INFO sip:" in office.pbx.log()) == (dtmf == "info")


def start_message(desk, mailbox):
    call = desk.reach(f"*{mailbox}")
    call.say(700)
    desk.pbx.wait_log("Recording the message")
    return call


def talk_for(call, seconds):
    until = call.request("stats")["packets_sent"] + 50 * seconds
    wait_until(lambda: call.request("stats")["packets_sent"] >= until, "it is said", seconds + 15)


def test_a_message_outlasts_the_rtp_timeout(pbx, make_daemon):
    """While it records, Asterisk sends only RTCP, every 5 s."""
    call = start_message(Office(pbx, make_daemon({"media": {"rtp_timeout": 7}})).desk(101), 102)
    talk_for(call, 1)
    received = call.request("stats")["packets_received"]
    talk_for(call, 10)
    call.request("hangup")
    assert call.wait_event("call.ended")["stats"]["packets_received"] == received
    (message,) = wait_until(lambda: pbx.messages("102"), "the message is saved")
    assert tone_seconds(message, 700) > 8


@pytest.mark.parametrize(
    ("number", "subscribes"), [(102, True), (202, False), (202, True)], ids=["subscribed", "unasked", "both"]
)
def test_a_message_lights_the_lamp(office, number, subscribes):
    """Asterisk refuses a subscription to a mailbox that it announces unasked."""
    caller, owner = office.desks(101, number)
    if subscribes:
        owner.watch(number, "voicemail")
    owner.wait_lamp(number, "voicemail", "empty")

    call = start_message(caller, number)
    talk_for(call, 1)
    call.request("hangup")
    state = owner.wait_lamp(number, "voicemail", "waiting")
    assert (state["new_messages"], state["old_messages"], state["error"]) == (1, 0, None)

    states = [e["state"]["status"] for e in office.phone.events("watch.changed") if e["uri"] == owner.aor]
    assert "unknown" not in states[states.index("empty") :]


def test_a_refused_caller_leaves_a_message_that_is_heard_later(office):
    alice, bob = office.desks(101, 102)
    bob.watch(102, "voicemail")
    call = alice.dial(102)
    bob.incoming().request("hangup", status=486)
    call.wait("active")
    call.say(700)
    office.pbx.wait_log("Recording the message")
    talk_for(call, 2)
    call.request("hangup")
    bob.wait_lamp(102, "voicemail", "waiting")

    mailbox = bob.reach("*97")
    office.pbx.wait_log("Playing 'vm-youhave")
    mailbox.request("dtmf", digits="1")
    mailbox.hears(700)


def test_three_meet_in_a_conference(office):
    calls = {tone: office.desk(user).reach(800) for tone, user in ((500, 101), (800, 102), (1100, 103))}
    for tone, call in calls.items():
        call.say(tone)
    for tone, call in calls.items():
        call.hears(*calls.keys() - {tone})
        assert tone_seconds(call.recording, tone, purity=0.2) == 0
