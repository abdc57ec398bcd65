import pytest
from pytest_twisted import ensureDeferred
from twisted.internet import reactor
from twisted.internet.task import deferLater

from twisted_sipua.identity.verifier import Verifier
from twisted_sipua.wire.uri import Uri


@pytest.fixture
def domain(sandbox):
    return sandbox.add_domain("atlanta.test")


def lifetimes(response):
    return {contact.uri.port: int(contact.params["expires"]) for contact in response.addresses("contact")}


@pytest.mark.parametrize("digest", ["MD5", "SHA-256", "SHA-512-256"])
@ensureDeferred
async def test_only_the_right_password_registers(sandbox, make_agent, digest):
    account = sandbox.add_domain("atlanta.test", digest=digest).account("alice")
    assert (await make_agent(**account).register()).status == 200
    for wrong in ({"password": "guess"}, {"auth_user": "nobody"}, {"password": None}):
        refusal = await make_agent(**account | wrong).register()
        assert refusal.status == 401
        assert f"algorithm={digest}" in refusal.get("www-authenticate")


@ensureDeferred
async def test_credentials_work_once(domain, make_agent):
    alice = make_agent(**domain.account("alice"))
    exchange = alice.exchange(alice.build("REGISTER", "sip:atlanta.test", To=f"<{alice.aor}>"))
    assert (await exchange.run()).status == 200
    alice.credentials = None
    again = await alice.register(Authorization=exchange.request.get("authorization"))
    assert again.status == 401 and "stale=true" in again.get("www-authenticate")


@pytest.mark.parametrize(("to", "status"), [("sip:bob@atlanta.test", 403), ("sip:alice@biloxi.test", 404)])
@ensureDeferred
async def test_nobody_registers_anothers_address(domain, make_agent, to, status):
    domain.account("bob")
    assert (await make_agent(**domain.account("alice")).register(To=f"<{to}>")).status == status


@pytest.mark.parametrize("transport", ["udp", "tcp"])
@ensureDeferred
async def test_the_service_route_is_edge_then_home_also_when_fetching(domain, make_agent, transport):
    alice = make_agent(**domain.account("alice", transport=transport))
    response = await alice.register(Record_Route="<sip:127.0.0.1:9;lr>")
    edge, home = (address.uri for address in response.addresses("service-route"))
    assert (edge.port, home.port) == (Uri.parse(domain.proxy).port, Uri.parse(domain.ingress).port)
    assert (edge.transport or "udp") == transport and "lr" in edge.params and "lr" in home.params
    assert "record-route" not in response and "path" not in response
    fetched = await alice.register(Contact=None)
    assert fetched.lines("service-route") == response.lines("service-route")
    assert list(lifetimes(fetched)) == [alice.port]


@ensureDeferred
async def test_id_coexist_is_echoed_only_when_offered_and_true(sandbox, domain, make_agent):
    alice = make_agent(**domain.account("alice"))
    assert (await alice.register()).tokens("supported") == ["id-coexist"]
    assert "supported" not in await alice.register(Supported=None)
    carol = make_agent(**sandbox.add_domain("legacy.test", legacy=True).account("carol"))
    response = await carol.register()
    assert response.status == 200 and "supported" not in response and "service-route" not in response
    refusal = await carol.register(Require="id-coexist")
    assert (refusal.status, refusal.get("unsupported")) == (420, "id-coexist")


@ensureDeferred
async def test_bindings_are_added_shortened_and_removed(domain, make_agent):
    alice = make_agent(**domain.account("alice"))
    contacts = "<sip:a@127.0.0.1:1>;expires=60, <sip:a@127.0.0.1:2>, <sip:a@127.0.0.1:3>;expires=999999"
    assert lifetimes(await alice.register(Contact=contacts, Expires="120")) == {1: 60, 2: 120, 3: 3600}
    assert list(lifetimes(await alice.register(Contact="<sip:a@127.0.0.1:2>", Expires="0"))) == [1, 3]
    assert (await alice.register(Contact="*", Expires="5")).status == 400
    assert (await alice.register(Contact="<tel:+12025550100>")).status == 400
    too_many = ",".join(f"<sip:a@127.0.0.1:{port}>" for port in range(10, 25))
    assert (await alice.register(Contact=too_many)).status == 403
    assert list(lifetimes(await alice.register(Contact=None))) == [1, 3]
    assert lifetimes(await alice.register(Contact="*", Expires="0")) == {}


@ensureDeferred
async def test_an_overtaken_register_changes_nothing(domain, make_agent):
    alice, late = (make_agent(**domain.account("alice")) for _ in range(2))
    await alice.register()
    await alice.register(Call_ID="same")
    assert (await late.register(Call_ID="same", Contact=alice.contact, Expires="0")).status == 500
    assert list(lifetimes(await alice.register(Contact=None))) == [alice.port]


@ensureDeferred
async def test_a_binding_expires(domain, make_agent):
    alice = make_agent(**domain.account("alice"))
    assert lifetimes(await alice.register(Expires="1")) == {alice.port: 1}
    await deferLater(reactor, 1.05)
    assert (await alice.send("MESSAGE", alice.aor)).status == 480


@ensureDeferred
async def test_the_ingress_takes_no_registration(domain, make_agent):
    alice = make_agent(**domain.account("alice") | {"proxy": domain.ingress})
    assert (await alice.register()).status == 403


@ensureDeferred
async def test_a_signed_answer_survives_the_edge_proxy(sandbox, make_agent):
    alice = make_agent(**sandbox.add_domain("atlanta.test", sign_registrations=True).account("alice"))
    exchange = alice.exchange(alice.build("REGISTER", "sip:atlanta.test", To=f"<{alice.aor}>"))
    response = await exchange.run()
    assert response.content_type == "multipart/signed"
    verifier = Verifier(reactor, **sandbox.identity, resolve=None, timeout=20)
    assert await verifier.check_registration(exchange.request, response, "atlanta.test") is None
    response.set("Service-Route", "<sip:127.0.0.1:9;lr>")
    assert "differs" in await verifier.check_registration(exchange.request, response, "atlanta.test")
    verifier.close()
