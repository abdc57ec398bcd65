"""A call that is up: hold, UPDATE, glare, session timers, and offers of video and fax."""

import re

from harness.programs.lab import LEGACY
from tests.interop.providers.scenario import PCMA, PCMU, Scenario, received, sdp
from tests.interop.providers.steps import (
    answer,
    assert_echo,
    dial,
    ending,
    eventually,
    hang_up,
    registered_baresip,
    wait_until_call,
)

VIDEO = "m=video 40002 RTP/AVP 96\na=rtpmap:96 H264/90000"
FAX = "m=image 40004 udptl t38\na=T38FaxVersion:0"


def streams(message):
    """Each stream's kind, and whether it is accepted."""
    return [(kind, port != "0") for kind, port in re.findall(r"(?m)^m=(\w+) (\d+)", message.body)]


def test_hold_and_resume_from_either_side_through_a_proxy(phone, register, lab, make_baresip):
    bob = registered_baresip(make_baresip, lab, auto_answer=True)
    register()
    call = dial(phone, bob.aor)

    def assert_audio_is_back():
        """baresip's recording stops at a hold, so it is made to send back what it hears."""
        bob.command("ausrc", "aubridge,nowhere")
        assert_echo(phone, call)
        bob.command("ausrc", f"aufile,{bob.folder}/tone.wav")

    phone.request("call.hold", call=call["id"])
    bob.wait_log(r"(?s)a=sendonly.*a=recvonly.*ACK sip")
    wait_until_call(phone, call, held=True, remote_held=False)
    phone.request("call.resume", call=call["id"])
    bob.wait_log(r"(?s)a=recvonly.*a=sendrecv.*ACK sip")
    assert_audio_is_back()

    bob.hold()
    wait_until_call(phone, call, held=False, remote_held=True)
    bob.wait_log(r"(?s)a=recvonly.*a=sendonly.*a=recvonly.*ACK sip")
    bob.resume()
    wait_until_call(phone, call, held=False, remote_held=False)
    assert_audio_is_back()


def test_an_update_changes_the_codec(desk, play):
    sipp = play(Scenario().answers().send("UPDATE", body=sdp(PCMA, version=2)).expect(200).takes("BYE"))
    call = wait_until_call(desk, dial(desk, sipp.uri()), codec="pcma")
    assert_echo(desk, call)
    hang_up(desk, call)
    sipp.wait()


def test_in_glare_both_get_491_and_the_phone_tries_again(desk, play):
    sipp = play(
        Scenario()
        .calls()
        .expect("INVITE")
        .send("INVITE", body=sdp(PCMA, version=2))
        .expect(491)
        .send("ACK", refused=True)
        .reply(491)
        .expect("ACK")
        .expect("INVITE")
        .reply(200, body=sdp(PCMU, "a=recvonly", version=3))
        .expect("ACK")
        .hangs_up(),
        desk.address,
    )
    call = answer(desk)
    desk.request("call.hold", call=call["id"])
    sipp.wait()
    first, second = received(sipp, "INVITE")
    assert "a=sendonly" in first.body and "a=sendonly" in second.body
    ended = desk.wait_call(call, "ended")
    assert (ended["held"], ended["codec"], ended["end"]["status"]) == (True, "pcmu", 200)


def test_video_and_fax_are_declined_and_the_audio_goes_on(desk, play):
    sipp = play(
        Scenario()
        .calls(body=sdp(VIDEO, PCMU))
        .send("INVITE", body=sdp(VIDEO, PCMU, FAX, version=2))
        .expect(200)
        .send("ACK")
        .send("INVITE", body=sdp(VIDEO, FAX, FAX, version=3))
        .expect(488)
        .send("ACK", refused=True)
        .takes("BYE"),
        desk.address,
    )
    call = answer(desk)
    eventually(lambda: received(sipp, "SIP/2.0 488"))
    assert_echo(desk, call)
    hang_up(desk, call)
    sipp.wait()
    first, second = received(sipp, "SIP/2.0 200")
    assert streams(first) == [("video", False), ("audio", True)]
    assert streams(second) == [("video", False), ("audio", True), ("image", False)]


LONG_SESSIONS_ONLY = r"""
if (is_method("INVITE") && $(hdr(Session-Expires){s.select,0,;}{s.int}) < 2400) {
    append_to_reply("Min-SE: 2400\r\n");
    sl_send_reply("422", "Session Interval Too Small");
    exit;
}
"""


def test_kamailios_422_raises_the_interval(phone, register, make_lab, make_baresip):
    lab = make_lab([LEGACY], routing=LONG_SESSIONS_ONLY)
    bob = registered_baresip(make_baresip, lab, auto_answer=True)
    register(LEGACY, at=lab)
    dial(phone, bob.aor)
    assert {"Session-Expires: 2400", "Min-SE: 2400"} <= set(bob.log().splitlines())


def test_too_short_an_interval_gets_422_and_the_next_is_granted(desk, play):
    sipp = play(
        Scenario()
        .send("INVITE", "Supported: timer", "Session-Expires: 30", body=sdp())
        .expect(422)
        .send("ACK", refused=True)
        .calls("Supported: timer", "Session-Expires: 90", "Min-SE: 90")
        .hangs_up(),
        desk.address,
    )
    answer(desk)
    sipp.wait()
    assert received(sipp, "SIP/2.0 422")[0]["Min-SE"] == "90"
    granted = received(sipp, "SIP/2.0 200")[0]
    assert (granted["Session-Expires"], granted["Require"]) == ("90;refresher=uac", "timer")


def test_session_timers_refresh_by_update_or_invite_and_end_a_silent_call(desk, play):
    """Three calls at once, since each is seconds of waiting."""
    ours, theirs = (("Require: timer", f"Session-Expires: 6;refresher={who}") for who in ("uac", "uas"))
    updating = Scenario().answers(*ours, "Allow: INVITE, ACK, BYE, UPDATE").takes("UPDATE", 200, *ours)
    by_update = play(updating.pause(1.5).hangs_up())
    by_invite = play(Scenario().answers(*ours).answers(*ours).pause(1.5).hangs_up())
    silent = play(Scenario().answers(*theirs).takes("BYE"))
    calls = [dial(desk, sipp.uri()) for sipp in (by_update, by_invite, silent)]
    assert [ending(desk, call)[:2] for call in calls] == [("remote", 200), ("remote", 200), ("network", 408)]
    for sipp in (by_update, by_invite, silent):
        sipp.wait()
    for refresh in (received(by_update, "UPDATE")[0], received(by_invite, "INVITE")[1]):
        assert refresh["Session-Expires"] == "6;refresher=uac"
    assert "cause=408" in received(silent, "BYE")[0]["Reason"]
