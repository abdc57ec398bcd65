from urllib.parse import quote

import pytest

from tests.phone.rig import AOR, SERVER, Leg, audio_of, sdp
from twisted_sipua import PhoneError
from twisted_sipua.wire.headers import Address

CONTACT = {"Contact": f"<sip:carol@{SERVER}>"}


def notify(leg, status, state="active", event="refer"):
    headers = {"Event": event, "Subscription-State": state, "Content-Type": "message/sipfrag"}
    return leg.ask("NOTIFY", headers, f"SIP/2.0 {status} X\r\n".encode()).status


def statuses(handset):
    return [event.status for event in handset.events("call.transfer")]


def test_asking_for_a_blind_transfer(rig, server, alice):
    call, leg = rig.incoming(alice)
    outcome = call.transfer("carol")
    refer = server.expect("REFER")
    assert (refer.get("refer-to"), refer.get("referred-by")) == ("<sip:carol@example.com>", f"<{AOR}>")
    assert refer.contact is not None
    notify(leg, 100)
    server.reply(refer, 202)
    with pytest.raises(PhoneError, match="under way"):
        call.transfer("dave")
    notify(leg, 180)
    assert notify(leg, 200, "terminated") == 200
    server.expect("BYE")
    assert (rig.run(outcome), statuses(alice), call.info().end.reason) == (
        200,
        [100, 180, 200],
        "Transferred",
    )


def test_a_failed_transfer_keeps_the_call_and_can_be_tried_again(rig, server, alice):
    call, leg = rig.incoming(alice)
    assert notify(leg, 200) == 481
    first = call.transfer("carol")
    server.reply(server.expect("REFER"), 603)
    assert rig.run(first) == 603
    second = call.transfer("dave")
    refer = server.expect("REFER")
    server.reply(refer, 202)
    notify(leg, 486, "terminated")
    assert rig.run(second) == 486
    third = call.transfer("erin")
    server.reply(server.expect("REFER"), 202)
    notify(leg, 486, "terminated", f"refer;id={refer.cseq.number}")
    assert rig.run(third, limit=201) == 408
    assert call.info().state == "active"


def test_a_call_that_ends_during_its_transfer(rig, server, alice):
    call, leg = rig.incoming(alice)
    outcome = call.transfer("carol")
    server.reply(server.expect("REFER"), 202)
    leg.ask("BYE")
    with pytest.raises(PhoneError, match="ended"):
        rig.run(outcome)


def test_a_transfer_waits_for_the_hold_before_it(rig, server, alice):
    call, _ = rig.incoming(alice)
    call.hold()
    call.transfer("carol").addErrback(lambda _: None)
    invite = server.expect("INVITE")
    server.expect_nothing(0.4)
    server.reply(invite, 200, body=sdp("0", "a=recvonly"))
    server.expect("REFER")
    assert [message.method for message in server.inbox[-2:]] == ["ACK", "REFER"]


def test_asking_for_an_attended_transfer(rig, server, alice):
    first, _ = rig.incoming(alice)
    second, leg = rig.outgoing(alice, to="carol")
    first.transfer(second).addErrback(lambda _: None)
    written = server.expect("REFER").get("refer-to")
    uri = Address.parse(written).uri
    assert uri.without_headers().text == "sip:carol@example.com" and ";" not in written.partition("?")[2]
    assert uri.headers == {"replaces": f"{leg.call_id};to-tag=peer;from-tag={leg.tags[1]}"}


def progress(server):
    request = server.expect("NOTIFY")
    server.reply(request, 200)
    return int(request.body.split()[1]), request.get("subscription-state").partition(";")[0]


def test_being_transferred(rig, server, alice):
    old, leg = rig.incoming(alice)
    replaces = "id@host;to-tag=1;from-tag=2"
    target = f"<sip:carol@example.net;method=INVITE?Replaces={quote(replaces)}&Route=%3Csip:evil%3E>"
    assert leg.ask("REFER", {"r": target, "b": "<sip:bob@example.net>"}).status == 202
    assert progress(server) == (100, "active")
    invite = server.expect("INVITE")
    assert (invite.target, invite.get("replaces")) == ("sip:carol@example.net", replaces)
    assert invite.get("referred-by") == "<sip:bob@example.net>" and b"evil" not in invite.raw
    server.reply(invite, 180)
    assert progress(server) == (180, "active")
    server.reply(invite, 200, CONTACT, sdp())
    assert progress(server) == (200, "terminated")
    assert server.expect("BYE", within=5).call_id == leg.call_id
    [new] = alice.phone.calls.values()
    assert (new.info().replaces, new.info().state, statuses(alice)) == (old.id, "active", [100, 180, 200])


