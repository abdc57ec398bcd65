"""Sections 4 to 6 of the id-coexist draft, judged by the request that reaches the callee."""

import pytest
from pytest_twisted import ensureDeferred
from twisted.internet import reactor

from tests.sandbox.agent import SDP, arrival
from twisted_sipua.identity.recipient import Recipient
from twisted_sipua.identity.verifier import Verifier

ALICE = "<sip:alice@atlanta.test>"
FORGED = "<sip:president@atlanta.test>"
NOBODY = '"Anonymous" <sip:anonymous@anonymous.invalid>'
NUMBER = "+12025550100"


def asserted(message):
    return message.get("p-asserted-identity")


@pytest.fixture
def pair(sandbox, join):
    """Alice in atlanta.test and Bob in biloxi.test, with the switches of each domain."""

    async def make(calling=None, called=None, **account):
        atlanta = sandbox.add_domain("atlanta.test", **calling or {})
        biloxi = sandbox.add_domain("biloxi.test", **called or {})
        return await join(atlanta, "alice", **account), await join(biloxi, "bob")

    return make


async def verdict_on(request, sandbox):
    verifier = Verifier(reactor, **sandbox.identity, resolve=None, timeout=20)
    verdict = await verifier.verify(request, recipient=Recipient("test"), trusted_hop=False)
    verifier.close()
    return verdict


@pytest.mark.parametrize(
    ("headers", "identity"),
    [
        ({}, ALICE),
        ({"From": "<sip:sales@atlanta.test>"}, "<sip:sales@atlanta.test>"),
        ({"P_Preferred_Identity": "<sip:sales@atlanta.test>"}, "<sip:sales@atlanta.test>"),
        ({"P_Preferred_Identity": "<tel:+1-202-555-0100>"}, f"<sip:{NUMBER}@atlanta.test>"),
        ({"P_Preferred_Identity": "<sip:bob@atlanta.test>", "From": "<sip:sales@atlanta.test>"}, ALICE),
        ({"P_Preferred_Identity": "<sip:sales@biloxi.test>"}, ALICE),
        ({"From": "<sip:bob@atlanta.test>"}, ALICE),
        ({"P_Asserted_Identity": FORGED}, ALICE),
        ({"Privacy": "header; id"}, None),
        ({"From": NOBODY}, None),
        ({"From": NOBODY, "Privacy": "none"}, ALICE),
    ],
)
@ensureDeferred
async def test_the_edge_asserts_only_what_the_user_owns(sandbox, join, headers, identity):
    domain = sandbox.add_domain("atlanta.test")
    alice, bob = await join(domain, "alice", aliases=["sales", NUMBER]), await join(domain, "bob")
    request = await arrival(alice, bob, **headers)
    assert request.lines("p-asserted-identity") == ([identity] if identity else [])
    assert not {"p-preferred-identity", "proxy-authorization", "identity", "route"} & request.fields.keys()


@ensureDeferred
async def test_the_edge_passes_nothing_without_a_password(pair):
    alice, bob = await pair()
    alice.credentials = None
    assert (await alice.send("INVITE", bob.aor)).status == 407
    in_no_dialog = await alice.send("INVITE", bob.aor, To=f"<{bob.aor}>;tag=1", P_Asserted_Identity=FORGED)
    assert in_no_dialog.status == 481
    assert bob.requests.pending == []


@pytest.mark.parametrize("method", ["INVITE", "MESSAGE"])
@pytest.mark.parametrize("form", ["rfc4474", "passport", "compact_passport"])
@ensureDeferred
async def test_egress_signs_and_ingress_asserts_and_keeps_the_signature(sandbox, pair, form, method):
    request = await arrival(*await pair({"signature": form}), method, body=b"hello")
    verdict = await verdict_on(request, sandbox)
    assert (verdict.error, verdict.scheme) == (None, form.removeprefix("compact_"))
    assert request.get("identity").startswith("..") == (form == "compact_passport")
    assert asserted(request) == ALICE


@pytest.mark.parametrize("attestation", "ABC")
@ensureDeferred
async def test_only_attestation_a_is_asserted(sandbox, pair, attestation):
    alice, bob = await pair({"signature": "shaken", "attestation": attestation}, aliases=[NUMBER])
    request = await arrival(alice, bob, From=f"<tel:{NUMBER}>")
    verdict = await verdict_on(request, sandbox)
    assert (verdict.error, verdict.scheme, verdict.attestation) == (None, "shaken", attestation)
    assert asserted(request) == (f"<tel:{NUMBER}>" if attestation == "A" else None)
    assert "identity" not in await arrival(alice, bob)
    assert "identity" not in await arrival(alice, bob, From="<tel:+12025550199>")


