"""RFC 3261 sections 9.2, 17.2 and 18.2, RFC 3581 and RFC 6026."""

import pytest

from tests.sip.rig import CAPPED, FIRST, SECOND, request_from, times
from twisted_sipua.sip import stack
from twisted_sipua.wire.grammar import ParseError


def statuses(peer):
    peer.network.advance()
    return [(response.status, response.cseq.method) for response in peer.inbox]


def test_a_non_invite_is_handled_once_and_its_last_response_repeated_until_timer_j(rig):
    peer = rig.peer()
    for status in (None, 100, 200, 404):
        if status:
            rig.incoming[0].reply(status)
        rig.receive(peer)
    assert [status for status, _ in statuses(peer)] == [100, 100, 200, 200, 200]
    assert len(rig.incoming) == 1
    rig.lasts_until(rig.stack.server_transactions, 32)


def test_a_non_invite_that_nobody_answers_is_forgotten(rig):
    peer = rig.peer()
    rig.receive(peer)
    rig.lasts_until(rig.stack.server_transactions, 64)
    assert statuses(peer) == []


def test_an_invite_gets_100_and_then_one_tag(rig):
    peer = rig.peer()
    rig.receive(peer, "INVITE")
    rig.incoming[0].reply(180)
    rig.advance(600)
    rig.receive(peer, "INVITE")
    rig.incoming[0].reply(200)
    assert [status for status, _ in statuses(peer)] == [100, 180, 180, 200]
    assert [response.to.tag for response in peer.inbox] == [None, *[rig.incoming[0].local_tag] * 3]


@pytest.mark.parametrize(("transport", "sent"), [("udp", CAPPED), ("tcp", [0])])
def test_timers_g_and_h(rig, transport, sent):
    peer = rig.peer(transport)
    rig.on_request = lambda incoming: incoming.reply(486)
    rig.receive(peer, "INVITE")
    rig.lasts_until(rig.stack.server_transactions, 32)
    assert (times(peer, 486), times(peer, 100)) == (sent, [])


@pytest.mark.parametrize("branch", ["z9hG4bK1", "rfc2543", "z9hG4bK"])
def test_an_ack_ends_the_repeats_and_timer_i_absorbs_stragglers(rig, branch):
    peer = rig.peer()
    rig.on_request = lambda incoming: incoming.reply(486)
    rig.receive(peer, "INVITE", branch=branch)
    rig.advance(1)
    to = peer.expect(486).get("to")
    rig.receive(peer, "ACK", branch=branch, To=to)
    rig.advance(1)
    rig.receive(peer, "ACK", branch=branch, To=to)
    rig.receive(peer, "INVITE", branch=branch)
    rig.lasts_until(rig.stack.server_transactions, 6)
    assert (times(peer, 486), rig.acks, len(rig.incoming)) == ([0, 0.5], [], 1)


def test_an_accepted_invite_absorbs_repeats_and_passes_acks_up_until_timer_l(rig):
    peer = rig.peer()
    rig.on_request = lambda incoming: incoming.reply(200)
    rig.receive(peer, "INVITE")
    rig.advance(1)
    rig.receive(peer, "INVITE")
    rig.incoming[0].reply(500)
    rig.advance(1)
    rig.incoming[0].reply(200)
    rig.receive(peer, "ACK")
    rig.receive(peer, "ACK", branch="z9hG4bK2")
    rig.lasts_until(rig.stack.server_transactions, 32)
    assert (times(peer, 200), times(peer, 500), len(rig.acks), len(rig.incoming)) == ([0, 2], [], 2, 1)


def test_nothing_lingers_over_tcp(rig):
    peer = rig.peer("tcp")
    rig.on_request = lambda incoming: incoming.reply(404)
    for method in ("OPTIONS", "INVITE", "ACK"):
        rig.receive(peer, method)
    assert len(rig.incoming) == 2 and not rig.stack.server_transactions


def test_what_tells_transactions_apart(rig):
    peer = rig.peer()
    rig.receive(peer)
    rig.receive(peer, "INFO")
    rig.receive(rig.peer(ip=SECOND))
    for cseq in ("1 OPTIONS", "2 OPTIONS", "2 OPTIONS"):
        rig.receive(peer, Via=f"SIP/2.0/UDP {FIRST}", CSeq=cseq)
    assert len(rig.incoming) == 5


