"""Signatures both ways between the sandbox and Kamailio: the lab's domains, and examples/kamailio."""

import base64
import contextlib
import hashlib
import re
import shutil
import socket
import ssl
from pathlib import Path

import pytest
from pytest_twisted import ensureDeferred
from twisted.internet import reactor
from twisted.internet.task import deferLater
from twisted.internet.threads import deferToThread

from harness.programs.installed import need
from harness.programs.lab import ATLANTA, BILOXI
from harness.programs.lab_pki import make_pki, serving_certificates
from harness.programs.processes import Process, free_port, is_bound, random_network
from tests.sandbox import conftest as fixtures
from tests.sandbox.agent import arrival, first
from twisted_sipua import Phone
from twisted_sipua.identity.certificates.authority import Authority
from twisted_sipua.identity.signatures.signing import sign_rfc4474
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
        network = random_network()
        self.host, self.verifier_host = f"{network}.1", f"{network}.2"
        self.servers = {}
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
            "VERIFIER_ADDRESS": self.verifier_host,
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

    @contextlib.contextmanager
    def running(self, name, *address):
        config = self.folder / f"{name}.cfg"
        command = [need("kamailio"), "-DD", "-E", "--atexit=no", "-Y", self.folder, "-f", config]
        process = self.servers[name] = Process(command, config.with_suffix(".log"))
        try:
            process.wait_until(lambda: is_bound(*address), f"{config.name} listens")
            yield
        finally:
            process.stop(grace=0)
            print(process.log_file.read_text())

    def account(self, user, transport="udp"):
        proxy = f"sip:{self.host}:{5061 if transport == 'tls' else 5060};transport={transport}"
        return {"aor": f"sip:{user}@site.test", "auth_user": user, "password": "secret", "proxy": proxy}


@pytest.fixture
def biloxi(sandbox):
    return sandbox.add_domain(BILOXI)


@pytest.fixture
def site(sandbox, biloxi, tmp_path):
    with serving_certificates(tmp_path) as url:
        site = Site(tmp_path, url, biloxi, sandbox)
        with (
            site.running("verifier", "udp", site.verifier_host, 5090),
            site.running("kamailio", "tcp", site.host, 5080),
        ):
            yield site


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


def signed_invite(site, caller, callee, fault=None, url=None):
    """From bank.test, with at most one fault."""
    issued = (Authority() if fault == "unknown root" else site.authority).domain("bank.test")
    served = {
        "no certificate": b"\x30\x03abc",
        "forged certificate": issued.der[:-1] + bytes([issued.der[-1] ^ 1]),
    }
    urls = {
        "not found": f"{site.certificates_url}/missing.der",
        "refused": f"http://127.0.0.1:{free_port()}/bank.der",
        "no https": f"{site.certificates_url.replace('http', 'https')}/bank.der",
    }
    (site.folder / "bank.der").write_bytes(served.get(fault, issued.der))
    request = caller.build("INVITE", callee.aor)
    sign_rfc4474(request, issued, url or urls.get(fault, f"{site.certificates_url}/bank.der"))
    if fault == "changed body":
        request.body = request.body.replace(b"s=-", b"s=x")
    if fault == "garbled signature":
        request.set("Identity", f'"{base64.b64encode(b"x" * 256).decode()}"')
    return request


def answers_ping(connection):
    connection.sendall(b"\r\n\r\n")
    return connection.recv(2) == b"\r\n"


FAULTS = (
    "changed body",
    "garbled signature",
    "no certificate",
    "forged certificate",
    "unknown root",
    "not found",
    "refused",
    "no https",
)


@pytest.mark.parametrize("transport", ["udp", "tcp"])
@pytest.mark.parametrize("fault", FAULTS)
@ensureDeferred
async def test_a_failed_check_leaves_a_bystanders_tls_connection_open(site, make_agent, fault, transport):
    alice = make_agent(**site.account("alice"))
    await alice.register()
    teller = make_agent(aor="sip:teller@bank.test", proxy=f"{site.ingress};transport={transport}")
    context = ssl.create_default_context(cafile=site.folder / "ca.pem")
    plain = socket.create_connection((site.host, 5061), timeout=20)
    with context.wrap_socket(plain, server_hostname="site.test") as bystander:
        assert answers_ping(bystander)
        outcome = teller.exchange(signed_invite(site, teller, alice, fault)).run()
        incoming = await alice.receive()
        incoming.reply(486)
        assert (await outcome).status == 486
        assert "identity" in incoming.request and asserted(incoming.request) is None
        assert answers_ping(bystander) and answers_ping(bystander)


