import pytest

from tests.phone.rig import CHALLENGE, PHONE, SERVER, STRANGER, Leg, audio_of, sdp
from twisted_sipua import PhoneError

PAI = {"P-Asserted-Identity": '"Carol" <sip:carol@example.com>'}


def test_a_whole_call(rig, server, alice):
    route = ["<sip:192.0.2.1;lr>", "<sip:203.0.113.7;lr;x=1>"]
    call, leg = rig.ringing(alice, [("Record-Route", hop) for hop in route] + [("X-Ticket", "7")])
    ringing = server.expect(180)
    assert alice.log[-1].call.headers["x-ticket"] == ["7"] and alice.log[-1].name == "call.incoming"
    call.answer()
    answer = leg.final()
    assert answer.to.tag == ringing.to.tag and answer.values("record-route") == ringing.values("record-route")
    leg.ack()
    server.expect_nothing(60)
    call.hangup()
    assert server.expect("BYE").values("route") == route


def test_the_answer_is_repeated_until_the_ack_and_then_given_up(rig, server, alice):
    call, _ = rig.ringing(alice)
    call.answer()
    server.expect("BYE", within=33)
    times = [server.time_of(m) for m in server.inbox if getattr(m, "status", 0) == 200]
    assert times == [0, 0.5, 1.5, 3.5, 7.5, 11.5, 15.5, 19.5, 23.5, 27.5, 31.5]
    assert alice.ends() == [("network", 408)]


def test_our_bye_waits_for_the_ack(rig, server, alice):
    call, leg = rig.ringing(alice)
    call.answer()
    leg.final()
    call.hangup()
    rig.advance(2)
    assert not [message for message in server.inbox if message.cseq.method == "BYE"]
    leg.ack()
    server.expect("BYE", within=0)


def test_a_bye_that_overtakes_the_ack(rig, server, alice):
    call, leg = rig.ringing(alice)
    call.answer()
    leg.final()
    assert leg.ask("BYE").status == 200
    server.expect_nothing(60)
    assert alice.ends() == [("remote", 200)]


def test_byes_that_cross(rig, server, alice):
    call, leg = rig.incoming(alice)
    call.hangup()
    assert leg.ask("BYE").status == 200
    assert alice.ends() == [("local", 200)]


def test_an_invite_without_an_offer(rig, alice):
    call, leg = rig.ringing(alice, body=b"")
    call.answer()
    assert audio_of(leg.final()).formats == ["0", "8", "101"]
    leg.ack(sdp("8"))
    assert call.info().codec == "pcma"


def test_an_ack_without_the_answer_ends_the_call(rig, server, alice):
    rig.incoming(alice, body=b"")
    server.expect("BYE")
    assert alice.ends() == [("local", 488)]


@pytest.mark.parametrize(
    ("headers", "status", "reason"),
    [
        ({}, 487, "Cancelled"),
        ({"Reason": "SIP;cause=200"}, 200, "Call completed elsewhere"),
        ({"Reason": 'Q.850;cause=16, SIP ; cause=200 ; text="Picked up"'}, 200, "Picked up"),
        ({"Reason": "Q.850;cause=26"}, 200, "Call completed elsewhere"),
        ({"Reason": 'Q.850;cause=19;text="No answer"'}, 487, "No answer"),
        ({"Reason": ';;"'}, 487, "Cancelled"),
    ],
)
def test_a_cancel_tells_why(rig, alice, headers, status, reason):
    call, leg = rig.ringing(alice)
    assert leg.final(leg.cancel(headers)).status == 200
    assert leg.final().status == 487
    end = call.info().end
    assert (end.by, end.status, end.reason) == ("remote", status, reason)


def test_a_cancel_after_the_answer_changes_nothing(rig, alice):
    call, leg = rig.ringing(alice)
    call.answer()
    assert leg.final(leg.cancel()).status == 200
    assert call.info().state == "active"


def test_a_bye_while_it_rings(rig, server, alice):
    _, leg = rig.ringing(alice)
    invite, leg.remote = leg.last, server.expect(180).get("to")
    assert leg.ask("BYE").status == 200
    assert leg.final(invite).status == 487


@pytest.mark.parametrize(("status", "sent"), [(None, 603), (486, 486)])
def test_rejecting(rig, alice, status, sent):
    call, leg = rig.ringing(alice)
    with pytest.raises(PhoneError, match="400 to 699"):
        call.hangup(200)
    call.hangup(status)
    assert leg.final().status == sent and alice.ends() == [("local", sent)]


def test_ringing_is_repeated_and_ends(rig, server, alice):
    _, leg = rig.ringing(alice)
    assert leg.final().status == 480
    assert [server.time_of(server.expect(180)) for _ in range(3)] == [0, 60, 120]


def test_an_invitation_can_expire(rig, server, alice):
    _, leg = rig.ringing(alice, {"Expires": "10"})
    response = leg.final()
    assert (response.status, server.time_of(response)) == (487, 10)


