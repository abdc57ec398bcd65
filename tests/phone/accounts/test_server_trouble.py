"""Registrations while the server is overloaded, restarting, or cutting connections, and at a stop."""

import pytest
from twisted.logger import capturedLogs, formatEvent

from tests.phone.rig import AOR, CHALLENGE, ROUTE, SERVER
from tests.support.network import Peer
from twisted_sipua.daemon.activity_log import ActivityLog
from twisted_sipua.phone import shutdown

BACKUP = "192.0.2.2"


class Registrar(Peer):
    """Challenges and then grants each REGISTER, and keeps the set of users that are bound."""

    def __init__(self, rig, ip=BACKUP, transport="udp"):
        super().__init__(rig.network, ip, 5060, transport)
        self.users, self.is_alive, self.seconds = set(), True, 0

    def received(self, request, source):
        if self.is_alive:
            self.network.clock.callLater(self.seconds, self._answer, request, source)

    def _answer(self, request, source):
        response = request.response(200 if "authorization" in request else 401, to_tag="t")
        if response.status == 401:
            response.add("WWW-Authenticate", CHALLENGE.format("n"))
        elif request.get("expires") == "0":
            self.users.discard(request.to.uri.user)
        else:
            self.users.add(request.to.uri.user)
        self.send(response, source)

    def fill(self, handset, count):
        for number in range(count):
            aor = f"sip:{number}@{self.ip};transport={self.transport}"
            handset.phone.add_account(aor, password="secret", keepalive=0)

    def filled(self, handset, count):
        self.fill(handset, count)
        assert self.network.until(lambda: len(self.users) == count)
        self.network.advance(0.1)
        return self


@pytest.fixture
def said():
    with capturedLogs() as events:
        yield lambda: [formatEvent(event) for event in events if event["log_namespace"] == "sipua"]


def refresh_gets(rig, handset, status, headers=(), server=None):
    handset.account.register()
    server = server or rig.server
    server.reply(server.expect("REGISTER"), status, headers)
    rig.advance()
    return handset.account.info()


@pytest.mark.parametrize("status", [408, 480, 500, 502, 503, 504])
def test_trouble_at_a_refresh_keeps_the_binding_and_its_route(rig, server, status):
    alice = rig.registered()
    info = refresh_gets(rig, alice, status, {"Service-Route": "<sip:other.test;lr>"})
    assert (info.state, info.service_route, info.id_coexist) == ("registered", ROUTE, True)
    assert info.error.status == status and "could not renew" in info.error.message
    alice.account.dial("bob")
    assert server.expect("INVITE").values("route") == ROUTE
    rig.grant(within=3)
    assert alice.account.info().error is None


def test_a_refusal_after_trouble_discards(rig):
    alice = rig.registered()
    refresh_gets(rig, alice, 503)
    info = refresh_gets(rig, alice, 403)
    assert (info.state, info.service_route) == ("failed", [])


def test_a_retry_after_beyond_the_bindings_life_is_obeyed_and_the_binding_expires(rig, server):
    alice = rig.registered(expires=100)
    assert 300 <= refresh_gets(rig, alice, 503, {"Retry-After": "300"}).error.retry_in <= 330
    server.expect_nothing(99)
    assert alice.account.info().service_route == ROUTE
    server.expect_nothing(2)
    info = alice.account.info()
    assert (info.state, info.service_route, info.error.status) == ("failed", [], 503)
    assert 200 <= info.error.retry_in <= 230
    server.expect_nothing(198)
    rig.grant()


def test_a_backups_trouble_leaves_calls_with_the_server_that_has_the_binding(rig, server):
    rig.network.names["example.com"] = [SERVER, BACKUP]
    alice, backup = rig.registered([]), rig.peer(BACKUP)
    refresh_gets(rig, alice, 503, {"Retry-After": "20"})
    backup.reply(backup.expect("REGISTER"), 500, {"Retry-After": "100"})
    rig.advance(21)
    alice.account.dial("bob")
    server.expect("INVITE", within=1)


@pytest.mark.parametrize("seconds", [0.1, 5, 30, 100])
def test_a_server_that_restarts_is_found_again_within_4_s(rig, server, seconds):
    rig.network.bounces = True
    alice = rig.registered()
    server.close()
    alice.account.register()
    rig.advance(seconds)
    info = alice.account.info()
    assert (info.state, info.error.step, info.service_route) == ("registered", "connect", ROUTE)
    rig.grant(server=rig.peer(SERVER), within=4)
    assert alice.account.info().error is None