@ensureDeferred
async def test_a_call_with_a_broken_signature_runs_its_course_over_tls(site, sandbox):
    transit = sandbox.add_domain("transit.test", b2bua="in_transit")
    sip = {"listen": ["udp:127.0.0.1:0"], "ca_file": site.folder / "ca.pem"}
    async with Phone(reactor, sip=sip, identity=sandbox.identity | {"timeout": 15}) as phone:
        alice = await phone.register(**site.account("alice", "tls"), registrar=f"sip:{site.host}")
        dave = await phone.register(**transit.account("dave"))
        outgoing = dave.dial(alice.aor)
        incoming = await phone.next_call().addTimeout(20, reactor)
        incoming.answer()
        await outgoing.answered().addTimeout(20, reactor)
        await outgoing.hangup()
        assert (await incoming.ended().addTimeout(10, reactor)).end.by == "remote"
        assert incoming.info().caller_id.trust == "suspect"


@pytest.mark.parametrize(("contact", "status"), [(None, 480), ("<sip:alice@127.0.0.1;transport=sctp>", 500)])
@ensureDeferred
async def test_a_signed_call_that_cannot_be_delivered_is_refused(site, make_agent, contact, status):
    alice = make_agent(**site.account("alice"))
    if contact:
        assert (await alice.register(Contact=contact)).status == 200
    teller = make_agent(aor="sip:teller@bank.test", proxy=site.ingress)
    assert (await teller.exchange(signed_invite(site, teller, alice)).run()).status == status


@ensureDeferred
async def test_a_call_outlives_a_download_that_hangs(site, make_agent):
    alice = make_agent(**site.account("alice"))
    await alice.register()
    teller = make_agent(aor="sip:teller@bank.test", proxy=site.ingress)
    with socket.create_server(("127.0.0.1", 0)) as silent:
        url = f"http://127.0.0.1:{silent.getsockname()[1]}/bank.der"
        outcome = teller.exchange(signed_invite(site, teller, alice, url=url)).run()
        incoming = await alice.receive()
    assert asserted(incoming.request) is None
    # The callee gets neither the verifier's time limit nor its late answer.
    incoming.reply(180)
    await deferLater(reactor, 6)
    incoming.reply(486)
    assert (await outcome).status == 486


@pytest.mark.parametrize("cancel", [False, True])
@ensureDeferred
async def test_a_slow_download_ends_in_an_assertion_unless_the_caller_gives_up(site, make_agent, cancel):
    alice = make_agent(**site.account("alice"))
    await alice.register()
    teller = make_agent(aor="sip:teller@bank.test", proxy=site.ingress)
    with socket.create_server(("127.0.0.1", 0)) as slow:
        slow.settimeout(20)
        url = f"http://127.0.0.1:{slow.getsockname()[1]}/bank.der"
        exchange = teller.exchange(signed_invite(site, teller, alice, url=url))
        outcome = exchange.run()
        download, _ = await deferToThread(slow.accept)
    with download:
        if cancel:
            exchange.cancel()
        await deferLater(reactor, 1)  # long enough for a retransmission to the verifier
        download.recv(4096)
        download.sendall(b"HTTP/1.0 200 OK\r\n\r\n" + (site.folder / "bank.der").read_bytes())
    if cancel:
        assert (await outcome).status == 487 and not alice.requests.pending
    else:
        incoming = await alice.receive()
        incoming.reply(486)
        await outcome
        assert asserted(incoming.request) == f"<{teller.aor}>"


@pytest.mark.parametrize("genuine", [True, False])
@ensureDeferred
async def test_a_verdict_counts_only_from_the_verifiers_address(site, make_agent, genuine):
    alice = make_agent(**site.account("alice"))
    await alice.register()
    teller = make_agent(aor="sip:teller@bank.test", proxy=site.ingress)
    site.servers["verifier"].stop(grace=0)
    while is_bound("udp", site.verifier_host, 5090):
        await deferLater(reactor, 0.02)
    with socket.socket(type=socket.SOCK_DGRAM) as verifier, socket.socket(type=socket.SOCK_DGRAM) as other:
        verifier.bind((site.verifier_host, 5090))
        other.bind((site.host, 5090))
        verifier.settimeout(20)
        outcome = teller.exchange(signed_invite(site, teller, alice, "changed body")).run()
        question, proxy = await deferToThread(verifier.recvfrom, 65535)
        verdict = b"SIP/2.0 399 Verified\r\n" + question.partition(b"\r\n")[2]
        (verifier if genuine else other).sendto(verdict, proxy)
        incoming = await alice.receive()
    incoming.reply(486)
    await outcome
    assert asserted(incoming.request) == (f"<{teller.aor}>" if genuine else None)
