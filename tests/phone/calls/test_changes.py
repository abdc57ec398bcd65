"""Hold, re-INVITE, UPDATE, glare and session timers."""

import pytest

from tests.phone.rig import SERVER, audio_of, sdp
from twisted_sipua import PhoneError
from twisted_sipua.wire.sdp import SessionDescription

TIMER = {"Supported": "timer"}


def version(message):
    return int(SessionDescription.parse(message.body).origin.split()[2])


def test_hold_and_resume(rig, server, alice):
    call, leg = rig.incoming(alice, body=sdp("8 0"))
    held = call.hold()
    invite = server.expect("INVITE")
    assert (audio_of(invite).direction, audio_of(invite).formats[0]) == ("sendonly", "8")
    assert version(invite) == version(leg.answer) + 1
    server.reply(invite, 200, body=sdp("8", "a=inactive"))
    rig.run(held)
    assert server.expect("ACK").cseq.number == invite.cseq.number
    assert (call.info().held, call.info().remote_held) == (True, False)
    resumed = call.resume()
    invite = server.expect("INVITE")
    assert audio_of(invite).direction == "sendrecv"
    server.reply(invite, 200, body=sdp("8"))
    rig.run(resumed)
    assert [event.call.held for event in alice.events("call.changed")] == [False, True, False]


@pytest.mark.parametrize(
    ("offer", "direction"),
    [
        (sdp("0", "a=sendonly"), "recvonly"),
        (sdp("0", "a=inactive"), "inactive"),
        (sdp(host="0.0.0.0"), "recvonly"),
    ],
)
def test_being_held(rig, alice, offer, direction):
    call, leg = rig.incoming(alice)
    assert audio_of(leg.ask("INVITE", body=offer)).direction == direction
    assert call.info().remote_held
    assert audio_of(leg.ask("INVITE", body=sdp())).direction == "sendrecv"
    assert not call.info().remote_held


def test_the_peer_cannot_take_us_off_hold(rig, server, alice):
    call, leg = rig.incoming(alice)
    call.hold()
    server.reply(server.expect("INVITE"), 200, body=sdp("0", "a=recvonly"))
    assert audio_of(leg.ask("INVITE", body=sdp("0", "a=sendonly"))).direction == "inactive"
    assert audio_of(leg.ask("INVITE", body=sdp())).direction == "sendonly"
    assert audio_of(leg.ask("INVITE")).direction == "sendonly"


def test_a_refused_hold_is_undone_and_reported(rig, server, alice):
    call, _ = rig.incoming(alice)
    held = call.hold()
    server.reply(server.expect("INVITE"), 488)
    with pytest.raises(PhoneError, match="488"):
        rig.run(held)
    assert (call.info().state, call.info().held) == ("active", False)
    assert alice.events("call.error")[0].reason == "hold_refused"


@pytest.mark.parametrize(
    ("status", "end"), [(481, ("remote", 481)), (None, ("network", 408)), (100, ("network", 408))]
)
def test_a_call_that_the_peer_has_lost_ends(rig, server, alice, status, end):
    call, _ = rig.incoming(alice)
    held = call.hold()
    if status:
        server.reply(server.expect("INVITE"), status)
    with pytest.raises(PhoneError):
        rig.run(held)
    assert alice.ends() == [end]


def test_a_re_invite_is_acknowledged_even_after_the_hang_up(rig, server, alice):
    call, _ = rig.incoming(alice)
    held = call.hold()
    invite = server.expect("INVITE")
    call.hangup()
    with pytest.raises(PhoneError, match="ended"):
        rig.run(held)
    server.reply(invite, 200, body=sdp())
    server.expect("ACK")


def test_a_hold_waits_for_the_ack(rig, server, alice):
    call, leg = rig.ringing(alice)
    call.answer()
    leg.final()
    call.hold().addErrback(lambda _: None)
    rig.advance(0.3)
    assert not [m for m in server.inbox if getattr(m, "method", "") == "INVITE"]
    leg.ack()
    server.expect("INVITE", within=0)


