"""What is meant for TLS never travels in the clear. The handshake is left out: tests/sip has real ones."""

from types import SimpleNamespace

import pytest

from tests.phone.rig import AOR, SERVER, Leg, sdp
from twisted_sipua.sip.transport import transports
from twisted_sipua.sip.transport.connection import Connection

CONTACT = {"Contact": f"<sip:bob@{SERVER}>"}


@pytest.fixture
def tls(rig, monkeypatch):
    connection_made = Connection.connectionMade

    def shake_hands_at_once(connection):
        connection_made(connection)
        if connection.hop.transport == "tls":
            connection.handshakeCompleted()

    no_checks = SimpleNamespace(client=lambda hop: None)
    monkeypatch.setattr(transports, "_with_tls", lambda check, is_client, factory, reactor: factory)
    monkeypatch.setattr(transports.Transports, "use_tls", lambda *_: no_checks)
    monkeypatch.setattr(Connection, "connectionMade", shake_hands_at_once)
    return rig.peer(SERVER, port=5061, transport="tls")


def over_tls(rig, tls, headers=()):
    return rig.registered(headers, tls, registrar="sip:example.com;transport=tls")


@pytest.mark.parametrize("hop", [f"<sip:{SERVER};lr>", f"<sip:{SERVER}:5060;lr>"])
def test_a_service_route_that_does_not_mention_tls(rig, server, tls, hop):
    over_tls(rig, tls, [("Service-Route", hop)]).account.dial("bob")
    rig.advance(1)
    assert not server.inbox
    assert tls.expect("INVITE").values("route") == [hop]


@pytest.mark.parametrize("way", ["redirect", "transfer"])
def test_a_redirect_or_a_transfer_that_does_not(rig, server, tls, way):
    alice, target = over_tls(rig, tls), f"sip:carol@{SERVER}:5060"
    if way == "redirect":
        alice.account.dial("bob")
        tls.reply(tls.expect("INVITE"), 302, {"Contact": f"<{target}>"})
    else:
        _, leg = rig.outgoing(alice, server=tls)
        tls.send(leg.build("REFER", {"Refer-To": f"<{target}>"}))
    rig.advance(1)
    assert not server.inbox
    assert tls.expect("INVITE").target == target


def test_dialogs_do_not_follow_a_registration_that_falls_back_to_udp(rig, server, tls):
    rig.network.services["_sips._tcp.example.com"] = [("example.com", 5061)]
    alice = rig.handset()
    account = alice.phone.add_account(AOR, keepalive=0)
    rig.grant([], tls)
    rig.outgoing(alice, server=tls)
    account.watch("bob", "presence")
    request = tls.expect("SUBSCRIBE")
    tls.reply(request, 200, CONTACT)
    tls.send(Leg.answering(tls, alice, request).build("NOTIFY", {"Event": "presence", **CONTACT}))
    rig.advance(1)
    rig.network.services["_sip._udp.example.com"] = [("example.com", 5060)]
    tls.close()
    rig.grant([], within=61)
    rig.advance(5)
    assert not [request for request in server.inbox if request.to.tag]


def test_a_call_follows_to_a_new_tls_connection(rig, tls):
    rig.outgoing(over_tls(rig, tls), server=tls)
    rig.network.reset_connections()
    rig.grant([], tls)
    tls.reply(tls.expect("INVITE"), 200, body=sdp())
    tls.expect("ACK")


def test_a_sips_call_is_not_transferred_into_the_clear(rig, server, tls):
    alice = rig.registered([])
    _, leg = rig.outgoing(alice, to=f"sips:bob@{SERVER}", server=tls)
    tls.send(leg.build("REFER", {"Refer-To": f"<sip:carol@{SERVER}>"}))
    assert tls.expect("INVITE").uri.user == "carol" and not server.unread
