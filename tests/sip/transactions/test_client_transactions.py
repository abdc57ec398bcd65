"""RFC 3261 sections 9.1 and 17.1, and RFC 6026."""

import pytest

from tests.sip.rig import CAPPED, DOUBLING, FIRST, HERE, Rig, times
from tests.support.network import Network

OVER_TCP = f"sip:bob@{FIRST};transport=tcp"


@pytest.mark.parametrize(
    ("method", "transport", "sent"),
    [("INVITE", "udp", DOUBLING), ("OPTIONS", "udp", CAPPED), ("INVITE", "tcp", [0]), ("BYE", "tcp", [0])],
)
def test_timers_a_b_e_and_f(rig, method, transport, sent):
    peer = rig.peer(transport)
    rig.send(method, f"sip:bob@{FIRST};transport={transport}")
    peer.expect(method)
    rig.lasts_until(rig.stack.client_transactions, 32)
    assert times(peer, method) == sent
    assert len({message.raw for message in peer.inbox}) == 1
    assert rig.statuses() == [408]
    assert str(rig.responses[0].failure) == f"no answer from {transport}:{FIRST}:5060"


def test_a_provisional_response_slows_a_non_invite_to_t2(rig):
    peer = rig.peer()
    rig.send()
    peer.reply(peer.expect("OPTIONS"), 100)
    rig.lasts_until(rig.stack.client_transactions, 32)
    assert times(peer, "OPTIONS") == [0, 0.5, 4.5, 8.5, 12.5, 16.5, 20.5, 24.5, 28.5]
    assert rig.statuses() == [100, 408]


def test_timer_k_absorbs_repeated_and_late_responses(rig):
    peer = rig.peer()
    rig.send()
    options = peer.expect("OPTIONS")
    for status in (200, 200, 100, 404):
        peer.reply(options, status)
    rig.lasts_until(rig.stack.client_transactions, 5)
    assert rig.statuses() == [200]
    assert times(peer, "OPTIONS") == [0]


def test_a_ringing_invite_is_not_repeated_and_never_times_out(rig):
    peer = rig.peer()
    rig.send("INVITE")
    invite = peer.expect("INVITE")
    peer.reply(invite, 180)
    peer.expect_nothing(600)
    peer.reply(invite, 200)
    assert rig.statuses() == [180, 200]


def test_each_refusal_is_acknowledged_until_timer_d(rig):
    peer = rig.peer()
    rig.send("INVITE", Route="<sip:p.test;lr>", Subject="lunch")
    invite = peer.expect("INVITE")
    busy = peer.reply(invite, 486)
    ack = peer.expect("ACK")
    assert (ack.target, ack.cseq, ack.to.tag) == (invite.target, (1, "ACK"), "peer")
    assert all(ack.lines(key) == invite.lines(key) for key in ("via", "route", "from", "call-id"))
    assert "subject" not in ack
    rig.advance(31)
    peer.reply(invite, 180)
    peer.send(busy)
    rig.lasts_until(rig.stack.client_transactions, 32)
    peer.send(busy)
    assert rig.statuses() == [486]
    assert times(peer, "ACK") == [0, 31]


@pytest.mark.parametrize("transport", ["udp", "tcp"])
def test_every_2xx_is_passed_up_until_timer_m(rig, transport):
    peer = rig.peer(transport)
    rig.send("INVITE", f"sip:bob@{FIRST};transport={transport}")
    invite = peer.expect("INVITE")
    for status, tag in [(200, "one"), (180, "one"), (200, "one"), (486, "two"), (200, "three")]:
        peer.reply(invite, status, to_tag=tag)
    rig.lasts_until(rig.stack.client_transactions, 32)
    peer.reply(invite, 200)
    assert rig.statuses() == [200, 200, 200]
    assert [response.to.tag for response in rig.responses] == ["one", "one", "three"]
    assert times(peer, "ACK") == []


@pytest.mark.parametrize("method", ["INVITE", "OPTIONS"])
def test_nothing_lingers_over_tcp(rig, method):
    peer = rig.peer("tcp")
    rig.send(method, OVER_TCP)
    peer.reply(peer.expect(method), 404)
    rig.lasts_until(rig.stack.client_transactions, 0)