@pytest.mark.parametrize(("make", "least", "most"), [("outgoing", 2.1, 4), ("incoming", 0, 2)])
def test_glare(rig, server, alice, make, least, most):
    call, leg = getattr(rig, make)(alice)
    held = call.hold()
    ours = server.expect("INVITE")
    assert leg.ask("INVITE", body=sdp()).status == 491
    server.reply(ours, 491)
    again = server.expect("INVITE")
    assert least <= server.time_of(again) - server.time_of(ours) <= most
    server.reply(again, 200, body=sdp("0", "a=recvonly"))
    rig.run(held)


def test_a_second_invite_while_one_is_open(rig, server, alice):
    _, leg = rig.ringing(alice)
    leg.remote = server.expect(180).get("to")
    refusal = leg.ask("INVITE", body=sdp())
    assert refusal.status == 500 and 0 <= refusal.number("retry-after") <= 10


@pytest.mark.parametrize("method", ["INVITE", "UPDATE"])
def test_the_codec_and_the_target_change_in_mid_call(rig, server, alice, method):
    call, leg = rig.incoming(alice)
    unchanged = leg.ask(method, body=sdp())
    assert unchanged.body == leg.answer.body
    changed = leg.ask(method, {"Contact": f"<sip:moved@{SERVER}>"}, sdp("8"))
    assert version(changed) == version(unchanged) + 1 and call.info().codec == "pcma"
    call.hangup()
    assert server.expect("BYE").uri.user == "moved"


def test_a_switch_to_fax_is_refused_and_the_audio_goes_on(rig, alice):
    call, leg = rig.incoming(alice)
    assert leg.ask("INVITE", body=sdp("0", "m=image 4002 udptl t38", port=0)).status == 488
    sent = call.stats().packets_sent
    rig.advance(1)
    assert call.stats().packets_sent - sent in (49, 50, 51)


def test_422_is_answered_with_a_longer_interval(rig, server, alice):
    alice.account.dial("bob")
    first = server.expect("INVITE")
    server.reply(first, 422, {"Min-SE": "3600"})
    second = server.expect("INVITE")
    assert [first.number("session-expires"), second.number("session-expires")] == [1800, 3600]
    assert second.number("min-se") == 3600
    server.reply(second, 422, {"Min-SE": "3600"})
    rig.advance()
    assert alice.ends() == [("remote", 422)]


@pytest.mark.parametrize(("allow", "method"), [("INVITE, UPDATE", "UPDATE"), ("INVITE", "INVITE")])
def test_we_refresh_at_half_time(rig, server, alice, allow, method):
    granted = [("Session-Expires", "90;refresher=uac")]
    rig.outgoing(alice, [*granted, ("Allow", allow)])
    for when in (45, 90, 135):
        refresh = server.expect(method, within=46)
        assert (server.time_of(refresh), refresh.get("session-expires")) == (when, "90;refresher=uac")
        server.reply(refresh, 200, granted, sdp() if refresh.body else b"")
    assert alice.ends() == []


def test_a_call_that_the_peer_stops_refreshing_ends(rig, server, alice):
    _, leg = rig.incoming(alice, TIMER | {"x": "90"})
    assert (leg.answer.get("session-expires"), leg.answer.get("require")) == ("90;refresher=uac", "timer")
    rig.advance(45)
    leg.ask("UPDATE", TIMER | {"Session-Expires": "90;refresher=uac"})
    assert server.time_of(server.expect("BYE", within=90)) == 45 + 60
    assert alice.ends() == [("network", 408)]