def test_the_transferor_hears_of_a_failure_even_after_hanging_up(rig, server, alice):
    _, leg = rig.incoming(alice)
    leg.ask("REFER", {"Refer-To": "sip:carol@example.net"})
    progress(server)
    leg.ask("BYE")
    server.reply(server.expect("INVITE"), 486)
    assert progress(server) == (486, "terminated")


@pytest.mark.parametrize(
    ("keys", "headers", "status"),
    [
        ({"allow_transfer": False}, [("Refer-To", "<sip:c@x>")], 603),
        ({}, [], 400),
        ({}, [("Refer-To", "<sip:c@x>"), ("Refer-To", "<sip:d@x>")], 400),
        ({}, [("Refer-To", "<http://example.com/>")], 403),
        ({}, [("Refer-To", "<sip:c@x;method=BYE>")], 403),
    ],
)
def test_a_refer_that_is_not_followed(rig, keys, headers, status):
    alice = rig.registered(**keys)
    _, leg = rig.incoming(alice)
    assert leg.ask("REFER", headers).status == status and len(alice.phone.calls) == 1


def replace(server, alice, leg, extra=""):
    theirs, ours = leg.tags
    header = {"Replaces": f"{leg.call_id};to-tag={ours};from-tag={theirs}{extra}", "Require": "replaces"}
    return Leg.towards(server, alice).ask("INVITE", header, sdp()).status


def test_a_call_takes_the_place_of_another(rig, server):
    alice = rig.registered(max_calls=1)
    old, leg = rig.incoming(alice)
    old.mute()
    assert replace(server, alice, leg, ";early-only") == 486
    assert replace(server, alice, leg) == 200
    assert server.expect("BYE").call_id == leg.call_id
    new = alice.next_call().info()
    assert (new.replaces, new.state, new.muted) == (old.id, "active", True)
    assert replace(server, alice, leg) == 603


def test_picking_up_our_ringing_call(rig, server, alice):
    alice.account.dial("bob")
    invite = server.expect("INVITE")
    server.reply(invite, 180)
    assert replace(server, alice, Leg.answering(server, alice, invite), ";early-only") == 200
    assert "cause=200" in server.expect("CANCEL").get("reason")


def test_calls_that_cannot_be_replaced(rig, server, alice):
    _, ringing = rig.ringing(alice)
    ringing.remote = server.expect(180).get("to")
    assert replace(server, alice, ringing) == 481
    _, leg = rig.incoming(alice)
    assert Leg.towards(server, alice).ask("INVITE", {"Replaces": leg.call_id}, sdp()).status == 400
    leg.local += "x"
    assert replace(server, alice, leg) == 481 and not alice.ends()


def test_transfers_cannot_pile_up_calls_past_the_limit(rig, server):
    alice = rig.registered(max_calls=1)
    _, leg = rig.incoming(alice)
    assert leg.ask("REFER", {"Refer-To": "<sip:carol@example.com>"}).status == 202
    progress(server)
    server.reply(server.expect("INVITE"), 200, CONTACT, sdp())
    assert progress(server) == (200, "terminated")
    assert leg.ask("REFER", {"Refer-To": "<sip:dave@example.com>"}).status == 486
    assert len(alice.phone.calls) == 2


@pytest.mark.parametrize("way", ["REFER", "Replaces"])
def test_a_party_on_hold_cannot_listen_in_by_a_transfer(rig, server, alice, way):
    old, leg = rig.incoming(alice)
    old.hold()
    server.reply(server.expect("INVITE"), 200, body=sdp("0", "a=recvonly"))
    if way == "REFER":
        leg.ask("REFER", {"Refer-To": "<sip:carol@example.com>"})
        server.reply(server.expect("INVITE"), 200, CONTACT, sdp("0", "a=recvonly"))
    else:
        replace(server, alice, leg)
    rig.advance()
    [new] = [call for call in alice.phone.calls.values() if call is not old]
    new.play("echo")
    assert (new.info().state, new.info().held, new._session.media.stream.muted) == ("active", True, True)
    new.resume().addErrback(lambda _: None)
    assert audio_of(server.expect("INVITE")).direction == "sendrecv"


