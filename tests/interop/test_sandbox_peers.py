"""The sandbox against programs that share no code with it."""

import subprocess
from urllib.request import ProxyHandler, build_opener

import pytest
from pytest_twisted import ensureDeferred
from twisted.internet.threads import deferToThread

from harness.programs.installed import need
from harness.programs.sipp import Sipp
from tests.sandbox import conftest as fixtures
from tests.sandbox.agent import arrival

sandbox, join, make_agent = fixtures.sandbox, fixtures.join, fixtures.make_agent

# SIPp's own digest, Service-Route and dialog handling: it registers, then calls by the route it was given.
REGISTERS_AND_CALLS = """
<?xml version="1.0"?>
<scenario name="registers and calls">
  {register_1}
  <recv response="401" auth="true"/>
  {register_2}
  <recv response="200"><action>
    <ereg regexp="(&lt;sip:edge[^>]*>).*(&lt;sip:home[^>]*>)" search_in="msg" check_it="true"
          assign_to="both,edge,home"/>
    <ereg regexp="id-coexist" search_in="hdr" header="Supported:" check_it="true" assign_to="both"/>
  </action></recv>
  {invite_1}
  <recv response="407" auth="true"/>
  {ack_1}
  {invite_2}
  <recv response="100" optional="true"/>
  <recv response="200" rrs="true"/>
  {ack_2}
  {bye}
  <recv response="200"/>
</scenario>
"""


def sipp_request(method, target, number, *lines, branch="[branch]"):
    head = [
        f"{method} {target} SIP/2.0",
        f"Via: SIP/2.0/[transport] [local_ip]:[local_port];branch={branch}",
        "From: <sip:alice@atlanta.test>;tag=1",
        "Call-ID: [call_id]",
        f"CSeq: {number} {method}",
        "Contact: <sip:alice@[local_ip]:[local_port];transport=[transport]>",
        "Max-Forwards: 70",
    ]
    return "<send><![CDATA[\n" + "\n".join([*head, *lines, "Content-Length: 0"]) + "\n\n]]></send>"


def caller_scenario():
    bob, password = "sip:bob@biloxi.test", "[authentication username=alice password=secret]"
    registration = ("To: <sip:alice@atlanta.test>", "Supported: id-coexist")
    invitation = (f"To: <{bob}>", "Route: [$edge], [$home]")
    return REGISTERS_AND_CALLS.format(
        register_1=sipp_request("REGISTER", "sip:atlanta.test", 1, *registration),
        register_2=sipp_request("REGISTER", "sip:atlanta.test", 2, *registration, password),
        invite_1=sipp_request("INVITE", bob, 3, *invitation),
        ack_1=sipp_request("ACK", bob, 3, "[last_To:]", branch="[branch-2]"),
        invite_2=sipp_request("INVITE", bob, 4, *invitation, password),
        ack_2=sipp_request("ACK", "[next_url]", 4, "[last_To:]", "[routes]"),
        bye=sipp_request("BYE", "[next_url]", 5, "[last_To:]", "[routes]"),
    )


def host_port(uri):
    return uri.removeprefix("sip:")


@pytest.mark.parametrize("transport", ["udp", "tcp"])
@ensureDeferred
async def test_sipp_registers_and_calls_by_the_service_route(sandbox, join, transport):
    atlanta = sandbox.add_domain("atlanta.test", require_service_route=True)
    atlanta.account("alice", password="secret")
    bob = await join(sandbox.add_domain("biloxi.test"), "bob")
    finished = deferToThread(Sipp(caller_scenario(), host_port(atlanta.proxy), transport=transport).run)
    invite = await bob.receive()
    bob.answer(invite)
    bye = await bob.receive()
    bye.reply(200)
    await finished
    assert invite.request.get("p-asserted-identity") == "<sip:alice@atlanta.test>"
    assert (len(bob.acks.pending), bye.request.method) == (1, "BYE")


@pytest.mark.parametrize("transports", [("udp", "tcp"), ("tcp", "udp")])
@ensureDeferred
async def test_baresips_call_across_two_domains(sandbox, make_baresip, transports):
    atlanta, biloxi = (
        sandbox.add_domain("atlanta.test"),
        sandbox.add_domain("biloxi.test", b2bua="after_ingress"),
    )

    def start(domain, user, transport, **options):
        account = domain.account(user, transport=transport)
        return make_baresip(
            user,
            domain.name,
            password=account["password"],
            proxy=account["proxy"],
            transport=transport,
            **options,
        )

    def converse():
        bob = start(biloxi, "bob", transports[1], tone=880)
        alice = start(atlanta, "alice", transports[0], tone=440, contacts=[bob.aor])
        alice.message("lunch at noon")
        bob.wait_log("lunch at noon")
        alice.dial(bob.aor)
        alice.wait_event("CALL_RINGING")
        alice.hangup()
        bob.wait_event("CALL_INCOMING")
        bob.wait_event("CALL_CLOSED")
        alice.dial(bob.aor)
        bob.wait_event("CALL_INCOMING")
        bob.accept()
        alice.wait_for_tone(880, 0.2)
        bob.wait_for_tone(440, 0.2)
        bob.hangup()
        alice.wait_log("BYE sip:")
        log = bob.log()
        alice.close()
        bob.close()
        return log

    assert "P-Asserted-Identity: <sip:alice@atlanta.test>" in await deferToThread(converse)


@ensureDeferred
async def test_openssl_verifies_a_signed_registration(sandbox, make_agent):
    alice = make_agent(**sandbox.add_domain("atlanta.test", sign_registrations=True).account("alice"))
    response = await alice.register()
    mime = f"Content-Type: {response.get('content-type')}\r\n\r\n".encode() + response.body
    command = [need("openssl"), "cms", "-verify", "-CAfile", sandbox.identity["ca_file"]]
    command += ["-verify_hostname", "atlanta.test"]
    signed = subprocess.run(command, input=mime, capture_output=True, check=True).stdout.decode()
    assert len(alice.route) == 2 and all(f"Service-Route: {hop}" in signed for hop in alice.route)
    assert subprocess.run(
        command, input=mime.replace(b"sip:home", b"sip:evil"), capture_output=True
    ).returncode


@ensureDeferred
async def test_secsipidx_verifies_shaken_up_to_the_root(sandbox, join, tmp_path):
    carrier = sandbox.add_domain("carrier.test", signature="shaken")
    callee = await join(sandbox.add_domain("biloxi.test"), "+12025550199")
    request = await arrival(await join(carrier, "+12025550100"), callee)

    url = request.get("identity").partition("info=<")[2].partition(">")[0]
    with await deferToThread(build_opener(ProxyHandler({})).open, url) as served:
        (tmp_path / "signer.pem").write_bytes(served.read())

    def check(roots):
        command = [need("secsipidx"), "-check", "-identity", request.get("identity"), "-expire", "60"]
        command += [
            "-fpubkey",
            tmp_path / "signer.pem",
            "-cert-verify",
            "5",
            "-ca-file",
            sandbox.identity[roots],
        ]
        return deferToThread(subprocess.run, command, capture_output=True, env={})

    assert (await check("shaken_ca_file")).returncode == 0
    assert (await check("ca_file")).returncode != 0
