"""Tests of a phone menu. Run them with: pytest examples/test_ivr.py

The `ivr` fixture is a small stand-in. To test your own menu, delete it, give `caller` an account on your
PBX, and change MENU.
"""

from contextlib import suppress

import pytest_twisted
from twisted.internet.defer import Deferred

from twisted_sipua import PhoneError

MENU = "ivr"
PROMPT, SALES = 440, 660  # Hz. For spoken prompts, use expect_audio and expect_silence.


@pytest_twisted.ensureDeferred
async def test_1_leads_to_sales(caller):
    call = caller.dial(MENU)
    await call.expect_ringing()
    await call.expect_answer()
    await call.expect_tone(PROMPT)
    call.send_dtmf("1")
    await call.expect_tone(SALES)
    await call.hangup()


@pytest_twisted.ensureDeferred
async def test_2_sends_the_ticket_number(caller):
    call = caller.dial(MENU)
    await call.expect_tone(PROMPT)
    call.send_dtmf("2")
    await call.expect_dtmf("42#")


@pytest_twisted.ensureDeferred
async def test_any_other_key_ends_the_call(caller):
    call = caller.dial(MENU)
    await call.expect_tone(PROMPT)
    call.send_dtmf("9")
    await call.expect_hangup()


@pytest_twisted.ensureDeferred
async def test_an_unknown_extension_is_refused(caller):
    await caller.dial("999").expect_rejection(404)


@pytest_twisted.async_fixture()
async def caller(sip_phone, sip_domain):
    # Or: await sip_phone("sip:100@pbx.example.com", password_env="SIPUA_PASSWORD")
    return await sip_phone(**sip_domain.account("alice"))


@pytest_twisted.async_fixture(autouse=True)
async def ivr(sip_phone, sip_domain):
    phone = (await sip_phone(**sip_domain.account(MENU))).phone

    async def serve():
        with suppress(PhoneError):  # the caller hung up, or the test is over
            call = await phone.next_call()
            await call.play(f"tone:{PROMPT}")
            call.answer()
            match await call.next_digit():
                case "1":
                    await call.play(f"tone:{SALES}")
                case "2":
                    call.send_dtmf("42#")
                case _:
                    await call.hangup()

    Deferred.fromCoroutine(serve())
