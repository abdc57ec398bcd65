"""Failover (RFC 3263 section 4.3) and the choice of transport (RFC 3261 section 18.1.1)."""

import pytest
from twisted.internet.defer import Deferred

from tests.sip.rig import CAPPED, FIRST, SECOND, times
from twisted_sipua.sip.delivery import Path
from twisted_sipua.wire.uri import Uri

DOMAIN = "sip:bob@b.test"
OVER_TCP = f"sip:bob@{FIRST};transport=tcp"
LARGE = "x" * 1300


def two_servers(rig, first="udp", second="udp"):
    rig.network.names |= {"one.test": [FIRST], "two.test": [SECOND]}
    for transport, name in ((first, "one.test"), (second, "two.test")):
        rig.network.services.setdefault(f"_sip._{transport}.b.test", []).append((name, 5060))
    return rig.peer(first), rig.peer(second, SECOND)


@pytest.mark.parametrize("method", ["INVITE", "REGISTER"])
def test_a_silent_server_is_left_after_five_seconds_and_avoided_for_a_minute(rig, method):
    first, second = two_servers(rig)

    async def prepare(request, flow):
        request.add("Subject", flow.hop.host)

    rig.send(method, DOMAIN, prepare=prepare)
    again = second.expect(method)
    second.reply(again, 200)
    rig.advance(40)
    assert (times(first, method), times(second, method)) == ([0, 0.5, 1.5, 3.5], [5])
    assert again.via.branch != first.inbox[0].via.branch
    assert (again.lines("subject"), len(again.lines("via")), rig.statuses()) == ([SECOND], 1, [200])
    for server in (second, first):
        rig.send("INFO", DOMAIN)
        server.reply(server.expect("INFO", within=0), 200)
        rig.advance(21)


def test_a_server_that_says_100_is_waited_for(rig):
    first, second = two_servers(rig)
    rig.send("INVITE", DOMAIN)
    first.reply(first.expect("INVITE"), 100)
    second.expect_nothing(100)


@pytest.mark.parametrize(("status", "tried"), [(503, True), (500, False), (408, False), (486, False)])
def test_only_503_moves_on(rig, status, tried):
    first, second = two_servers(rig)
    rig.send("INVITE", DOMAIN)
    first.reply(first.expect("INVITE"), status)
    first.expect("ACK")
    assert (rig.statuses(), times(second, "INVITE")) == (([], [0]) if tried else ([status], []))


def test_retry_after_says_how_long_a_server_is_avoided(rig):
    first, second = two_servers(rig)
    rig.send("OPTIONS", DOMAIN)
    first.reply(first.expect("OPTIONS"), 503, {"Retry-After": "300"})
    second.reply(second.expect("OPTIONS"), 200)
    for server, wait in ((second, 299), (first, 2)):
        rig.advance(wait)
        rig.send("INFO", DOMAIN)
        server.reply(server.expect("INFO", within=0), 200)


def test_a_server_that_answers_is_no_longer_avoided(rig):
    first, second = two_servers(rig)
    for last in (503, 200):
        rig.send("OPTIONS", DOMAIN)
        first.reply(first.expect("OPTIONS"), 503)
        second.reply(second.expect("OPTIONS"), last)
        rig.advance()
    rig.send("INFO", DOMAIN)
    second.expect("INFO", within=0)
    assert rig.statuses() == [503, 200]


@pytest.mark.parametrize(("fault", "moment"), [("refuses", 0), ("hangs", 8), ("closes", 0)])
def test_a_transport_error_moves_on(rig, fault, moment):
    first, second = two_servers(rig, "tcp", "tcp")
    rig.network.host(FIRST).drops_connections = fault == "hangs"
    rig.send("OPTIONS", DOMAIN)
    if fault == "closes":
        first.expect("OPTIONS")
    first.close()
    second.reply(second.expect("OPTIONS"), 200)
    assert (times(second, "OPTIONS"), rig.statuses()) == ([moment], [200])


def test_an_unreachable_backup_does_not_cut_the_first_server_short(rig):
    first, second = two_servers(rig, "udp", "tcp")
    second.close()
    rig.send("OPTIONS", DOMAIN)
    rig.advance(40)
    assert (times(first, "OPTIONS"), rig.statuses()) == (CAPPED, [408])


def test_an_unreachable_backup_does_not_hide_the_first_servers_refusal(rig):
    first, second = two_servers(rig, "udp", "tcp")
    second.close()
    rig.send("OPTIONS", DOMAIN)
    first.reply(first.expect("OPTIONS"), 503, {"Retry-After": "7"})
    assert rig.statuses() == [503] and rig.responses[0].number("retry-after") == 7


@pytest.mark.parametrize(("status", "sent_on"), [(200, 0), (503, 1)])
def test_an_answer_while_the_backup_is_being_connected(rig, status, sent_on):
    first, second = two_servers(rig, "udp", "tcp")
    rig.network.delay, rig.network.filter = 1, lambda *_: [0]
    rig.send("OPTIONS", DOMAIN)
    rig.advance(6)
    first.reply(first.expect("OPTIONS"), status)
    rig.advance(10)
    assert (len(second.inbox), rig.statuses()) == (sent_on, [] if sent_on else [200])


def test_a_server_that_was_only_slow_is_cancelled_and_its_answer_is_one_more_fork(rig):
    first, second = two_servers(rig)
    rig.send("INVITE", DOMAIN)
    second.reply(second.expect("INVITE"), 180)
    invite = first.expect("INVITE")
    first.reply(invite, 183)
    first.expect("CANCEL")
    first.reply(invite, 200)
    assert rig.statuses() == [180, 200]


