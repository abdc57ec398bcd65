"""Signatures both ways between the sandbox and Kamailio: the lab's domains, and examples/kamailio."""

import hashlib
import re
import shutil
from pathlib import Path

import pytest
from pytest_twisted import ensureDeferred
from twisted.internet import reactor

from tests.sandbox import conftest as fixtures
from tests.sandbox.agent import arrival, first
from tests.support.lab import ATLANTA, BILOXI
from tests.support.lab_pki import make_pki, serving_certificates
from tests.support.peers import need
from tests.support.processes import Process, is_bound, random_network
from twisted_sipua import Phone
from twisted_sipua.identity.authority import Authority
from twisted_sipua.identity.signing import sign_rfc4474
from twisted_sipua.sandbox import Sandbox
from twisted_sipua.wire.uri import Uri

sandbox, join, make_agent = fixtures.sandbox, fixtures.join, fixtures.make_agent

EXAMPLE = Path(__file__).parents[2] / "examples" / "kamailio"
FORGED = "<sip:president@site.test>"


def asserted(request):
    return request.get("p-asserted-identity")


@ensureDeferred
async def test_the_lab_and_the_sandbox_verify_each_other(sandbox, join, make_agent, make_lab):
    ours = sandbox.add_domain(BILOXI)
    lab = make_lab(
        [ATLANTA],
        routing=f"""
            if (!has_totag() && $sp == {Uri.parse(ours.ingress).port} && $fd == "{BILOXI}") route(INGRESS);
            if (!has_totag() && $rd == "{BILOXI}") t_on_branch("TO_SANDBOX");
        """,
        routes=f'branch_route[TO_SANDBOX] {{ $du = "{ours.ingress}"; }}',
    )
    sandbox.add_peer(ATLANTA, lab.proxy(ATLANTA), ca_file=lab.ca_file, shaken_ca_file=lab.sti_ca_file)
    theirs = make_agent(**lab.account("+12025550100"), auth_user="+12025550100")
    await theirs.register()
    bob = await join(ours, "+12025550199")
    assert asserted(await arrival(bob, theirs)) == f"<{bob.aor}>"
    for path, expected in {"plain": True, "forge": True, "shaken": True, "transit": False}.items():
        request = await arrival(theirs, bob, X_Lab=path)
        assert "identity" in request
        assert request.lines("p-asserted-identity") == ([f"<{theirs.aor}>"] if expected else []), path


class Site:
    """The example, with only its site.cfg, peers.cfg, keys and users filled in."""

    def __init__(self, folder, certificates_url, peer, sandbox):
        self.host = f"{random_network()}.1"
        self.ingress = f"sip:{self.host}:5080"
        self.folder, self.certificates_url, self.authority = folder, certificates_url, Authority()
        shutil.copytree(EXAMPLE, folder, dirs_exist_ok=True)
        make_pki(folder, {"site.test": self.host})
        for suffix in ("key", "pem"):
            shutil.copy(folder / f"site.test.{suffix}", folder / f"domain.{suffix}")
        roots = self.authority.root_pem + Path(sandbox.identity["ca_file"]).read_bytes()
        (folder / "roots.pem").write_bytes(roots + (folder / "ca.pem").read_bytes())
        with (folder / "db" / "subscriber").open("a") as users:
            for user in ("alice", "carol"):
                users.write(
                    f"{user}:site.test:{hashlib.md5(f'{user}:site.test:secret'.encode()).hexdigest()}\n"
                )
        values = {
            "SITE_DOMAIN": "site.test",
            "SITE_ADDRESS": self.host,
            "SITE_FOLDER": folder,
            "CERTIFICATE_URL": f"{certificates_url}/site.test.der",
        }
        site = re.sub(
            r"!(\w+)!([^!]+)!g",
            lambda m: f"!{m[1]}!{values.get(m[1], m[2])}!g",
            (EXAMPLE / "site.cfg").read_text(),
        )
        (folder / "site.cfg").write_text(site + "dns=no\nrev_dns=no\n")
        peers = (EXAMPLE / "peers.cfg").read_text().replace("example.net", peer.name)
        (folder / "peers.cfg").write_text(peers.replace("sip:198.51.100.10:5080", peer.ingress))
        sandbox.add_peer("site.test", self.ingress, ca_file=folder / "ca.pem")

    def account(self, user, transport="udp"):
        proxy = f"sip:{self.host}:{5061 if transport == 'tls' else 5060};transport={transport}"
        return {"aor": f"sip:{user}@site.test", "auth_user": user, "password": "secret", "proxy": proxy}


@pytest.fixture
def biloxi(sandbox):
    return sandbox.add_domain(BILOXI)


@pytest.fixture
def site(sandbox, biloxi, tmp_path):
    command = [need("kamailio"), "-DD", "-E", "--atexit=no", "-Y", tmp_path, "-f", tmp_path / "kamailio.cfg"]
    with serving_certificates(tmp_path) as url:
        site = Site(tmp_path, url, biloxi, sandbox)
        process = Process(command, tmp_path / "kamailio.log")
        try:
            process.wait_until(lambda: is_bound("tcp", site.host, 5080), "Kamailio listens")
            yield site
        finally:
            process.stop(grace=0)
            print(process.log_file.read_text())


