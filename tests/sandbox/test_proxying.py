import pytest
from pytest_twisted import ensureDeferred

from tests.sandbox.agent import arrival, first
from twisted_sipua.sandbox.servers import forking


@pytest.fixture
def atlanta(sandbox):
    return sandbox.add_domain("atlanta.test", require_service_route=True)


@pytest.fixture
def biloxi(sandbox):
    return sandbox.add_domain("biloxi.test")


@pytest.mark.parametrize("transports", [("udp", "udp"), ("tcp", "udp"), ("udp", "tcp"), ("tcp", "tcp")])
@pytest.mark.parametrize("abroad", [False, True])
@ensureDeferred
async def test_every_method_follows_the_recorded_route_both_ways(atlanta, biloxi, join, transports, abroad):
    alice = await join(atlanta, "alice", transport=transports[0])
    bob = await join(biloxi if abroad else atlanta, "bob", transport=transports[1])
    outcome = alice.send("INVITE", bob.aor)
    invite = await bob.receive()
    hops = 4 if abroad else 3
    assert invite.request.number("max-forwards") == 70 - hops
    assert len(invite.request.values("record-route")) == hops
    bob.answer(invite)
    answer = await outcome
    assert len(answer.values("via")) == 1
    alice.send_in_dialog("ACK", answer)
    assert (await first(bob.acks)).call_id == answer.call_id
    directions = [(alice, bob, (answer,)), (bob, alice, (invite.request, invite.local_tag))]
    for method in ("PRACK", "UPDATE", "INFO", "REFER", "NOTIFY", "MESSAGE", "NOVEL", "INVITE", "BYE"):
        for sender, receiver, dialog in directions:
            outcome = sender.send_in_dialog(
                method, *dialog, P_Asserted_Identity="<sip:president@atlanta.test>"
            )
            incoming = await receiver.receive()
            assert incoming.request.method == method
            assert not {"route", "p-asserted-identity"} & incoming.request.fields.keys()
            incoming.reply(488)
            assert (await outcome).status == 488


@ensureDeferred
async def test_a_notify_that_overtakes_the_response_gives_a_working_route(atlanta, biloxi, join):
    alice, bob = await join(atlanta, "alice", transport="tcp"), await join(biloxi, "bob")
    alice.send("SUBSCRIBE", bob.aor, Event="presence")
    subscribe = await bob.receive()
    bob.send_in_dialog("NOTIFY", subscribe.request, subscribe.local_tag)
    notify = await alice.receive()
    alice.send_in_dialog("SUBSCRIBE", notify.request, notify.local_tag, Expires="0")
    assert (await bob.receive()).request.number("expires") == 0


@ensureDeferred
async def test_a_route_recorded_for_one_dialog_serves_no_other(atlanta, join):
    alice, bob = await join(atlanta, "alice"), await join(atlanta, "bob")
    outcome = alice.send("INVITE", bob.aor)
    bob.answer(await bob.receive())
    assert (await alice.send_in_dialog("BYE", await outcome, Call_ID="another")).status == 481


@ensureDeferred
async def test_cancel_reaches_the_callee_with_its_reason(atlanta, biloxi, join):
    alice, bob = await join(atlanta, "alice"), await join(biloxi, "bob")
    exchange = alice.exchange(alice.build("INVITE", bob.aor))
    outcome = exchange.run()
    invite = await bob.receive()
    reasons = []
    invite.on_cancel = lambda cancel: (reasons.append(cancel.get("reason")), invite.reply(487))
    invite.reply(180)
    await first(alice.provisional)
    exchange.cancel("Q.850;cause=16")
    assert ((await outcome).status, reasons) == (487, ["Q.850;cause=16"])


@ensureDeferred
async def test_timer_c_ends_endless_ringing(atlanta, join, monkeypatch):
    alice, bob = await join(atlanta, "alice"), await join(atlanta, "bob")
    monkeypatch.setattr(forking, "TIMER_C", 0.1)
    assert (await alice.send("INVITE", bob.aor)).status == 487


