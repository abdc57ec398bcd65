import socket
from pathlib import Path

import pytest
from pytest_twisted import ensureDeferred
from twisted.internet import reactor

from tests.sandbox.agent import Agent, arrival
from twisted_sipua.sandbox import Sandbox
from twisted_sipua.wire.uri import Uri


@pytest.mark.parametrize(
    ("name", "switches", "complaint"),
    [
        ("example.com", {}, "end it with .test"),
        ("a b.test", {}, "not a domain name"),
        ("Taken.test", {}, "already has"),
        ("new.test", {"b2bua": "somewhere"}, "b2bua: 'somewhere' is not one of None, 'before_egress'"),
        ("new.test", {"signature": "pgp"}, "signature: "),
        ("new.test", {"legacy": True, "require_service_route": True}, "gives no Service-Route"),
    ],
)
def test_a_bad_domain_is_refused(sandbox, name, switches, complaint):
    sandbox.add_domain("taken.test")
    with pytest.raises(ValueError, match=complaint):
        sandbox.add_domain(name, **switches)
    assert sandbox.add_domain("new.test").name == "new.test"


def test_other_bad_values_are_refused(sandbox, tmp_path):
    domain = sandbox.add_domain("atlanta.test")
    assert domain.account("alice", aliases=["sales"]) == domain.account("alice")
    for complaint, attempt in {
        "not a user name": lambda: domain.account("alice@atlanta.test"),
        "belongs to 'alice'": lambda: domain.account("sales"),
        "transport: 'tls'": lambda: domain.account("bob", transport="tls"),
        "with an IP address": lambda: sandbox.add_peer("peer.test", "sip:peer.test"),
        "cannot be read": lambda: sandbox.add_peer("peer.test", "sip:127.0.0.1:9", ca_file=tmp_path / "none"),
        "not one IP address": lambda: Sandbox(reactor, host="0.0.0.0"),
    }.items():
        with pytest.raises(ValueError, match=complaint):
            attempt()


def test_domains_share_the_one_loopback_address_of_a_system_that_has_no_more(sandbox, monkeypatch):
    class OneAddress(socket.socket):
        def bind(self, address):
            if address[0] != "127.0.0.1":
                raise OSError("Can't assign requested address")
            super().bind(address)

    monkeypatch.setattr(socket, "socket", OneAddress)
    assert Uri.parse(sandbox.add_domain("atlanta.test").proxy).host == "127.0.0.1"


@ensureDeferred
async def test_on_one_address_a_stranger_is_still_not_the_edge_proxy(join, make_agent):
    async with Sandbox(reactor, host="127.0.0.1") as sandbox:
        domain = sandbox.add_domain("atlanta.test")
        stranger = make_agent(aor="sip:president@atlanta.test", proxy=domain.ingress)
        request = await arrival(stranger, await join(domain, "bob"), P_Asserted_Identity=f"<{stranger.aor}>")
        assert "p-asserted-identity" not in request


@ensureDeferred
async def test_a_peer_is_believed_only_with_its_root(sandbox, join):
    async with Sandbox(reactor) as other:
        atlanta, biloxi = other.add_domain("atlanta.test"), sandbox.add_domain("biloxi.test")
        other.add_peer("biloxi.test", biloxi.ingress + ";transport=tcp")
        alice, bob = await join(atlanta, "alice"), await join(biloxi, "bob")
        assert "p-asserted-identity" not in await arrival(alice, bob)
        sandbox.add_peer("atlanta.test", atlanta.ingress, ca_file=other.identity["ca_file"])
        assert (await arrival(alice, bob)).get("p-asserted-identity") == f"<{alice.aor}>"


@ensureDeferred
async def test_stopping_in_mid_call_leaves_nothing_behind():
    def activity():
        return {*reactor.getDelayedCalls(), *reactor.getReaders(), *reactor.getWriters()}

    before = activity()
    sandbox = Sandbox(reactor)
    alice = Agent(**sandbox.add_domain("atlanta.test").account("alice", transport="tcp"))
    bob = Agent(**sandbox.add_domain("biloxi.test").account("bob"))
    await bob.register()
    alice.send("INVITE", bob.aor)
    await bob.receive()
    for closing in (sandbox.stop, sandbox.stop, alice.stack.close, bob.stack.close):
        await closing()
    assert activity() <= before
    assert not Path(sandbox.identity["ca_file"]).exists()
    with pytest.raises(RuntimeError, match="has stopped"):
        sandbox.add_domain("late.test")
