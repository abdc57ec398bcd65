"""NATs, keep-alives and lost connections (RFC 3581, RFC 5626)."""

import socket

import pytest

from tests.phone.rig import CHALLENGE, COEXIST, PHONE, SERVER, audio_of, sdp

PUBLIC = ("203.0.113.50", 61000)
OUTBOUND = [("Require", "outbound")]
PING = b"\r\n\r\n"


def reply_seeing(server, request, address, status=200, headers=()):
    request.set("Via", f"{request.get('via')}={address[1]};received={address[0]}")
    server.reply(request, status, headers)
    server.network.advance()


def contacts(request):
    return [((c.uri.host, c.uri.port), c.params["expires"] != "0") for c in request.addresses("contact")]


def stun_answer(request, address):
    value = b"\0\1" + address[1].to_bytes(2) + socket.inet_aton(address[0])
    return b"\1\1\0\x0c" + request[4:20] + b"\0\1\0\x08" + value


@pytest.fixture
def natted(rig, server):
    alice = rig.registering(keepalive=25, expires=36000)
    reply_seeing(server, server.expect("REGISTER"), PUBLIC)
    assert alice.account.info().state == "registering"
    second = server.expect("REGISTER")
    assert contacts(second) == [(PUBLIC, True), ((PHONE, 5060), False)]
    reply_seeing(server, second, PUBLIC, headers=COEXIST)
    return alice


def test_calls_use_the_learned_address(rig, natted):
    _, leg = rig.incoming(natted)
    assert (leg.answer.contact.uri.host, leg.answer.contact.uri.port) == PUBLIC
    assert audio_of(leg.answer).address == PUBLIC[0]


def test_a_server_that_refuses_private_contacts(rig, server):
    alice = rig.registering()
    reply_seeing(server, server.expect("REGISTER"), PUBLIC, 403)
    second = server.expect("REGISTER", within=0.1)
    assert contacts(second) == [(PUBLIC, True)]
    reply_seeing(server, second, PUBLIC)
    assert alice.account.info().state == "registered"


def test_a_new_mapping_is_noticed_and_calls_follow(rig, server, natted):
    rig.incoming(natted)
    reply_seeing(server, server.expect("OPTIONS", within=25), PUBLIC, 407)
    moved = ("203.0.113.51", 62000)
    reply_seeing(server, server.expect("OPTIONS", within=25), moved)
    reply_seeing(server, server.expect("REGISTER", within=1), moved)
    corrected = server.expect("REGISTER")
    assert contacts(corrected) == [(moved, True), (PUBLIC, False)]
    reply_seeing(server, corrected, moved)
    invite = server.expect("INVITE")
    assert (invite.contact.uri.port, audio_of(invite).address) == (moved[1], moved[0])


def test_a_server_that_ignores_options_gets_line_ends(rig, server, natted):
    rig.advance(300)
    assert len({m.call_id for m in server.unread}) == 1 and server.other.count(PING) >= 10


def test_outbound_over_udp_uses_stun(rig, server):
    alice = rig.registering(keepalive=25, expires=36000)
    reply_seeing(server, server.expect("REGISTER"), PUBLIC, headers=[*OUTBOUND, ("Flow-Timer", "10")])
    assert "ob" in rig.incoming(alice)[1].answer.contact.uri.params
    server.unread.clear()
    for address in (PUBLIC, PUBLIC, (PUBLIC[0], 1234)):
        assert rig.network.until(lambda: server.other, 10) and not server.unread
        server.send(stun_answer(server.other.pop(), address))
    server.expect("REGISTER", within=1)


def test_accounts_on_one_flow_share_its_keep_alives(rig, server):
    alice = rig.registered(keepalive=25)
    for user in "abc":
        alice.phone.add_account(f"sip:{user}@example.com")
        rig.grant()
    rig.advance(100)
    assert server.other in ([PING] * 4, [PING] * 5)


@pytest.fixture
def tcp(rig):
    return rig.peer(SERVER, transport="tcp")


def over_tcp(rig, tcp, headers=(), **keys):
    return rig.registered(headers, tcp, proxy=f"sip:{SERVER};transport=tcp", **keys)