def test_an_answer_that_cannot_be_used_is_a_failed_transfer(rig, server, alice):
    old, leg = rig.incoming(alice)
    leg.ask("REFER", {"Refer-To": "<sip:carol@example.com>"})
    progress(server)
    server.reply(server.expect("INVITE"), 200, CONTACT, sdp("18"))
    assert progress(server) == (488, "terminated")
    rig.advance(10)
    assert old.info().state == "active"


@pytest.mark.parametrize("overtakes_202", [False, True])
@pytest.mark.parametrize("final", [200, 486])
def test_the_outcome_comes_after_the_transferees_bye(rig, server, alice, overtakes_202, final):
    call, leg = rig.incoming(alice)
    outcome = call.transfer("carol")
    refer = server.expect("REFER")
    if not overtakes_202:
        server.reply(refer, 202)
    assert leg.ask("BYE").status == 200 and alice.ends() == [("remote", 200)]
    server.reply(refer, 202)
    for status in (100, 180):
        rig.advance(20)
        assert notify(leg, status) == 200
    assert notify(leg, final, "terminated") == 200
    assert (rig.run(outcome), statuses(alice)) == (final, [100, 180, final])
    assert notify(leg, final, "terminated") == 481


def test_hanging_up_ourselves_gives_the_outcome_up(rig, server, alice):
    call, _ = rig.incoming(alice)
    outcome = call.transfer("carol")
    server.reply(server.expect("REFER"), 202)
    call.hangup()
    with pytest.raises(PhoneError, match="ended"):
        rig.run(outcome, limit=1)


def to_a_ringing_call(rig, server, alice, status=180):
    first, leg = rig.incoming(alice)
    second = alice.account.dial("carol")
    invite = server.expect("INVITE")
    server.reply(invite, status, CONTACT)
    rig.advance()
    outcome = first.transfer(second)
    refer = server.expect("REFER")
    server.reply(refer, 202)
    return outcome, leg, invite, Address.parse(refer.get("refer-to")).uri


def test_a_pbx_takes_over_a_call_that_still_rings(rig, server, alice):
    outcome, leg, invite, target = to_a_ringing_call(rig, server, alice)
    assert target.headers == {"replaces": f"{invite.call_id};to-tag=peer;from-tag={invite.from_.tag}"}
    server.expect_nothing(1)
    notify(leg, 200, "terminated")
    server.expect("CANCEL")
    assert rig.run(outcome) == 200 and not alice.phone.calls


@pytest.mark.parametrize("is_answered_meanwhile", [False, True])
def test_a_ringing_phone_that_refuses_replaces_is_called_afresh(rig, server, alice, is_answered_meanwhile):
    outcome, leg, invite, _ = to_a_ringing_call(rig, server, alice)
    if is_answered_meanwhile:
        server.reply(invite, 200, CONTACT, sdp())
    notify(leg, 481, "terminated")
    refer = server.expect("REFER")
    target = Address.parse(refer.get("refer-to")).uri
    assert (target.user, "replaces" in target.headers) == ("carol", is_answered_meanwhile)
    assert ("CANCEL" in [getattr(m, "method", "") for m in server.inbox]) is not is_answered_meanwhile
    server.reply(refer, 202)
    notify(leg, 200, "terminated")
    assert (rig.run(outcome), statuses(alice)) == (200, [200])


def test_a_transfer_to_a_call_that_does_not_ring_yet_is_blind(rig, server, alice):
    outcome, leg, _, target = to_a_ringing_call(rig, server, alice, 100)
    assert target.text == "sip:carol@example.com" and server.expect("CANCEL")
    notify(leg, 200, "terminated")
    assert rig.run(outcome) == 200


def test_a_declined_transfer_leaves_the_ringing_call(rig, server, alice):
    outcome, leg, _, _ = to_a_ringing_call(rig, server, alice)
    notify(leg, 603, "terminated")
    assert rig.run(outcome) == 603
    assert [call.info().state for call in alice.phone.calls.values()] == ["active", "ringing"]


def test_a_stranger_who_knows_the_tags_replaces_nothing(rig, server, alice):
    stranger = rig.peer()
    call, leg = rig.incoming(alice)
    assert replace(stranger, alice, leg) == 403
    alice.account.dial("bob")
    server.reply(invite := server.expect("INVITE"), 180)
    assert replace(stranger, alice, Leg.answering(server, alice, invite)) == 403
    assert call.info().state == "active" and len(alice.phone.calls) == 2 and not alice.ends()