def test_a_server_that_stays_away_is_asked_less_often(rig, server):
    rig.network.bounces = True
    server.close()
    alice = rig.registering()
    rig.advance(400)
    assert alice.account.info().error.retry_in >= 30


def test_a_call_outlives_icmp_errors(rig, server):
    rig.network.bounces = True
    call, _ = rig.incoming(rig.registered(keepalive=5))
    for sent in [sent for sent in rig.network.log if sent.source[0] != SERVER]:
        for quoted in (sent.data[:520], b""):
            rig.network.bounce(quoted, sent.source, sent.destination)
    server.close()
    call.hold().addErrback(lambda _: None)
    rig.advance(60)
    assert call.info().state == "active"


def test_a_connections_loss_and_return_are_logged_once_for_all_accounts(rig, said):
    registrar = Registrar(rig, transport="tcp").filled(rig.handset(), 20)
    rig.advance(20)
    registrar.close()
    rig.advance(10)
    assert said() == [f"Lost the connection to tcp:{BACKUP}:5060, which 20 accounts used: it was closed"]
    registrar = Registrar(rig, transport="tcp")
    assert rig.network.until(lambda: len(registrar.users) == 20)
    rig.run(rig.handsets[0].phone.stop())
    [_, back] = said()
    assert back.startswith(f"The connection to tcp:{BACKUP}:5060 is back after 1")


@pytest.fixture
def few_at_a_time(monkeypatch):
    monkeypatch.setattr(shutdown, "_LEAVING_ONE_SERVER", 4)


def test_a_stop_goes_on_while_the_registrar_confirms(rig, said, few_at_a_time):
    handset = rig.handset()
    registrar = Registrar(rig).filled(handset, 100)
    registrar.seconds, began = 0.2, rig.network.clock.seconds()
    rig.run(handset.phone.stop(), limit=11)
    assert not registrar.users and not said() and rig.network.clock.seconds() - began > 9


def test_a_pause_of_our_own_is_not_blamed_on_it(rig, few_at_a_time):
    handset = rig.handset()
    registrar, clock = Registrar(rig).filled(handset, 100), rig.network.clock
    registrar.seconds, stopped = 0.2, handset.phone.stop()
    rig.advance(4.1)
    clock.rightNow += 2.5
    rig.run(stopped)
    assert not registrar.users


def test_but_not_for_ever(rig, said, few_at_a_time):
    handset = rig.handset()
    registrar = Registrar(rig).filled(handset, 200)
    registrar.seconds = 0.7
    rig.run(handset.phone.stop(), limit=60)
    assert registrar.users and said()[0].startswith(f"Could not unregister {len(registrar.users)} of 200 ")


@pytest.mark.parametrize("bounces", [False, True])
def test_a_dead_registrar_delays_neither_the_stop_nor_anothers_accounts(rig, said, few_at_a_time, bounces):
    handset, rig.network.bounces = rig.handset(), bounces
    dead, alive = Registrar(rig).filled(handset, 30), Registrar(rig, "192.0.2.3").filled(handset, 20)
    handset.phone.add_account(AOR, register=False)
    dead.close()
    rig.run(handset.phone.stop(), limit=4)
    assert not alive.users
    assert said() == ["Could not unregister 30 of 50 accounts; the registrar will let them expire"]


def test_a_stop_while_accounts_are_still_registering_leaves_none_bound(rig, said):
    handset, registrar = rig.handset(), Registrar(rig)
    registrar.seconds = 0.02
    registrar.fill(handset, 300)
    rig.advance(0.2)
    assert 0 < len(registrar.users) < 300
    rig.run(handset.phone.stop(), limit=4)
    rig.advance(1)
    assert not registrar.users and not said()


@pytest.mark.parametrize(
    ("ip", "accept", "warnings"),
    [("192.0.2.9", "anyone", 5), ("192.0.2.9", "proxy", 0), ("10.0.0.9", "anyone", 0)],
)
def test_the_log_warns_of_a_few_accounts_that_scanners_can_ring(rig, said, ip, accept, warnings):
    handset, _ = rig.handset(ip), Registrar(rig)
    activity = ActivityLog(handset.core.reactor, handset.phone)
    for number in range(8):
        handset.phone.add_account(f"sip:{number}@{BACKUP}", password="secret", accept=accept, expires=10)
        rig.advance(20)
    activity.close()
    found = [line for line in said() if "--accept proxy" in line]
    assert len(found) == len(set(found)) == warnings