@pytest.mark.parametrize(
    ("name", "change"),
    [
        ("Via", lambda via: [via.replace("z9hG4bK", "z9hG4bKx")]),
        ("Via", lambda via: [via, "SIP/2.0/UDP other.test;branch=z9hG4bK2"]),
        ("CSeq", lambda _: ["1 BYE"]),
    ],
)
def test_a_response_to_something_else_is_dropped(rig, name, change):
    peer = rig.peer()
    rig.send()
    stray = peer.expect("OPTIONS").response(200)
    stray.set(name, *change(stray.get(name.lower())))
    peer.send(stray)
    assert rig.statuses() == []


def test_cancel_waits_for_a_provisional_response_and_is_sent_once(rig):
    peer = rig.peer()
    delivery = rig.send("INVITE", Route="<sip:p.test;lr>")
    invite = peer.expect("INVITE")
    delivery.cancel("SIP;cause=200")
    rig.advance(2)
    peer.reply(invite, 100)
    cancel = peer.expect("CANCEL")
    assert (cancel.target, cancel.cseq, cancel.get("reason")) == (
        invite.target,
        (1, "CANCEL"),
        "SIP;cause=200",
    )
    assert all(cancel.lines(key) == invite.lines(key) for key in ("via", "route", "from", "to", "call-id"))
    delivery.cancel()
    peer.reply(invite, 180)
    peer.reply(invite, 487)
    peer.reply(cancel, 200)
    rig.advance(40)
    assert rig.statuses() == [100, 180, 487]
    assert (times(peer, "CANCEL"), times(peer, "ACK")) == ([2], [2])


@pytest.mark.parametrize("status", [200, 486])
def test_no_cancel_follows_a_final_response(rig, status):
    peer = rig.peer()
    delivery = rig.send("INVITE")
    invite = peer.expect("INVITE")
    delivery.cancel()
    peer.reply(invite, status)
    rig.advance(40)
    assert (rig.statuses(), times(peer, "CANCEL")) == ([status], [])


def ringing(rig, transport="udp"):
    peer = rig.peer(transport)
    delivery = rig.send("INVITE", f"sip:bob@{FIRST};transport={transport}")
    invite = peer.expect("INVITE")
    peer.reply(invite, 180)
    rig.advance()
    return peer, delivery, invite


def test_an_answer_that_crosses_the_cancel_is_passed_up(rig):
    peer, delivery, invite = ringing(rig)
    delivery.cancel()
    peer.reply(invite, 200)
    peer.reply(peer.expect("CANCEL"), 481)
    rig.advance(40)
    assert rig.statuses() == [180, 200]


def test_a_cancelled_invite_ends_without_its_487(rig):
    peer, delivery, _ = ringing(rig)
    delivery.cancel()
    rig.lasts_until(rig.stack.client_transactions, 32)
    assert (rig.statuses(), times(peer, "CANCEL")) == ([180, 408], CAPPED)


def test_cancel_and_ack_reconnect(rig):
    peer, delivery, invite = ringing(rig, "tcp")
    rig.network.reset_connections()
    delivery.cancel()
    peer.reply(peer.expect("CANCEL"), 200)
    rig.advance()
    rig.network.reset_connections()
    peer.send(invite.response(487, to_tag="peer"), HERE)
    peer.expect("ACK")
    assert rig.statuses() == [180, 487]


@pytest.mark.parametrize("seed", range(5))
def test_each_request_is_served_once_through_loss_repeats_and_reordering(seed):
    network = Network(seed)
    network.loss = 0.2
    network.filter = lambda *_: [network.random.uniform(0, 1.5) for _ in range(network.random.randint(1, 3))]
    client, server = Rig(network), Rig(network, FIRST)

    def refuse(incoming):
        incoming.reply(183)
        network.clock.callLater(1, incoming.reply, 404)

    server.on_request = refuse
    calls = [f"{n:02}" for n in range(40)]
    for call in calls:
        client.send("INVITE" if int(call) % 2 else "MESSAGE", Call_ID=call)
    network.advance(100)
    assert sorted(incoming.request.call_id for incoming in server.incoming) == calls
    assert sorted((r.call_id, r.status) for r in client.responses if r.status >= 200) == [
        (c, 404) for c in calls
    ]
    assert network.clock.getDelayedCalls() == []
