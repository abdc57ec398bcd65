"""From the INVITE to the answer: early media, PRACK, UPDATE, redirects, Reason and limits."""

import re
import subprocess

import pytest

from harness.programs.installed import need
from harness.programs.lab import ATLANTA, LEGACY
from harness.tones import write_tone
from tests.interop.providers.scenario import PCMA, Scenario, received, sdp
from tests.interop.providers.steps import (
    answer,
    assert_echo,
    assert_two_way_audio,
    dial,
    ending,
    hang_up,
    hears,
    registered_baresip,
    wait_until_call,
)


def test_early_media_is_heard_while_it_rings(desk, make_sipp, tmp_path):
    tone = write_tone(tmp_path / "tone.wav", 425, 20)
    subprocess.run([need("sox"), tone, tmp_path / "tone.ul"], check=True)
    scenario = Scenario().expect("INVITE").reply(183, body=sdp()).streams(tmp_path / "tone.ul")
    sipp = make_sipp(scenario.takes("CANCEL").reply(487, to="INVITE").expect("ACK").xml())
    call = desk.wait_call(desk.request("call.dial", to=sipp.uri()), "ringing")
    assert hears(desk, call, 425)
    assert hang_up(desk, call)["end"]["status"] == 487
    sipp.wait()


def test_the_fork_that_answers_is_followed_and_not_the_ringback_server(desk, play):
    scenario = Scenario().expect("INVITE").reply(183, body=sdp(PCMA), tag="ringback").pause(0.1)
    sipp = play(scenario.reply(200, body=sdp()).expect("ACK").takes("BYE"))
    call = desk.request("call.dial", to=sipp.uri())
    assert desk.wait_call(call, "ringing")["codec"] == "pcma"
    assert desk.wait_call(call, "active")["codec"] == "pcmu"
    assert_echo(desk, call)
    hang_up(desk, call)
    sipp.wait()
    assert received(sipp, "BYE")[0].tag("To") == "sipp"


def test_as_caller_it_sends_prack_and_takes_an_early_update(desk, play):
    sipp = play(
        Scenario()
        .expect("INVITE")
        .reply(183, "Require: 100rel", "RSeq: 41", body=sdp())
        .takes("PRACK")
        .send("UPDATE", body=sdp(PCMA, version=2))
        .expect(200)
        .reply(180, "Require: 100rel", "RSeq: 42", to="INVITE")
        .takes("PRACK")
        .reply(200, to="INVITE")
        .expect("ACK")
        .takes("BYE")
    )
    call = dial(desk, sipp.uri())
    assert call["codec"] == "pcma"
    assert_echo(desk, call)
    hang_up(desk, call)
    sipp.wait()
    (invite,) = received(sipp, "INVITE")
    assert "100rel" in invite["Supported"]
    assert [prack["RAck"] for prack in received(sipp, "PRACK")] == [f"{n} {invite['CSeq']}" for n in (41, 42)]


def test_as_callee_it_rings_reliably_and_answers_only_after_the_prack(desk, play):
    sipp = play(
        Scenario()
        .send("INVITE", "Require: 100rel", body=sdp())
        .expect(180, keep=["RSeq"])
        .pause(0.8)
        .send("PRACK", "RAck: [$RSeq] 1 INVITE")
        .expect(200)
        .expect(200)
        .send("ACK")
        .takes("BYE"),
        desk.address,
    )
    call = answer(desk)
    assert_echo(desk, call)
    hang_up(desk, call)
    assert sipp.wait().count("SIP/2.0 180") >= 2
    assert received(sipp, "SIP/2.0 180")[0]["Require"] == "100rel"
    assert [ok["CSeq"] for ok in received(sipp, "SIP/2.0 200")] == ["2 PRACK", "1 INVITE"]


def test_an_invite_without_an_offer_gets_one_in_the_answer(desk, play):
    scenario = Scenario().send("INVITE").expect(180).expect(200).send("ACK", body=sdp(PCMA))
    sipp = play(scenario.takes("BYE"), desk.address)
    call = wait_until_call(desk, answer(desk), codec="pcma")
    assert_echo(desk, call)
    hang_up(desk, call)
    sipp.wait()


