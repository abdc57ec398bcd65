"""Our own phone in sandbox domains, and the examples of docs/sandbox.md."""

import inspect
import subprocess
import sys
from contextlib import AsyncExitStack

import pytest
import pytest_twisted
from twisted.internet import reactor

from tests.support import docs
from twisted_sipua import Phone
from twisted_sipua.sandbox import Sandbox
from twisted_sipua.sip.location.dns import Resolver

NUMBER = "+12025550100"


@pytest_twisted.async_yield_fixture()
async def register(sandbox, monkeypatch):
    """Gives a phone, and its one account. None may look a name up."""
    asked = []
    monkeypatch.setattr(Resolver, "ask", lambda _, name, kind: asked.append(name))
    async with AsyncExitStack() as running:

        async def make(**keys):
            identity = sandbox.identity | {"timeout": 15}
            phone = Phone(reactor, sip={"listen": ["udp:127.0.0.1:0"]}, identity=identity)
            await running.enter_async_context(phone)
            return phone, await phone.register(**keys)

        yield make
    assert asked == []


async def caller_id_of(call, phone):
    await call.ringing()
    incoming = await phone.next_call()
    incoming.answer()
    await call.answered()
    await incoming.hangup()
    await call.ended()
    return incoming.info().caller_id


@pytest.mark.parametrize("transport", ["udp", "tcp"])
@pytest.mark.parametrize("form", ["rfc4474", "passport", "compact_passport", "shaken"])
@pytest_twisted.ensureDeferred
async def test_a_phone_verifies_each_form(sandbox, register, form, transport):
    atlanta = sandbox.add_domain(
        "atlanta.test", signature=form, require_service_route=True, sign_registrations=True
    )
    _, caller = await register(**atlanta.account(NUMBER, transport=transport))
    phone, bob = await register(**sandbox.add_domain("biloxi.test").account("bob", transport=transport))
    assert caller.info().error is None
    caller_id = await caller_id_of(caller.dial(bob.aor), phone)
    assert (caller_id.trust, caller_id.signature.scheme) == ("verified", form.removeprefix("compact_"))


@pytest_twisted.ensureDeferred
async def test_the_domains_anonymous_uri_is_anonymous_and_verified(sandbox, register):
    _, alice = await register(**sandbox.add_domain("atlanta.test").account("alice", anonymous=True))
    phone, bob = await register(**sandbox.add_domain("biloxi.test").account("bob"))
    caller_id = await caller_id_of(alice.dial(bob.aor), phone)
    assert (caller_id.anonymous, caller_id.trust) == (True, "verified")


@pytest.mark.skipif(sys.platform != "linux", reason="needs more loopback addresses than 127.0.0.1")
@pytest_twisted.ensureDeferred
async def test_a_caller_who_bypasses_the_domain_is_no_trusted_hop(sandbox, register):
    phone, _ = await register(**sandbox.add_domain("biloxi.test").account("bob"))
    _, mallory = await register(aor="sip:mallory@127.0.0.1", register=False)
    direct = phone.listening[0].replace("udp:", "sip:bob@")
    call = mallory.dial(direct, headers={"P-Asserted-Identity": "<sip:president@biloxi.test>"})
    caller_id = await caller_id_of(call, phone)
    assert (caller_id.uri, caller_id.trust) == (mallory.aor, "suspect")


@pytest_twisted.ensureDeferred
async def test_an_attended_transfer_across_domains(sandbox, register):
    atlanta, biloxi = sandbox.add_domain("atlanta.test"), sandbox.add_domain("biloxi.test")
    _, alice = await register(**atlanta.account("alice"))
    _, bob = await register(**biloxi.account("bob", transport="tcp"), auto_answer=True)
    _, carol = await register(**atlanta.account("carol"), auto_answer=True)
    calls = [alice.dial(bob.aor), alice.dial(carol.aor)]
    for call in calls:
        await call.answered()
    await calls[0].hold()
    assert await calls[0].transfer(calls[1]) == 200


def test_the_example_in_the_manual_prints_what_it_says():
    (program,) = docs.blocks("sandbox.md", "python")
    result = subprocess.run([sys.executable, "-c", program], capture_output=True, text=True, timeout=60)
    assert (result.stdout, result.stderr) == (
        program.partition("# prints: ")[2].partition("\n")[0] + "\n",
        "",
    )


def test_the_manual_lists_every_switch_with_its_default():
    parameters = list(inspect.signature(Sandbox.add_domain).parameters.values())[2:]
    listed = {name: cells[0].strip("`") for name, cells in docs.table("sandbox.md", "Switches").items()}
    assert listed == {each.name: repr(each.default).replace("'", '"') for each in parameters}