@ensureDeferred
async def test_the_example_registers_and_asserts(site, make_agent):
    alice, carol = make_agent(**site.account("alice")), make_agent(**site.account("carol", "tcp"))
    for agent in (alice, carol):
        response = await agent.register(Supported="path, id-coexist")
        assert response.tokens("supported") == ["id-coexist"] and len(agent.route) == 1
    assert (await make_agent(**site.account("alice") | {"password": "guess"}).register()).status == 401
    assert (await make_agent(**site.account("alice")).register(To=f"<{carol.aor}>")).status == 403
    request = await arrival(alice, carol, From=FORGED, P_Asserted_Identity=FORGED)
    assert request.lines("p-asserted-identity") == [f"<{alice.aor}>"]
    for private in ({"Privacy": "id"}, {"From": "<sip:anonymous@anonymous.invalid>"}):
        assert asserted(await arrival(alice, carol, **private)) is None


@ensureDeferred
async def test_the_example_and_the_sandbox_verify_each_other(site, biloxi, join, make_agent):
    alice, bob = make_agent(**site.account("alice")), await join(biloxi, "bob")
    await alice.register()
    for caller, callee in ((alice, bob), (bob, alice)):
        assert asserted(await arrival(caller, callee, "MESSAGE", body=b"hello")) == f"<{caller.aor}>"
        outcome = caller.send("INVITE", callee.aor)
        invite = await callee.receive()
        assert asserted(invite.request) == f"<{caller.aor}>" and "identity" in invite.request
        assert invite.request.get("identity-info").endswith(".der>;alg=rsa-sha1")
        callee.answer(invite)
        answer = await outcome
        caller.send_in_dialog("ACK", answer)
        await first(callee.acks)
        assert (await caller.send_in_dialog("BYE", answer, Call_ID="another")).status == 481
        outcome = callee.send_in_dialog("BYE", invite.request, invite.local_tag)
        (await caller.receive()).reply(200)
        assert (await outcome).status == 200
    unsigned = await arrival(alice, bob, From=FORGED, P_Asserted_Identity=FORGED)
    assert "identity" not in unsigned and asserted(unsigned) is None


@ensureDeferred
async def test_the_example_asserts_no_forgery(site, sandbox, join, make_agent):
    alice = make_agent(**site.account("alice"))
    await alice.register()
    transit = await join(sandbox.add_domain("transit.test", b2bua="in_transit"), "dave")
    assert asserted(await arrival(transit, alice)) is None
    legacy = await join(sandbox.add_domain("legacy.test", legacy=True), "eve")
    assert asserted(await arrival(legacy, alice, P_Asserted_Identity=FORGED)) is None
    async with Sandbox(reactor) as untrusted:
        untrusted.add_peer("site.test", site.ingress)
        request = await arrival(await join(untrusted.add_domain(BILOXI), "bob"), alice)
        assert "identity" in request and asserted(request) is None


@ensureDeferred
async def test_the_example_believes_a_signature_once_and_only_for_its_own_domain(site, make_agent):
    alice = make_agent(**site.account("alice"))
    await alice.register()
    stranger = make_agent(aor="sip:teller@bank.test", proxy=site.ingress)

    issued = {domain: site.authority.domain(domain) for domain in ("bank.test", "mallory.test")}

    def signed(sender, signer):
        (site.folder / f"{signer}.der").write_bytes(issued[signer].der)
        request = stranger.build("INVITE", alice.aor, From=sender)
        sign_rfc4474(request, issued[signer], f"{site.certificates_url}/{signer}.der")
        return request

    async def assertion_for(request):
        outcome = stranger.exchange(request).run()
        incoming = await alice.receive()
        incoming.reply(486)
        await outcome
        return asserted(incoming.request)

    teller, mallory = "<sip:teller@bank.test>", "<sip:m@mallory.test>"
    genuine = signed(teller, "bank.test")
    assert [await assertion_for(genuine) for _ in range(2)] == [teller, None]
    assert await assertion_for(signed(teller, "mallory.test")) is None
    # A request in its own name puts the certificate in Kamailio's cache.
    assert await assertion_for(signed(mallory, "mallory.test")) == mallory
    assert await assertion_for(signed(teller, "mallory.test")) is None


@pytest.mark.parametrize("transport", ["udp", "tcp", "tls"])
@ensureDeferred
async def test_our_phone_is_verified_through_the_example_both_ways(site, sandbox, biloxi, transport):
    sip = {"listen": ["udp:127.0.0.1:0"], "ca_file": site.folder / "ca.pem"}
    async with Phone(reactor, sip=sip, identity=sandbox.identity | {"timeout": 15}) as phone:
        alice = await phone.register(**site.account("alice", transport), registrar=f"sip:{site.host}")
        bob = await phone.register(**biloxi.account("bob"))
        assert alice.info().id_coexist
        for caller, callee in ((alice, bob), (bob, alice)):
            outgoing = caller.dial(callee.aor)
            await outgoing.ringing()
            incoming = await phone.next_call()
            incoming.answer()
            await outgoing.answered()
            await incoming.hangup()
            assert (await outgoing.ended()).end.by == "remote"
            caller_id = incoming.info().caller_id
            assert (caller_id.uri, caller_id.trust) == (caller.aor, "verified")
