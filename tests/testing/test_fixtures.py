"""The fixtures as a user's test uses them."""

import pytest
from pytest_twisted import ensureDeferred

from harness.programs.lab import ATLANTA, PASSWORD
from harness.programs.processes import free_port
from harness.tones import tone_seconds
from twisted_sipua import testing


@ensureDeferred
async def test_a_call_to_baresip_through_kamailio(sip_phone, lab, make_baresip, tmp_path):
    bob = make_baresip("fixture-bob", ATLANTA, password=PASSWORD, proxy=lab.proxy(ATLANTA), tone=880)
    account = lab.account("fixture-alice")
    alice = await sip_phone(**account, registrar=account["proxy"])
    call = alice.dial("fixture-bob")
    await call.expect_ringing()
    bob.accept()
    assert (await call.expect_answer()).codec == "pcmu"
    await call.record(tmp_path / "bob.wav")
    await call.expect_tone(880, seconds=0.5)
    bob.sndcode("42#")
    await call.expect_dtmf("4")
    await call.expect_dtmf("2#")
    bob.hold()
    await call.expect_info(remote_held=True)
    bob.hangup()
    await call.expect_hangup()
    await call.record(None)
    assert tone_seconds(tmp_path / "bob.wav", 880) >= 0.4
    assert isinstance(alice, testing.SipPhone) and isinstance(call, testing.SipCall)


@ensureDeferred
async def test_two_domains_hold_transfer_and_messages(sip_phone, sip_domain, sip_sandbox):
    other = sip_sandbox.add_domain("other.test")
    alice = await sip_phone(**other.account("alice"))
    bob = await sip_phone(**sip_domain.account("bob"))
    await sip_phone(**sip_domain.account("carol"), auto_answer=True)
    outgoing = alice.dial(bob.aor)
    incoming = await bob.expect_call()
    assert incoming.info().caller_id.trust == "verified"
    incoming.answer()
    await incoming.play("tone:440")
    await outgoing.expect_audio()
    await incoming.hold()
    await outgoing.expect_silence(seconds=0.3)
    await incoming.resume()
    await outgoing.expect_tone(440)
    assert await incoming.transfer("carol") == 200
    assert await alice.send_message(bob.aor, "Grüße") == 200
    assert (await bob.expect_message()).text == "Grüße"


async def fails(expectation, message):
    with pytest.raises(AssertionError, match=message):
        await expectation


@ensureDeferred
async def test_every_expectation_can_fail(sip_phone):
    alice, bob = await sip_phone(), await sip_phone()
    soon = {"timeout": 0.05}
    await fails(bob.expect_call(**soon), "Expected a call to sip:phone2@sipua.invalid within 0.05 s")
    await fails(bob.expect_message(**soon), "Expected a message")
    call = alice.dial(bob.uri)
    incoming = await bob.expect_call()
    await call.expect_ringing()
    await fails(call.expect_answer(**soon), "Expected an answer within 0.05 s; the call is ringing")
    incoming.answer()
    await fails(call.expect_rejection(), "but the call was answered")
    await fails(call.expect_audio(timeout=0.4), "heard no sound")
    await incoming.play("tone:440")
    await call.expect_tone(440)
    await fails(call.expect_tone(500, timeout=0.5), "strongest at 440 Hz")
    await fails(call.expect_silence(seconds=0.4, timeout=0.5), "Expected 0.4 s of silence")
    await fails(call.expect_info(remote_held=True, **soon), "found {'remote_held': False}")
    await fails(call.expect_hangup(**soon), "the call is active")
    await fails(call.play("missing.wav"), "missing.wav")
    incoming.send_dtmf("13")
    await fails(call.expect_dtmf("12"), "but received '13'")
    await call.hangup()
    await fails(call.expect_hangup(), r"but the call ended: 200 Hung up \(local\)")
    await fails(call.expect_tone(440), "but the call ended")

    call = alice.dial(bob.uri)
    await (await bob.expect_call()).hangup(486)
    await call.expect_rejection(486)
    await fails(call.expect_rejection(603), "but the call ended: 486")
    await fails(call.expect_hangup(), "but the call ended: 486")
    unreachable = alice.dial(f"sip:x@127.0.0.1:{free_port()};transport=tcp")
    await fails(unreachable.expect_rejection(503), "network")
    await fails(unreachable.expect_ringing(), "refused")


@ensureDeferred
async def test_a_wrong_password_fails_the_test(sip_phone, sip_domain):
    await fails(
        sip_phone(**sip_domain.account("alice") | {"password": "wrong"}), "to register, but.*password"
    )