def test_a_reset_in_mid_call(rig, tcp):
    alice = over_tcp(rig, tcp)
    call, leg = rig.outgoing(alice, server=tcp)
    assert len(tcp.connections) == 1
    old = tcp.inbox[0].contact.uri.port
    rig.advance(60)
    rig.network.reset_connections()
    again = rig.grant([], tcp, within=1)
    new = tcp.source_of(again)
    assert contacts(again) == [(new, True), ((PHONE, old), False)]
    invite = tcp.expect("INVITE")
    assert invite.contact.uri.port == new[1]
    tcp.reply(invite, 200, body=sdp())
    tcp.send(leg.build("BYE"), new)
    assert rig.run(call.ended()).end.by == "remote"


def test_a_server_that_hangs_up_after_each_answer(rig, tcp):
    over_tcp(rig, tcp)
    for _ in range(12):
        rig.network.reset_connections()
        rig.grant([], tcp, within=61)
    assert rig.network.clock.seconds() > 150


def test_a_server_that_is_gone_and_comes_back(rig, tcp):
    alice = over_tcp(rig, tcp)
    tcp.close()
    rig.advance(20)
    assert (alice.account.info().state, alice.account.info().error.step) == ("registering", "connect")
    rig.grant([], rig.peer(SERVER, transport="tcp"), within=61)
    assert alice.account.info().state == "registered"


@pytest.mark.parametrize("promised", [True, False])
def test_a_missing_pong_counts_only_where_one_was_promised(rig, tcp, promised):
    over_tcp(rig, tcp, OUTBOUND if promised else [], keepalive=25)
    rig.advance(40)
    assert PING in tcp.other and bool(tcp.unread) == promised


@pytest.mark.parametrize("status", [400, 403, 500])
def test_a_server_that_takes_one_contact_at_a_time(rig, server, status):
    alice = rig.registering(outbound=False)
    reply_seeing(server, server.expect("REGISTER"), PUBLIC)
    reply_seeing(server, server.expect("REGISTER"), PUBLIC, status)
    third = server.expect("REGISTER", within=0.1)
    assert contacts(third) == [(PUBLIC, True)]
    reply_seeing(server, third, PUBLIC)
    assert [event.account.state for event in alice.log] == ["registering", "registered"]


@pytest.mark.parametrize(
    ("ip", "port", "expected"),
    [(SERVER, 5070, PUBLIC), ("203.0.113.9", 5060, PUBLIC), ("192.168.1.9", 5060, (PHONE, 5060))],
)
def test_the_learned_address_serves_every_peer_beyond_the_nat(rig, natted, ip, port, expected):
    _, leg = rig.incoming(natted, peer=rig.peer(ip, port=port))
    assert (leg.answer.contact.uri.host, leg.answer.contact.uri.port) == expected
    assert audio_of(leg.answer).address == expected[0]


def test_an_ipv6_source_is_noted_without_brackets(rig):
    ann, peer = rig.handset("fd00::2"), rig.peer("fd00::1")
    ann.phone.start()
    peer.send(
        """
        OPTIONS sip:[fd00::2] SIP/2.0
        Via: SIP/2.0/UDP [fd00::9];branch=z9hG4bK1;rport
        From: <sip:box@[fd00::9]>;tag=1
        To: <sip:[fd00::2]>
        Call-ID: 1
        CSeq: 1 OPTIONS
        """,
        ann.address,
    )
    assert peer.expect(200).via.params["received"] == "fd00::1"


@pytest.mark.parametrize("addresses", [["203.0.113.99"], []])
def test_calls_go_to_the_server_that_has_our_registration_whatever_dns_says_now(rig, server, addresses):
    alice = rig.registered([])
    rig.network.names["example.com"] = addresses
    alice.account.dial("bob")
    server.reply(server.expect("INVITE", within=0), 407, {"Proxy-Authenticate": CHALLENGE.format(1)})
    assert "proxy-authorization" in server.expect("INVITE", within=0)


def test_a_refresh_follows_dns(rig, alice):
    rig.network.names["example.com"] = ["203.0.113.99"]
    alice.account.register()
    rig.grant([], rig.peer("203.0.113.99"), within=1)
