"""ICMP errors (RFC 3261 section 18.4) on the in-memory network."""

import errno

import pytest

from tests.sip.rig import FIRST, HERE, SECOND


@pytest.mark.parametrize("method", ["INVITE", "OPTIONS"])
def test_a_closed_port_fails_a_request_at_once(rig, method):
    rig.network.bounces = True
    rig.send(method)
    assert rig.statuses() == [503] and not rig.stack.client_transactions
    assert f"udp:{FIRST}:5060: nothing listens" in str(rig.responses[0].failure)


def test_or_takes_it_to_the_next_server(rig):
    rig.network.bounces, rig.network.names["b.test"] = True, [FIRST, SECOND]
    backup = rig.peer(ip=SECOND)
    rig.send(target="sip:b.test")
    backup.reply(backup.expect("OPTIONS", within=0), 200)
    assert rig.statuses() == [200]


@pytest.mark.parametrize("length", [0, 8, 60, 520])
def test_however_little_is_quoted_only_that_destination_fails(rig, length):
    for target in (FIRST, SECOND, f"{FIRST}:5062"):
        rig.send(target=f"sip:{target}", Call_ID=target)
    rig.network.bounce(rig.network.log[0].data[:length], HERE, (FIRST, 5060), errno.EHOSTUNREACH)
    rig.advance(0.1)
    assert [(response.status, response.call_id) for response in rig.responses] == [(503, FIRST)]


def test_an_error_for_something_else_fails_nothing(rig):
    rig.send()
    sent = rig.network.log[0].data
    for quoted in (b"SIP/2.0 200 OK\r\n" + sent.partition(b"\n")[2], b"\r\n\r\n", b"\0\1", b"BYE sip:"):
        rig.network.bounce(quoted, HERE, (FIRST, 5060))
        rig.advance(0.1)
    rig.network.bounce(sent.replace(b"z9hG4bK", b"z9hG4bKx"), HERE, (FIRST, 5060))
    rig.network.bounce(sent, HERE, (SECOND, 5060))
    rig.advance(0.1)
    assert not rig.responses


@pytest.mark.parametrize("method", ["INVITE", "OPTIONS"])
def test_nor_does_one_for_a_request_that_has_arrived(rig, method):
    peer = rig.peer()
    rig.send(method)
    peer.reply(peer.expect(method), 100)
    rig.advance()
    rig.network.bounce(rig.network.log[0].data, HERE, peer.address)
    assert rig.statuses() == [100]