@pytest.mark.parametrize("action", ["hangup", "answer"])
def test_a_listener_may_act_inside_the_incoming_event(rig, server, alice, action):
    alice.phone.subscribe(
        lambda e: e.name == "call.incoming" and getattr(alice.phone.call(e.call.id), action)()
    )
    assert Leg.towards(server, alice).ask("INVITE", body=sdp()).status == (603 if action == "hangup" else 200)
    assert [event.name for event in alice.log[2:]] == ["call.incoming", alice.log[-1].name]


def test_reliable_ringing(rig, server, alice):
    call, leg = rig.ringing(alice, {"Require": "100rel"}, body=b"")
    ringing = server.expect(180)
    assert server.time_of(server.expect(180)) == 0.5 and audio_of(ringing)
    leg.remote = ringing.get("to")
    call.answer()
    assert call.info().state == "ringing"
    assert leg.final(leg.send("PRACK", {"RAck": "1 1 INVITE"})).status == 481
    assert leg.final(leg.send("PRACK", {"RAck": f"{ringing.get('rseq')} 1 INVITE"}, sdp("8"))).status == 200
    assert leg.final().body == b"" and call.info().codec == "pcma"


def test_reliable_ringing_that_is_never_confirmed(rig, alice):
    _, leg = rig.ringing(alice, {"Require": "100rel"})
    assert leg.final().status == 504


@pytest.mark.parametrize(
    ("method", "headers", "body", "status", "hint"),
    [
        ("INVITE", {"Require": "precondition, timer"}, sdp(), 420, ("unsupported", "precondition")),
        ("INVITE", {"Content-Type": "text/plain"}, b"hi", 415, ("accept", "application/sdp")),
        ("INVITE", {"Content-Encoding": "gzip"}, sdp(), 415, ("accept-encoding", "identity")),
        ("INVITE", {"Accept": "text/html"}, sdp(), 406, ("warning", "sdp")),
        ("INVITE", {}, sdp("18"), 488, ("warning", "no codec in common")),
        ("INVITE", {}, sdp(protocol="UDP/TLS/RTP/SAVPF"), 488, ("warning", "RTP/AVP")),
        ("INVITE", {}, b"m=audio x", 400, ("warning", "SDP")),
        ("INVITE", {"Supported": "timer", "Session-Expires": "30"}, sdp(), 422, ("min-se", "90")),
        ("REGISTER", {}, b"", 405, ("allow", "INVITE")),
        ("SUBSCRIBE", {"Event": "presence"}, b"", 405, ("allow", "INVITE")),
        ("DANCE", {}, b"", 501, ("allow", "INVITE")),
        ("REFER", {"Refer-To": "<sip:900@example.com>"}, b"", 403, ("warning", "inside a call")),
        ("NOTIFY", {"Event": "check-sync"}, b"", 489, None),
        ("BYE", {}, b"", 481, None),
        ("UPDATE", {}, b"", 481, None),
        ("OPTIONS", {}, b"", 200, ("allow", "REFER")),
    ],
)
def test_the_right_refusal(server, alice, method, headers, body, status, hint):
    response = Leg.towards(server, alice).ask(method, headers, body)
    assert response.status == status and (hint is None or hint[1] in response.get(hint[0]))
    assert len(alice.log) == 2


def test_requests_for_a_call_that_is_not_there(rig, server, alice):
    _, leg = rig.incoming(alice)
    leg.ask("INFO")
    assert leg.final(leg.send("INFO", cseq=1)).status == 500
    leg.ask("BYE")
    assert [leg.ask(method).status for method in ("BYE", "INVITE", "OPTIONS")] == [481] * 3


def test_a_request_that_arrives_by_two_paths_rings_once(rig, alice):
    _, leg = rig.ringing(alice)
    assert leg.final(leg.send("INVITE", body=sdp(), cseq=1)).status == 482


def test_call_limits(rig, server):
    alice = rig.registered(max_calls=1, sip={"max_calls": 2})
    alice.phone.add_account("sip:carol@example.com", register=False)
    rig.ringing(alice)
    assert Leg.towards(server, alice).ask("INVITE", body=sdp()).status == 486
    with pytest.raises(PhoneError, match="account's max_calls"):
        alice.account.dial("bob")
    rig.ringing(alice, user="carol")
    refusal = Leg.towards(server, alice, "carol").ask("INVITE", body=sdp())
    assert (refusal.status, refusal.number("retry-after")) == (503, 10)


def test_accounts_that_share_a_user_name(rig, server, alice):
    other, stranger = rig.peer("203.0.113.2"), rig.peer()
    alice.phone.add_account("sip:alice@example.org", proxy="sip:203.0.113.2")
    contact = rig.grant([], other).contact.uri.text

    def found(peer, target, domain):
        leg = Leg.towards(peer, alice, domain=domain)
        leg.target = target
        leg.send("INVITE", body=sdp())
        return alice.next_call().info().account.partition("@")[2]

    assert found(server, contact, "alias.example") == "example.org"
    assert found(server, contact.replace("alice", "5550100"), "alias.example") == "example.org"
    assert found(server, "sip:alice@example.org", "example.com") == "example.org"
    assert found(server, f"sip:alice@{PHONE}", "example.org") == "example.org"
    assert found(other, f"sip:alice@{PHONE}", "alias.example") == "example.org"
    assert found(server, f"sip:alice@{PHONE}", "alias.example") == "example.com"
    assert found(other, f"sip:5550100@{PHONE}", "example.org") == "example.org"
    assert Leg.towards(stranger, alice, "nobody").ask("INVITE", body=sdp()).status == 404
    assert Leg.towards(stranger, alice, "nobody").ask("OPTIONS").status == 404