def test_sdp_is_found_in_a_multipart_body(desk, play):
    parts = [("application/pidf+xml", "<presence/>"), ("application/sdp", sdp(PCMA) + "\n")]
    body = "".join(f"--part\nContent-Type: {kind}\n\n{text}\n" for kind, text in parts) + "--part--"
    scenario = Scenario().calls("Content-Type: multipart/mixed;boundary=part", body=body)
    sipp = play(scenario.takes("BYE"), desk.address)
    call = answer(desk)
    assert call["codec"] == "pcma"
    assert_echo(desk, call)
    hang_up(desk, call)
    sipp.wait()


# Only legacy.test redirects, so each INVITE has first passed the route check of atlanta.test.
REDIRECTS = r"""
if ("@DOMAIN@" == "legacy.test" && is_method("INVITE") && $rU =~ "^(moved-|loop)") {
    if ($rU =~ "^loop") {
        append_to_reply("Contact: <sip:$(rU)x@@DOMAIN@>\r\n");
    } else {
        append_to_reply("Contact: <sip:$(rU{s.substr,6,0})@@DOMAIN@>;q=0.5, <sip:gone@@DOMAIN@>;q=0.9\r\n");
    }
    xlog("L_NOTICE", "redirected $rU\n");
    sl_send_reply("302", "Moved Temporarily");
    exit;
}
if ("@DOMAIN@" == "legacy.test" && is_method("INVITE") && $rU == "gone") xlog("L_NOTICE", "tried gone\n");
"""


def test_redirects_are_followed_along_the_service_route_up_to_a_limit(
    phone, register, make_lab, make_baresip
):
    lab = make_lab([ATLANTA, LEGACY], routing=REDIRECTS)
    bob = registered_baresip(make_baresip, lab, auto_answer=True)
    register(at=lab)
    assert_two_way_audio(phone, dial(phone, f"sip:moved-{bob.user}@{LEGACY}"), bob)
    assert "tried gone" in lab.logs[LEGACY]

    call = phone.request("call.dial", to=f"sip:loop@{LEGACY}")
    assert ending(phone, call)[:2] == ("remote", 302)
    assert set(re.findall(r"redirected (loopx*)", lab.logs[LEGACY])) == {"loop" + "x" * n for n in range(6)}


@pytest.mark.parametrize(
    ("headers", "status", "reason"),
    [([], 487, "Cancelled"), (["Reason: SIP;cause=200"], 200, "Call completed elsewhere")],
)
def test_a_call_answered_elsewhere_does_not_look_missed(desk, play, headers, status, reason):
    scenario = Scenario().send("INVITE", body=sdp()).expect(180).send("CANCEL", *headers)
    play(scenario.expect(200).expect(487).send("ACK", refused=True), desk.address).wait()
    assert ending(desk, desk.wait_event("call.incoming")["call"]) == ("remote", status, reason)


def test_the_reason_in_a_bye_is_shown(desk, play):
    sipp = play(Scenario().answers().hangs_up('Reason: Q.850;cause=41;text="Temporary failure"'))
    assert ending(desk, dial(desk, sipp.uri())) == ("remote", 200, "Temporary failure")
    sipp.wait()


def test_the_ring_timeout_cancels_with_a_reason(phone, play):
    phone.request("account.add", aor=phone.uri("service"), register=False, ring_timeout=1)
    sipp = play(Scenario().takes("INVITE", 180).takes("CANCEL").reply(487, to="INVITE").expect("ACK"))
    assert ending(phone, phone.request("call.dial", to=sipp.uri()))[:2] == ("local", 408)
    sipp.wait()
    assert received(sipp, "CANCEL")[0]["Reason"].startswith("SIP;cause=408")


def test_calls_past_the_accounts_limit_are_busy(phone, play):
    phone.request("account.add", aor=phone.uri("service"), register=False, max_calls=2)
    callers = [play(Scenario().calls().takes("BYE"), phone.address) for _ in range(2)]
    calls = [answer(phone) for _ in callers]
    play(Scenario().send("INVITE", body=sdp()).expect(486).send("ACK", refused=True), phone.address).wait()
    for call in calls:
        assert_echo(phone, call)
        hang_up(phone, call)
    for caller in callers:
        caller.wait()
