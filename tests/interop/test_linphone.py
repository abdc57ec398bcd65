"""Direct calls with linphone, judged by what arrives at each end."""

import pytest

from tests.interop.asterisk.office import Call
from tests.interop.calling import OUR_TONE, direct_account, shared_phone, wait_until

running, phone = shared_phone()


def call_linphone(phone, account, linphone):
    leg = Call.dial(phone, account, linphone.uri())
    linphone.accept()
    leg.wait("active")
    return leg


def answer_linphone(phone, account, linphone):
    linphone.dial(account)
    leg = Call.incoming(phone, account).answer()
    linphone.wait_for_media()
    return leg


BOTH_WAYS = pytest.mark.parametrize("connect", [call_linphone, answer_linphone])


def assert_tones_cross(leg, linphone, tone=OUR_TONE):
    leg.request("play", source=f"tone:{tone}")
    linphone.wait_for_tone(tone, rate=48000 if leg.info["codec"] == "opus" else 8000)
    leg.hears(linphone.tone)


def assert_keys_cross(leg, linphone):
    leg.request("dtmf", digits="11#")
    linphone.press("**")
    wait_until(lambda: len(leg.digits()) >= 2 and len(linphone.digits()) >= 3, "the keys have come")
    assert (leg.digits(), linphone.digits()) == ("**", "11#")


@BOTH_WAYS
def test_opus_and_its_keys_cross(phone, make_linphone, connect):
    linphone, start = make_linphone(), len(phone.log())
    leg = connect(phone, direct_account(phone), linphone)
    assert leg.info["codec"] == "opus"
    assert_tones_cross(leg, linphone)
    assert_keys_cross(leg, linphone)
    trace = phone.log()[start:]
    assert trace.count("telephone-event/48000") >= 2 and "INFO sip:" not in trace

    linphone.command("terminate")
    assert leg.ending() == ("remote", 200)


def test_g711_and_its_keys_cross(make_daemon, make_linphone):
    phone, linphone = make_daemon({"media": {"codecs": ["pcma"]}}), make_linphone()
    leg = answer_linphone(phone, direct_account(phone), linphone)
    assert_tones_cross(leg, linphone)
    assert_keys_cross(leg, linphone)
    leg.request("hangup")
    linphone.wait_log("Call 1 with .* ended")


@pytest.mark.parametrize("srtp", [None, "required"])
def test_either_side_holds(phone, make_linphone, srtp):
    linphone = make_linphone(srtp=srtp)
    leg = call_linphone(phone, direct_account(phone, srtp=srtp or "off"), linphone)
    assert_tones_cross(leg, linphone, 600)

    leg.request("hold")
    linphone.wait_log("has been paused by")
    leg.request("resume")
    linphone.wait_for_media()
    assert_tones_cross(leg, linphone, 800)

    linphone.command("pause")
    leg.wait_remote_held(True)
    linphone.wait_log("is now paused")
    linphone.command("resume")
    leg.wait_remote_held(False)
    assert_tones_cross(leg, linphone, 1000)
    assert leg.now()["encrypted"] == bool(srtp)


@BOTH_WAYS
@pytest.mark.parametrize("srtp", ["required", "optional"])
def test_srtp_with_a_linphone_that_insists(phone, make_linphone, connect, srtp):
    linphone = make_linphone(srtp="required")
    leg = connect(phone, direct_account(phone, srtp=srtp), linphone)
    assert leg.info["encrypted"]
    assert_tones_cross(leg, linphone)


def test_linphone_transfers_us(phone, make_linphone):
    account, first, second = direct_account(phone), make_linphone(), make_linphone(tone=700)
    old = answer_linphone(phone, account, first)
    first.command(f"transfer {second.uri()}")
    second.accept()
    event = phone.wait_event(
        "call.changed", lambda e: (e["call"]["replaces"], e["call"]["state"]) == (old.id, "active")
    )
    first.wait_log("has been transfered")
    assert_tones_cross(Call(phone, event["call"]), second)


@pytest.mark.parametrize("attended", [False, True], ids=["blind", "attended"])
def test_we_transfer_linphone(phone, make_linphone, attended):
    account, first, second = direct_account(phone), make_linphone(), make_linphone(tone=700)
    leg = answer_linphone(phone, account, first)
    if attended:
        asking = call_linphone(phone, account, second)
        leg.request("transfer", to_call=asking.id)
        asking.wait("ended")
    else:
        leg.request("transfer", to=second.uri())
        second.accept()
    phone.wait_event("call.transfer", lambda e: (e["call"]["id"], e["status"]) == (leg.id, 200))
    leg.wait("ended")
    first.wait_for_tone(second.tone)
    second.wait_for_tone(first.tone)