@pytest.mark.parametrize(
    ("statuses", "best"),
    [
        ((486, 200), 200),
        ((200, None), 200),
        ((603, None), 603),
        ((500, 486), 486),
        ((486, 415), 415),
        ((503, 503), 500),
    ],
)
@ensureDeferred
async def test_a_call_forks_to_every_binding(atlanta, join, statuses, best):
    alice, desk, mobile = [await join(atlanta, user) for user in ("alice", "bob", "bob")]
    outcome = alice.send("INVITE", desk.aor)
    invites = [await desk.receive(), await mobile.receive()]
    invites[1].on_cancel = lambda cancel: (invites[1].reply(487), mobile.requests.put(cancel))
    for invite, status in zip(invites, statuses, strict=True):
        invite.reply(status or 180)
    assert (await outcome).status == best
    if statuses[1] is None:
        assert (await mobile.receive()).method == "CANCEL"


@ensureDeferred
async def test_aliases_numbers_and_contacts_reach_a_user(atlanta, join):
    alice, bob = (
        await join(atlanta, "alice"),
        await join(atlanta, "bob", aliases=["+12025550100"], transport="tcp"),
    )
    for target in ("sip:+12025550100@ATLANTA.test", "tel:+1-202-555-0100", bob.contact.strip("<>")):
        assert (await arrival(alice, bob, target=target)).target == bob.contact.strip("<>")


@ensureDeferred
async def test_a_contact_that_names_a_host_is_reached_at_its_source(atlanta, join, make_agent):
    alice, bob = await join(atlanta, "alice"), make_agent(**atlanta.account("bob"))
    await bob.register(Contact="<sip:bob@phone.invalid>")
    assert (await arrival(alice, bob)).target == "sip:bob@phone.invalid"


@pytest.mark.parametrize(
    ("target", "headers", "status", "why"),
    [
        ("sip:nobody@atlanta.test", {}, 404, "no such user"),
        ("sip:nobody@biloxi.test", {}, 404, "no such user"),
        ("sip:bob@biloxi.test", {}, 480, "not registered"),
        ("sip:bob@elsewhere.invalid", {}, 404, "never asks DNS"),
        ("sip:bob@127.0.0.1:9;transport=tcp", {}, 500, "refused"),
        ("sip:bob@127.0.0.1:9;transport=sctp", {}, 480, "UDP and TCP"),
        ("mailto:bob@biloxi.test", {}, 416, "only sip:"),
        ("sip:bob@biloxi.test", {"Max_Forwards": "0"}, 483, "Max-Forwards"),
        ("sip:bob@biloxi.test", {"Max_Forwards": "2"}, 483, "Max-Forwards"),
        ("sip:bob@biloxi.test", {"Proxy_Require": "novel"}, 420, "extension"),
        ("sip:bob@biloxi.test", {"Route": None}, 403, "Service-Route"),
        ("sip:bob@biloxi.test", {"Route": "<sip:"}, 400, "unclosed"),
    ],
)
@ensureDeferred
async def test_a_refusal_says_why(atlanta, biloxi, join, target, headers, status, why):
    biloxi.account("bob")
    response = await (await join(atlanta, "alice")).send("INVITE", target, **headers)
    assert response.status == status and why in response.get("warning")


@ensureDeferred
async def test_the_ingress_relays_for_nobody(atlanta, biloxi, join, make_agent):
    bob = await join(biloxi, "bob")
    stranger = make_agent(aor="sip:eve@elsewhere.test", proxy=atlanta.ingress)
    assert (await stranger.send("INVITE", bob.aor)).status == 404
    assert (await stranger.send("INVITE", bob.contact.strip("<>"))).status == 404
    assert (await stranger.send("INVITE", bob.aor, Route=f"<{biloxi.ingress};lr>")).status == 403