def test_cancel_gets_200_and_the_invite_487_under_one_tag(rig):
    peer = rig.peer()
    for method in ("INVITE", "CANCEL", "CANCEL"):
        rig.receive(peer, method)
    rig.incoming[0].reply(200)
    assert statuses(peer) == [(100, "INVITE"), (200, "CANCEL"), (487, "INVITE"), (200, "CANCEL")]
    assert {response.to.tag for response in peer.inbox[1:]} == {rig.incoming[0].local_tag}


@pytest.mark.parametrize(("answered", "told"), [(False, 1), (True, 0)])
def test_the_layer_above_hears_of_a_cancel_unless_it_has_answered(rig, answered, told):
    peer, cancels = rig.peer(), []
    rig.receive(peer, "INVITE")
    rig.incoming[0].on_cancel = cancels.append
    rig.incoming[0].reply(200 if answered else 180)
    rig.receive(peer, "CANCEL")
    rig.receive(peer, "CANCEL")
    assert statuses(peer)[2:] == [(200, "CANCEL")] * 2
    assert len(cancels) == told


def test_a_cancel_of_nothing_gets_481(rig):
    peer = rig.peer()
    rig.receive(peer, "INVITE")
    rig.receive(peer, "CANCEL", branch="z9hG4bK2")
    assert statuses(peer) == [(100, "INVITE"), (481, "CANCEL")]


@pytest.mark.parametrize(
    ("sent_by", "port", "added"),
    [
        (f"{FIRST}:7000", 7000, ""),
        (FIRST, 5060, ""),
        ("10.0.0.9:5070", 5070, f";received={FIRST}"),
        ("10.0.0.9:5070;rport", 7000, f"=7000;received={FIRST}"),
        (f"{FIRST};rport", 7000, f"=7000;received={FIRST}"),
        (f"pc.test;maddr={SECOND}", 5060, f";received={FIRST}"),
    ],
)
def test_where_responses_go(rig, sent_by, port, added):
    peers = {number: rig.peer(port=number) for number in (5060, 5070, 7000)}
    rig.on_request = lambda incoming: incoming.reply(200)
    lower = "SIP/2.0/TCP far.test;branch=z9hG4bK0"
    rig.receive(peers[7000], Via=f"SIP/2.0/UDP {sent_by}, {lower}")
    assert peers[port].expect(200).values("via") == [f"SIP/2.0/UDP {sent_by}{added}", lower]


def test_a_response_reconnects_to_the_port_in_via(rig):
    peer = rig.peer("tcp", port=5070)
    rig.receive(peer, "INVITE")
    rig.network.reset_connections()
    rig.incoming[0].reply(180)
    rig.incoming[0].reply(200)
    assert [status for status, _ in statuses(peer)] == [100, 180, 200]
    assert rig.network.log[-1].destination == (FIRST, 5070)


@pytest.mark.parametrize("transport", ["udp", "tcp"])
def test_a_bad_request_is_refused_without_state_and_the_next_is_served(rig, transport):
    peer = rig.peer(transport)
    rig.receive(peer, CSeq="one OPTIONS")
    rig.receive(peer, From=None)
    rig.receive(peer, "ACK", From=None)
    rig.receive(peer, Via=None)
    refusals = [sent.data for sent in rig.network.log if sent.data.startswith(b"SIP/2.0 400 ")]
    assert len(refusals) == 2 and b'Warning: 399 sipua "no From header"' in refusals[1]
    assert not rig.stack.server_transactions
    rig.receive(peer)
    assert len(rig.incoming) == 1


def test_a_fault_above_is_answered_and_costs_no_connection(rig, logged_bugs):
    peer, faults = rig.peer("tcp"), [ParseError("bad Event", 489), KeyError("bug")]

    def fail(_):
        raise faults.pop(0)

    rig.on_request = fail
    rig.receive(peer)
    rig.receive(peer)
    assert statuses(peer) == [(489, "OPTIONS"), (500, "OPTIONS")]
    assert logged_bugs.pop().check(KeyError) and peer.connections


def test_past_the_limit_requests_get_503_without_state(rig, monkeypatch):
    monkeypatch.setattr(stack, "MAX_SERVER_TRANSACTIONS", 2)
    peer = rig.peer()
    rig.on_request = lambda incoming: incoming.reply(200)
    for n in (1, 2, 3, 3, 1):
        rig.receive(peer, branch=f"z9hG4bK{n}")
    assert [status for status, _ in statuses(peer)] == [200, 200, 503, 503, 200]
    assert peer.inbox[2].raw == peer.inbox[3].raw and peer.inbox[2].number("retry-after") == 10
    rig.advance(32)
    peer.send(request_from(peer, branch="z9hG4bK3"))
    assert statuses(peer)[-1] == (200, "OPTIONS")