@pytest.mark.parametrize(
    ("headers", "expected"),
    [
        ({}, (None, None)),
        (TIMER, ("1800;refresher=uas", "timer")),
        (TIMER | {"Min-SE": "2000"}, ("2000;refresher=uas", "timer")),
        (TIMER | {"Session-Expires": "100;refresher=uas"}, ("100;refresher=uas", "timer")),
        ({"Session-Expires": "100"}, ("100;refresher=uas", None)),
    ],
)
def test_who_refreshes(rig, alice, headers, expected):
    _, leg = rig.incoming(alice, headers)
    assert (leg.answer.get("session-expires"), leg.answer.get("require")) == expected


def test_a_hold_that_the_peer_saw_only_in_our_answer_is_lifted(rig, server, alice):
    call, leg = rig.ringing(alice)
    call.answer()
    leg.final()
    call.hold().addErrback(lambda _: None)
    assert audio_of(leg.final(leg.send("UPDATE", body=sdp()))).direction == "sendonly"
    call.resume().addErrback(lambda _: None)
    leg.send("ACK", cseq=1)
    assert audio_of(server.expect("INVITE", within=1)).direction == "sendrecv"


@pytest.mark.parametrize("status", [400, 403, 405, 488, 501])
def test_a_refresh_that_is_refused_as_update_goes_as_invite(rig, server, alice, status):
    granted = [("Session-Expires", "90;refresher=uac")]
    rig.outgoing(alice, [*granted, ("Allow", "INVITE, UPDATE")])
    server.reply(server.expect("UPDATE", within=46), status)
    server.reply(server.expect("INVITE", within=1), 200, granted, sdp())
    server.expect("INVITE", within=46)
    assert not alice.ends() and not alice.events("call.error")


def reliably(rseq):
    return {"Require": "100rel", "RSeq": str(rseq)}


@pytest.mark.parametrize(("final", "codec"), [(200, "pcma"), (488, "pcmu")])
def test_reliable_responses_to_a_re_invite(rig, server, alice, final, codec):
    call, _ = rig.incoming(alice)
    call.hold().addErrback(lambda _: None)
    invite = server.expect("INVITE")
    for rseq in (7, 7, 9, 8):
        server.reply(invite, 183, reliably(rseq), sdp("8", "a=recvonly"))
    for rseq in (7, 8):
        prack = server.expect("PRACK")
        assert prack.get("rack") == f"{rseq} {invite.cseq}" and prack.cseq.number > invite.cseq.number
        server.reply(prack, 200)
    server.reply(invite, final)
    assert server.expect("ACK").cseq.number == invite.cseq.number
    assert (call.info().codec, call.info().held) == (codec, final == 200)
    server.expect_nothing(1)


@pytest.mark.parametrize(
    "offer",
    [
        sdp("8 0 101"),
        sdp("0", "a=sendonly"),
        sdp().partition(b"m=")[0] + b"m=video 4 RTP/AVP 96\r\nm=audio 4000 RTP/AVP 0\r\n",
    ],
)
def test_a_refresh_repeats_our_answer(rig, server, alice, offer):
    call, leg = rig.incoming(alice, {"Session-Expires": "90"}, offer)
    before = call.info()
    for _ in range(2):
        refresh = server.expect("INVITE", within=46)
        assert refresh.body == leg.answer.body
        server.reply(refresh, 200, {"Session-Expires": "90;refresher=uac"}, offer)
    rig.advance()
    assert call.info() == before


def test_a_refresh_repeats_our_offer(rig, server, alice):
    granted = [("Session-Expires", "90;refresher=uac")]
    call, _ = rig.outgoing(alice, granted, sdp("8"))
    first = next(message for message in server.inbox if message.body)
    refresh = server.expect("INVITE", within=46)
    assert refresh.body == first.body
    server.reply(refresh, 200, granted, sdp("8"))
    call.hold().addErrback(lambda _: None)
    server.reply(refused := server.expect("INVITE"), 488)
    refresh = server.expect("INVITE", within=46)
    assert (audio_of(refresh), version(refresh)) == (audio_of(first), version(refused) + 1)
