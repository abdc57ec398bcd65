"""A whole phone while DNS or a certificate server fails. The rig checks that each call ends exactly once."""

import pytest
from twisted.names import dns

from tests.faults.support import CertificateServer, Dns, send_signed, verifying
from tests.phone.rig import AOR, SERVER, sdp

outages = pytest.mark.parametrize("outage", ["drop", dns.ESERVER], ids=["silent", "failing"])
slow_servers = pytest.mark.parametrize("mood", ["hangs", "drips"])


@pytest.fixture
def handset(rig):
    return rig.handset()


@pytest.fixture
def names(rig, handset):
    made = Dns(rig, handset)
    made.server.srv("_sip._udp.example.com", "edge.example.com", 5060)
    made.server.host("edge.example.com", SERVER)
    made.server.host("elsewhere.test", SERVER)
    yield made
    made.server.socket.close()


def arrives(names, server, method, limit):
    return names.until(lambda: any(getattr(each, "method", "") == method for each in server.unread), limit)


@outages
def test_a_phone_that_starts_without_dns_registers_when_it_returns(rig, server, handset, names, outage):
    names.fail(outage)
    account = handset.phone.add_account(AOR, keepalive=0)
    assert names.until(lambda: account.info().state == "failed", 10)
    assert "no answer from the DNS server" in account.info().error.message
    assert not names.until(lambda: server.inbox, 120)
    assert len(names.server.asked) < 600
    names.fail(None)
    assert arrives(names, server, "REGISTER", 300)
    rig.grant([])
    assert account.info().state == "registered"


@outages
def test_known_names_outlive_an_outage_and_new_ones_fail_clearly(rig, server, handset, names, outage):
    account = handset.phone.add_account(AOR, keepalive=0, expires=200)
    assert arrives(names, server, "REGISTER", 5)
    rig.grant([])
    running, leg = rig.outgoing(handset)
    names.fail(outage)

    assert arrives(names, server, "REGISTER", 200)  # the records' 60 s are over
    rig.grant([])
    assert not [event for event in handset.events("account.changed") if event.account.state == "failed"]
    known, unknown = account.dial("bob"), account.dial("sip:carol@elsewhere.test")
    assert arrives(names, server, "INVITE", 5)
    server.reply(server.expect("INVITE"), 486)
    assert names.until(lambda: known.info().end and unknown.info().end, 15)
    assert (known.info().end.status, unknown.info().end.status) == (486, 503)
    assert "DNS" in unknown.info().end.reason

    assert running.info().state == "active" and leg.ask("BYE").status == 200
    names.fail(None)
    rig.advance(3)
    server.unread.clear()
    again = account.dial("sip:carol@elsewhere.test")
    assert arrives(names, server, "INVITE", 5)
    server.reply(server.expect("INVITE"), 200, {"Contact": f"<sip:carol@{SERVER}>"}, sdp())
    assert rig.run(again.answered()).state == "active"


def test_hanging_up_while_dns_is_silent(rig, server, handset, names):
    names.fail("drop")
    call = handset.phone.add_account(AOR, register=False).dial("bob")
    assert not names.until(lambda: call.info().end, 2)
    call.hangup()
    names.fail(None)
    assert not names.until(lambda: server.inbox, 10)
    assert handset.ends() == [("local", 487)]


@slow_servers
def test_a_call_rings_as_suspect_in_time_and_later_ones_verify(rig, server, tmp_path, mood):
    alice, web = verifying(rig, tmp_path), CertificateServer(rig, mood)
    leg = send_signed(rig, alice)
    server.expect(100, within=0)
    other, _ = rig.incoming(alice)
    assert (other.info().state, web.open) == ("active", 1)

    call = alice.next_call()
    assert rig.network.clock.seconds() == pytest.approx(2, abs=0.1)
    assert call.info().caller_id.trust == "suspect"
    call.answer()
    assert leg.final().status == 200
    leg.ack()
    assert (leg.ask("BYE").status, web.open) == (200, 0)

    web.mood = "answers"
    rig.advance(31)
    send_signed(rig, alice)
    assert alice.next_call().info().caller_id.trust == "verified"


@slow_servers
def test_a_caller_who_gives_up_meanwhile_never_rings(rig, tmp_path, mood):
    alice, web = verifying(rig, tmp_path), CertificateServer(rig, mood)
    leg = send_signed(rig, alice)
    rig.advance(1)
    leg.cancel()
    assert leg.final().status == 487
    rig.advance(5)
    assert not (alice.events("call.incoming") or alice.core.invitations.seen or web.open)


@slow_servers
def test_an_account_that_takes_only_verified_calls_says_why_not(rig, tmp_path, mood):
    alice, _ = verifying(rig, tmp_path, accept="verified"), CertificateServer(rig, mood)
    assert send_signed(rig, alice).final().status == 436


@slow_servers
def test_stopping_meanwhile(rig, tmp_path, mood):
    alice, web = verifying(rig, tmp_path), CertificateServer(rig, mood)
    leg = send_signed(rig, alice)
    rig.run(alice.phone.stop())
    assert leg.final().status == 480
    assert not (alice.events("call.incoming") or web.open)
