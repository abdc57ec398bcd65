"""Transfers in each role (RFC 5589). baresip 1.0 knows no Replaces, so SIPp plays the attended ones."""

from urllib.parse import quote, unquote

from tests.interop.providers.scenario import PCMU, Scenario, received, sdp
from tests.interop.providers.steps import (
    answer,
    assert_echo,
    assert_two_way_audio,
    dial,
    ending,
    eventually,
    hang_up,
    registered_baresip,
)


def final_status(phone):
    return phone.wait_event("call.transfer", lambda event: event["status"] >= 200)["status"]


def new_call(phone, old):
    def takes_over(event):
        return event["call"]["replaces"] == old["id"] and event["call"]["state"] == "active"

    return phone.wait_event("call.changed", takes_over)["call"]


def notifies(scenario, status_line, state):
    headers = ["Event: refer", f"Subscription-State: {state}", "Content-Type: message/sipfrag"]
    return scenario.send("NOTIFY", *headers, body=f"SIP/2.0 {status_line}").expect(200)


def test_blind_as_transferor(phone, register, lab, make_baresip):
    bob = registered_baresip(make_baresip, lab, auto_answer=True)
    carol = registered_baresip(make_baresip, lab, auto_answer=True, tone=600)
    register()
    call = dial(phone, bob.aor)
    phone.request("call.transfer", call=call["id"], to=carol.aor)
    assert final_status(phone) == 200
    assert ending(phone, call)[1] == 200
    assert bob.user in carol.wait_event("CALL_ESTABLISHED")["peeruri"]
    carol.wait_for_tone(440, 0.2)


def test_a_failed_transfer_leaves_the_call_up(phone, register, lab, make_baresip):
    bob = registered_baresip(make_baresip, lab, auto_answer=True)
    register()
    call = dial(phone, bob.aor)
    phone.request("call.transfer", call=call["id"], to="sip:nobody@legacy.test")
    assert final_status(phone) == 404
    assert [c["state"] for c in phone.request("status")["calls"]] == ["active"]


def test_blind_as_transferee_along_the_service_route(phone, register, lab, make_baresip):
    bob, carol = (
        registered_baresip(make_baresip, lab),
        registered_baresip(make_baresip, lab, auto_answer=True),
    )
    bob.dial(register())
    old = answer(phone)
    bob.wait_event("CALL_ESTABLISHED")
    bob.transfer(carol.aor)
    call = new_call(phone, old)
    assert call["remote"] == carol.aor
    assert_two_way_audio(phone, call, carol)
    assert final_status(phone) == 200
    bob.wait_event("CALL_CLOSED")
    assert ending(phone, old)[:2] == ("remote", 200)


def test_blind_as_target(phone, register, lab, make_baresip):
    bob, carol = (
        registered_baresip(make_baresip, lab, tone=600),
        registered_baresip(make_baresip, lab, auto_answer=True),
    )
    aor = register()
    bob.dial(carol.aor)
    bob.wait_event("CALL_ESTABLISHED")
    bob.transfer(aor)
    call = answer(phone)
    assert call["remote"].startswith(carol.aor)
    bob.wait_event("CALL_CLOSED")
    assert_two_way_audio(phone, call, carol)


def test_a_setting_refuses_transfers(phone, register, lab, make_baresip):
    bob = registered_baresip(make_baresip, lab)
    bob.dial(register(allow_transfer=False))
    call = answer(phone)
    bob.wait_event("CALL_ESTABLISHED")
    bob.transfer("sip:nobody@legacy.test")
    assert "603" in bob.wait_event("TRANSFER_FAILED")["param"]
    assert {event["call"]["id"] for event in phone.events("call.changed")} == {call["id"]}


def test_a_refer_outside_a_call_is_refused(desk, play):
    play(Scenario().send("REFER", "Refer-To: <sip:carol@127.0.0.1:9>").expect(403), desk.address).wait()
    assert desk.events("call.changed") == []


def test_attended_as_transferor(desk, play):
    held = Scenario().answers().expect("INVITE").reply(200, body=sdp(PCMU, "a=recvonly", version=2))
    referred = held.expect("ACK").takes("REFER", 202)
    notifies(notifies(referred, "180 Ringing", "active;expires=60"), "200 OK", "terminated;reason=noresource")
    bob, carol = play(referred.takes("BYE")), play(Scenario().answers().takes("BYE"))
    first, second = dial(desk, bob.uri("bob")), dial(desk, carol.uri("carol"))
    desk.request("call.hold", call=first["id"])
    desk.request("call.transfer", call=first["id"], to_call=second["id"])
    assert ending(desk, first) == ("local", 200, "Transferred")
    assert [event["status"] for event in desk.events("call.transfer")] == [180, 200]
    bob.wait()
    (refer,), (invite,) = received(bob, "REFER"), received(carol, "INVITE")
    uri, _, replaces = refer["Refer-To"].strip("<>").partition("?Replaces=")
    assert uri == f"sip:sipp@{carol.address}" and ";" not in replaces
    assert unquote(replaces) == f"{invite['Call-ID']};to-tag=sipp;from-tag={invite.tag('From')}"
    assert refer["Referred-By"] == f"<{desk.uri('service')}>"
    hang_up(desk, second)
    carol.wait()


def test_attended_as_transferee(desk, play):
    carol = play(Scenario().answers().takes("BYE"))
    replaces = "consultation@127.0.0.1;to-tag=c;from-tag=b"
    refer_to = f"Refer-To: <{carol.uri()}?Replaces={quote(replaces, safe='')}>"
    referring = Scenario().answers().send("REFER", refer_to, "Referred-By: <sip:bob@127.0.0.1>").expect(202)
    bob = play(referring.takes("NOTIFY").takes("NOTIFY").hangs_up())
    call = new_call(desk, dial(desk, bob.uri()))
    bob.wait()
    assert_echo(desk, call)
    hang_up(desk, call)
    carol.wait()
    (invite,) = received(carol, "INVITE")
    assert invite.text.startswith(f"INVITE {carol.uri()} SIP")
    assert (invite["Replaces"], invite["Referred-By"]) == (replaces, "<sip:bob@127.0.0.1>")
    assert [
        (notify.body, notify["Subscription-State"].partition(";")[0]) for notify in received(bob, "NOTIFY")
    ] == [
        ("SIP/2.0 100 Trying", "active"),
        ("SIP/2.0 200 OK", "terminated"),
    ]


def test_attended_as_target(desk, play):
    bob = play(Scenario().calls().takes("BYE"), desk.address)
    old = answer(desk)
    (ok,) = eventually(lambda: received(bob, "SIP/2.0 200"))
    replaces = f"Replaces: {ok['Call-ID']};from-tag=sipp;to-tag="
    guessing = Scenario().send("INVITE", replaces + "guessed", body=sdp()).expect(481)
    play(guessing.send("ACK", refused=True), desk.address).wait()

    alice = play(Scenario().calls(replaces + ok.tag("To"), "Require: replaces").takes("BYE"), desk.address)
    call = new_call(desk, old)
    bob.wait()
    assert ending(desk, old)[:2] == ("remote", 200)
    assert_echo(desk, call)
    hang_up(desk, call)
    alice.wait()