@pytest.mark.parametrize(
    "headers",
    [
        {"From": FORGED, "P_Asserted_Identity": FORGED},
        {"From": "<sip:alice@biloxi.test>"},
        {"P_Preferred_Identity": "<sip:sales@atlanta.test>"},
        {"From": NOBODY},
    ],
)
@ensureDeferred
async def test_egress_does_not_sign_a_from_that_differs_from_the_assertion(pair, headers):
    # The called domain is legacy, so it would pass on an assertion that the egress had left in.
    request = await arrival(*await pair(called={"legacy": True}, aliases=["sales"]), **headers)
    assert "identity" not in request and asserted(request) is None


@ensureDeferred
async def test_egress_refuses_to_sign_a_stale_date(pair):
    alice, bob = await pair()
    assert (await alice.send("INVITE", bob.aor, Date="Thu, 21 Feb 2002 13:02:03 GMT")).status == 403


@pytest.mark.parametrize(("legacy_callee", "expected"), [(False, None), (True, FORGED)])
@ensureDeferred
async def test_only_a_legacy_ingress_lets_a_forgery_in(pair, legacy_callee, expected):
    alice, bob = await pair({"legacy": True}, {"legacy": legacy_callee})
    request = await arrival(alice, bob, P_Asserted_Identity=FORGED)
    assert "identity" not in request and asserted(request) == expected
    assert asserted(await arrival(alice, bob, Privacy="id")) is None


@ensureDeferred
async def test_ingress_asserts_nothing_for_a_replay(sandbox, join, make_agent):
    biloxi = sandbox.add_domain("biloxi.test")
    alice, bob = await join(sandbox.add_domain("atlanta.test"), "alice"), await join(biloxi, "bob")
    copy = (await arrival(alice, bob)).copy()
    assert asserted(copy) == ALICE
    copy.target = bob.aor
    copy.set("Via")
    outcome = make_agent(aor=alice.aor, proxy=biloxi.ingress).exchange(copy).run()
    replay = await bob.receive()
    replay.reply(486)
    await outcome
    assert "identity" in replay.request and asserted(replay.request) is None


@pytest.mark.parametrize(
    ("calling", "called", "verifies", "identity"),
    [
        ({"b2bua": "before_egress"}, {}, True, ALICE),
        ({"b2bua": "in_transit"}, {}, False, None),
        ({}, {"b2bua": "after_ingress"}, False, ALICE),
        ({"b2bua": "in_transit", "signature": "passport"}, {}, True, ALICE),
    ],
)
@ensureDeferred
async def test_a_b2bua_loses_the_identity_only_in_transit(sandbox, pair, calling, called, verifies, identity):
    request = await arrival(*await pair(calling, called))
    assert request.body != SDP
    assert ((await verdict_on(request, sandbox)).valid, asserted(request)) == (verifies, identity)


@ensureDeferred
async def test_an_anonymous_uri_from_the_domain_is_signed_and_names_nobody(sandbox, pair):
    alice, bob = await pair(anonymous=True)
    request = await arrival(alice, bob, Privacy="id")
    assert (await verdict_on(request, sandbox)).vouches
    assert asserted(request) == f"<{alice.aor}>" and alice.aor.endswith("@atlanta.test;user=anonymous")
    assert b"alice" not in request.raw
    await arrival(bob, alice)  # it can be called back


@pytest.mark.parametrize(
    ("domain", "headers", "expected"),
    [
        ("atlanta.test", {}, "<sip:bob@atlanta.test>"),
        ("atlanta.test", {"Privacy": "id"}, None),
        ("legacy.test", {}, None),
    ],
)
@ensureDeferred
async def test_a_response_is_asserted_only_within_the_domain(sandbox, join, domain, headers, expected):
    domains = {
        name: sandbox.add_domain(name, legacy="legacy" in name) for name in ("atlanta.test", "legacy.test")
    }
    alice, bob = await join(domains["atlanta.test"], "alice"), await join(domains[domain], "bob")
    outcome = alice.send("INVITE", bob.aor)
    bob.answer(await bob.receive(), P_Asserted_Identity=FORGED, **headers)
    assert asserted(await outcome) == expected