@pytest.mark.parametrize(
    ("source", "registered_with", "keys", "expected"),
    [
        (SERVER, [("Supported", "id-coexist")], {}, ("pai", "asserted")),
        (SERVER, [], {}, ("pai", "suspect")),
        (SERVER, [], {"trust_pai": True}, ("pai", "asserted")),
        (STRANGER, [("Supported", "id-coexist")], {}, ("from", "suspect")),
        (STRANGER, [], {"trust_pai": True, "trusted_hops": ["198.51.100.0/24"]}, ("pai", "asserted")),
        (
            STRANGER,
            [("Service-Route", "<sip:edge.example.com;lr>")],
            {"trust_pai": True},
            ("pai", "asserted"),
        ),
        (STRANGER, [("Service-Route", f"<sip:{SERVER};lr>,<sip:{STRANGER};lr>")], {}, ("from", "suspect")),
    ],
)
def test_a_hop_is_trusted_by_its_address(rig, source, registered_with, keys, expected):
    rig.network.names["edge.example.com"] = ["203.0.113.1", STRANGER]
    alice = rig.registered(registered_with, **keys)
    call, _ = rig.ringing(alice, PAI, peer=rig.peer(source, port=5099))
    assert (call.info().caller_id.source, call.info().caller_id.trust) == expected


def test_headers_cannot_make_a_hop_trusted(rig, alice):
    stranger = rig.peer()
    leg = Leg.towards(stranger, alice)
    invite = leg.build("INVITE", PAI | {"Record-Route": f"<sip:{SERVER};lr>"}, sdp())
    invite.set("Via", f"SIP/2.0/UDP {SERVER};branch=z9hG4bKx;received={SERVER}")
    stranger.send(invite, alice.address)
    assert alice.next_call().info().caller_id.uri == "sip:bob@example.net"


def test_the_domain_vouches_only_while_we_are_registered(rig, alice):
    rig.run(alice.account.unregister())
    assert rig.ringing(alice, PAI)[0].info().caller_id.trust == "suspect"


@pytest.mark.parametrize(
    ("accept", "source", "headers", "status"),
    [
        ("proxy", STRANGER, {}, 403),
        ("proxy", SERVER, {}, 200),
        ("asserted", SERVER, {}, 428),
        ("asserted", SERVER, PAI, 200),
        ("asserted", STRANGER, PAI, 428),
        ("verified", SERVER, PAI, 428),
    ],
)
@pytest.mark.parametrize("method", ["INVITE", "MESSAGE"])
def test_the_accept_setting(rig, accept, source, headers, status, method):
    alice = rig.registered(accept=accept, auto_answer=True)
    leg = Leg.towards(rig.peer(source, port=5099), alice)
    assert leg.ask(method, headers, sdp() if method == "INVITE" else b"").status == status
    assert (len(alice.log) > 2) == (status == 200)


def test_events_give_away_no_anonymous_caller_and_no_credentials(rig, alice):
    headers = PAI | {"Privacy": "id", "Proxy-Authorization": 'Digest response="abc"'}
    call, _ = rig.ringing(alice, headers, sender="<sip:x@anonymous.invalid>")
    assert call.info().caller_id.anonymous
    assert "carol" not in repr(alice.log).lower() and "Digest" not in repr(alice.log)


def test_a_caller_cannot_draw_the_password_out_with_a_challenged_bye(rig, alice):
    stranger = rig.peer()
    call, _ = rig.incoming(alice, peer=stranger)
    call.hangup()
    stranger.reply(stranger.expect("BYE"), 407, {"Proxy-Authenticate": CHALLENGE.format(1)})
    stranger.expect_nothing(10)


def test_broken_optional_headers_and_a_legacy_name_cost_nothing(rig, server, alice):
    broken = ["P-Asserted-Identity", "Session-Expires", "Expires", "Allow", "Date", "Record-Route", "Min-SE"]
    invite = Leg.towards(server, alice, sender='"NAME"<sip:7002@pbx>').build(
        "INVITE", dict.fromkeys(broken, '<"'), sdp()
    )
    server.send(invite.encode().replace(b"NAME", b"J\xf6rg") + b"\r\n")
    call = alice.next_call()
    call.answer()
    assert (call.info().caller_id.name, call.info().state) == ("Jörg", "active")


@pytest.mark.parametrize("name", ["Identity", "P-Charge-Info"])
def test_other_headers_that_hold_an_anonymous_callers_number_are_hidden(rig, alice, name):
    call, _ = rig.ringing(alice, {name: "+15550100"}, sender="<sip:anonymous@anonymous.invalid>")
    assert call.info().caller_id.anonymous and "15550100" not in repr(call.info().headers)
