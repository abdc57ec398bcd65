"""Who gets a digest, which lets its reader guess at the password, and who can make us use it."""

import pytest

from tests.phone.rig import CHALLENGE, SERVER, STRANGER, Leg, sdp

ASK = {"WWW-Authenticate": CHALLENGE.format(1)}


def is_answered(peer, method):
    peer.reply(peer.expect(method), 401, ASK)
    peer.network.advance(0.1)
    return any("authorization" in message for message in peer.unread)


def send(account, method, to):
    if method == "INVITE":
        account.dial(to)
    elif method == "MESSAGE":
        account.send_message(to, "hello").addErrback(lambda _: None)
    else:
        account.watch(to, "presence")


@pytest.mark.parametrize("method", ["INVITE", "MESSAGE", "SUBSCRIBE"])
@pytest.mark.parametrize("to", [f"sip:bob@{STRANGER}", f"sip:bob@example.com;maddr={STRANGER}"])
@pytest.mark.parametrize("trusted_hops", [[], [STRANGER]])
def test_replying_to_a_stranger_does_not_give_it_the_providers_password(rig, method, to, trusted_hops):
    alice, stranger = rig.registered([], trusted_hops=trusted_hops), rig.peer()
    send(alice.account, method, to)
    assert is_answered(stranger, method) == bool(trusted_hops)


def test_our_own_server_is_answered_whatever_dns_says_by_then(rig, server):
    alice = rig.registered([])
    rig.network.names["example.com"] = [STRANGER]
    second = rig.peer()
    alice.account.dial("bob")
    rig.network.names["example.com"] = [SERVER]
    assert is_answered(second, "INVITE") or "authorization" in server.expect("INVITE")


def test_an_account_without_a_server_answers_whoever_it_calls(rig, server):
    ann = rig.direct("ann", "192.0.2.21", password="secret")
    call = ann.account.dial(f"sip:bob@{SERVER}")
    assert is_answered(server, "INVITE")
    server.reply(server.expect("INVITE"), 200, body=sdp())
    rig.run(call.answered())
    call.hangup()
    assert is_answered(server, "BYE")


def test_a_callees_contact_cannot_draw_it_out(rig, server, alice):
    stranger, call = rig.peer(), alice.account.dial("bob")
    server.reply(server.expect("INVITE"), 200, {"Contact": f"<sip:bob@{STRANGER}>"}, sdp())
    rig.run(call.answered())
    call.hangup()
    assert not is_answered(stranger, "BYE")


def test_nor_can_a_notifiers(rig, server, alice):
    stranger = rig.peer()
    alice.account.watch("bob", "presence")
    server.reply(server.expect("SUBSCRIBE"), 200, {"Contact": f"<sip:bob@{STRANGER}>"})
    rig.advance()
    alice.account.unwatch("bob", "presence")
    assert not is_answered(stranger, "SUBSCRIBE")


@pytest.mark.parametrize("make", ["incoming", "outgoing"])
def test_a_stranger_cannot_transfer_us_at_our_cost(rig, server, make):
    alice, stranger = rig.registered([]), rig.peer()
    where = {"peer": stranger} if make == "incoming" else {"server": stranger, "to": f"sip:{STRANGER}"}
    call, leg = getattr(rig, make)(alice, **where)
    assert leg.ask("REFER", {"Refer-To": "<sip:+19005550100@example.com>"}).status == 403
    assert list(alice.phone.calls.values()) == [call]


def test_a_party_that_our_server_put_through_may_transfer_us_directly(rig, alice):
    _, leg = rig.incoming(alice)
    direct = Leg(rig.peer(), alice, leg.call_id, leg.local, leg.remote, leg.target)
    direct.cseq = leg.cseq
    assert direct.ask("REFER", {"Refer-To": "<sip:carol@example.com>"}).status == 202


@pytest.mark.parametrize("by_our_server", [True, False])
def test_a_stranger_cannot_redirect_us_at_our_cost(rig, server, by_our_server):
    alice, first = rig.registered([]), server if by_our_server else rig.peer()
    alice.account.dial(f"sip:bob@{first.ip}")
    first.reply(first.expect("INVITE"), 302, {"Contact": "<sip:+19005550100@example.com>"})
    assert is_answered(server, "INVITE") == by_our_server
