"""RFC 3608 section 6.1."""

import pytest

from tests.phone.rig import AOR, CHALLENGE, COEXIST, ROUTE, SERVER, sdp


def learned(handset):
    info = handset.account.info()
    return info.state, info.service_route, info.id_coexist


def test_the_example_of_section_6_4(rig):
    rig.network.names |= {"home.example.com": [SERVER], "p2.home.example.com": [SERVER]}
    phone = rig.handset().phone
    account = phone.add_account("sip:UA1@HOME.EXAMPLE.COM")
    answer = rig.server.expect("REGISTER").response(200).encode()
    folded = (
        b"Service-Route: <sip:P2.HOME.EXAMPLE.COM;lr>,\r\n               <sip:HSP.HOME.EXAMPLE.COM;lr>\r\n"
    )
    rig.server.send(answer.replace(b"Content-Length", folded + b"Content-Length"))
    account.dial("sip:UA2@HOME.EXAMPLE.COM")
    invite = rig.server.expect("INVITE")
    assert invite.target == "sip:UA2@HOME.EXAMPLE.COM"
    assert invite.values("route") == ["<sip:P2.HOME.EXAMPLE.COM;lr>", "<sip:HSP.HOME.EXAMPLE.COM;lr>"]


def test_values_stay_in_order_and_intact_and_path_stays_out(rig, server):
    route = [
        f'"Edge, one" <sip:a%2Cb@{SERVER};LR;X=Y>;p="1,2"',
        "<sip:two.example.com;lr>",
        "<sips:[::1]:7;lr>",
    ]
    headers = [
        ("Service-Route", route[0]),
        ("Path", "<sip:path;lr>"),
        ("Service-Route", " , ".join(route[1:])),
    ]
    alice = rig.registered(headers, proxy=f"sip:{SERVER}")
    assert alice.account.info().service_route == route
    alice.account.dial("bob")
    assert server.expect("INVITE").values("route") == [f"<sip:{SERVER};lr>", *route]


def test_each_2xx_replaces_or_clears(rig, alice):
    assert learned(alice) == ("registered", ROUTE, True)
    alice.account.register()
    rig.grant([("Service-Route", ROUTE[0])])
    assert learned(alice) == ("registered", ROUTE[:1], False)
    alice.account.register()
    rig.grant([("k", "path, ID-Coexist")])
    assert learned(alice) == ("registered", [], True)


@pytest.mark.parametrize("status", [403, 404, 603])
def test_a_refusal_discards(rig, server, alice, status):
    alice.account.register()
    server.reply(server.expect("REGISTER"), status, COEXIST)
    rig.advance()
    assert learned(alice) == ("failed", [], False)
    alice.account.dial("bob")
    assert "route" not in server.expect("INVITE")


def test_a_challenge_does_not(rig, server, alice):
    alice.account.register()
    server.reply(server.expect("REGISTER"), 401, {"WWW-Authenticate": CHALLENGE.format(1)})
    assert "route" not in server.expect("REGISTER")
    assert learned(alice) == ("registered", ROUTE, True)


def test_silence_keeps_it_until_the_expiry(rig):
    alice = rig.registered(expires=300)
    rig.advance(299.5)
    assert learned(alice) == ("registered", ROUTE, True)
    assert alice.account.info().error.step == "timeout"
    rig.advance(1)
    assert learned(alice) == ("failed", [], False)


def test_unregistering_discards_even_with_no_answer(rig, alice):
    rig.run(alice.account.unregister(), limit=4)
    assert learned(alice) == ("unregistered", [], False)


def test_each_aor_has_its_own(rig, server, alice):
    carol = alice.phone.add_account("sip:carol@example.com")
    rig.grant([("Service-Route", f"<sip:carols@{SERVER};lr>")])
    carol.dial("bob")
    alice.phone.account(AOR).dial("bob")
    routes = {invite.from_.uri.user: invite.values("route") for invite in map(server.expect, ["INVITE"] * 2)}
    assert routes == {"alice": ROUTE, "carol": [f"<sip:carols@{SERVER};lr>"]}


def test_a_dial_waits_for_the_registration(rig, server):
    alice = rig.registering()
    alice.account.dial("bob")
    rig.advance(0.4)
    assert [message.method for message in server.inbox] == ["REGISTER"]
    rig.grant()
    assert server.expect("INVITE").values("route") == ROUTE


def test_cancel_and_a_failures_ack_repeat_their_invites_route(rig, server, alice):
    call = alice.account.dial("bob")
    invite = server.expect("INVITE")
    server.reply(invite, 180)
    alice.account.register()
    rig.grant([("Service-Route", f"<sip:newer@{SERVER};lr>")])
    call.hangup()
    assert server.expect("CANCEL").values("route") == ROUTE
    server.reply(invite, 487)
    assert server.expect("ACK").values("route") == ROUTE


def test_requests_inside_a_dialog_never_use_it(rig, server, alice):
    call, _ = rig.outgoing(alice)
    call.hangup()
    assert "route" not in server.expect("BYE")
    assert not [m for m in server.inbox if m.method == "ACK" and "route" in m]


def test_a_strict_first_hop(rig, server):
    alice = rig.registered([("Service-Route", f"<sip:{SERVER}>, {ROUTE[1]}")])
    alice.account.dial("bob")
    invite = server.expect("INVITE")
    assert (invite.target, invite.values("route")) == (f"sip:{SERVER}", [ROUTE[1], "<sip:bob@example.com>"])


def test_every_kind_of_initial_request_carries_it(rig, server, alice):
    alice.account.send_message("bob", "hello")
    alice.account.watch("bob", "presence")
    alice.account.dial("moved")
    server.reply(server.expect("INVITE"), 302, {"Contact": "<sip:elsewhere@example.net>"})
    _, leg = rig.incoming(alice, body=sdp())
    leg.ask("REFER", {"Refer-To": "<sip:carol@example.org>"})
    sent = [server.expect(method) for method in ("MESSAGE", "SUBSCRIBE", "INVITE", "INVITE")]
    assert [request.uri.user for request in sent] == ["bob", "bob", "elsewhere", "carol"]
    assert [request.values("route") for request in sent] == [ROUTE] * 4
    server.reply(sent[0], 200)