def test_cancelling_ends_failover(rig):
    _, second = two_servers(rig)
    rig.send("INVITE", DOMAIN).cancel()
    second.expect_nothing(40)
    assert rig.statuses() == [408]


def test_what_was_never_sent_ends_with_487_at_once(rig):
    peer, prepared = rig.peer(), Deferred()
    rig.send("INVITE", prepare=lambda *_: prepared).cancel()
    assert rig.statuses() == [487]
    prepared.callback(None)
    peer.expect_nothing(40)
    assert rig.statuses() == [487]


@pytest.mark.parametrize(
    ("target", "step", "words"),
    [
        (DOMAIN, "dns", "no address for 'b.test'"),
        ("tel:+15550100", "dns", "only through a proxy"),
        (OVER_TCP, "connect", f"tcp:{FIRST}:5060: the connection was refused"),
        (f"sip:{SECOND};transport=tcp", "connect", "no answer"),
    ],
)
def test_a_failure_says_why(rig, target, step, words):
    rig.peer()
    rig.send("OPTIONS", target)
    rig.advance(8)
    assert rig.statuses() == [503]
    assert rig.responses[0].failure.step == step and words in str(rig.responses[0].failure)


def test_a_bug_while_preparing_still_ends_the_request(rig, logged_bugs):
    rig.send(prepare=lambda *_: 1 / 0)
    assert rig.statuses() == [500] and logged_bugs.pop().check(ZeroDivisionError)


def test_closing_ends_every_request(rig):
    two_servers(rig)
    rig.send("INVITE", DOMAIN)
    rig.send("OPTIONS", "sip:192.0.2.99;transport=tcp")
    rig.network.run(rig.stack.close())
    rig.send()
    assert rig.statuses() == [503] * 3


def test_tcp_carries_what_is_over_1300_bytes(rig):
    udp, tcp = rig.peer(), rig.peer("tcp")
    rig.send(Subject="x")
    room = 1301 - len(udp.expect("OPTIONS").raw)
    rig.send("OPTIONS", Subject="x" * room)
    assert len(udp.expect("OPTIONS").raw) == 1300
    delivery = rig.send("OPTIONS", Subject="x" * (room + 1))
    large = tcp.expect("OPTIONS")
    tcp.reply(large, 200)
    assert (large.via.transport, large.via.port, delivery.flow.hop.transport) == ("TCP", 5060, "udp")
    assert rig.statuses() == [200]


@pytest.mark.parametrize(("fault", "moment"), [("refuses", 0), ("hangs", 1), ("closes", 0)])
def test_a_large_request_falls_back_to_udp_and_the_next_does_not_try_tcp(rig, fault, moment):
    udp, tcp = rig.peer(), rig.peer("tcp")
    rig.network.host(FIRST).drops_connections = fault == "hangs"
    rig.send("INVITE", Subject=LARGE)
    if fault == "closes":
        tcp.expect("INVITE")
    tcp.close()
    invite = udp.expect("INVITE")
    udp.reply(invite, 200)
    assert (udp.time_of(invite), invite.via.transport, rig.statuses()) == (moment, "UDP", [200])
    rig.advance(100)
    rig.peer("tcp")
    rig.send("MESSAGE", Subject=LARGE)
    udp.expect("MESSAGE", within=0)


def test_too_large_for_any_datagram(rig):
    rig.peer()
    rig.send(Subject="x" * 66000)
    assert rig.statuses() == [503] and "too large for UDP" in str(rig.responses[0].failure)


def served_over_tcp(rig):
    peer = rig.peer("tcp")
    rig.send("OPTIONS", OVER_TCP)
    peer.reply(peer.expect("OPTIONS"), 200)
    rig.advance()
    rig.send("INFO", OVER_TCP)
    assert peer.source_of(peer.expect("INFO")) == peer.source_of(peer.inbox[0])
    return peer


@pytest.mark.parametrize("outcome", [200, 503])
def test_an_old_connection_that_is_reset_is_replaced_once(rig, outcome):
    peer = served_over_tcp(rig)
    rig.network.reset_connections()
    again = peer.expect("INFO")
    peer.reply(again, 200) if outcome == 200 else rig.network.reset_connections()
    peer.expect_nothing(40)
    assert rig.statuses() == [200, outcome]


@pytest.mark.parametrize("alive", [False, True])
def test_a_time_out_drops_a_connection_only_if_it_was_wholly_silent(rig, alive):
    peer = served_over_tcp(rig)
    if alive:
        peer.send(b"\r\n")
    rig.advance(32)
    assert (rig.statuses(), bool(peer.connections)) == ([200, 408], alive)


@pytest.mark.parametrize(
    ("target", "next_hop", "secure"),
    [
        (f"sips:bob@{FIRST}:5060", f"sips:{FIRST}:5060;transport=udp", False),
        ("sips:bob@b.test", f"sip:{FIRST}:5060;transport=tcp", False),
        (DOMAIN, f"sip:{FIRST}:5060", True),
    ],
)
def test_what_must_be_secure_never_takes_a_plain_flow(rig, target, next_hop, secure):
    peer = rig.peer()
    rig.receive(peer)
    rig.send("INVITE", target, Path(Uri.parse(next_hop), rig.incoming[0].flow, insist=True, secure=secure))
    peer.expect_nothing(40)
    assert rig.statuses() == [503] and f"tls:{FIRST}:5060" in str(rig.responses[0].failure)
