"""What these tests do with a phone again and again."""

import base64
import inspect
import itertools
import time

from harness.programs.lab import LEGACY, PASSWORD
from harness.tones import tone_seconds
from tests.interop.calling import new_user, wait_until

BARESIP_TONE = 440
_FRESH_TONES = itertools.cycle(range(700, 3300, 200))


def eventually(find, timeout=15):
    return wait_until(find, inspect.getsource(find).strip(), timeout)


def registered_baresip(make_baresip, lab, domain=LEGACY, **options):
    """It knows no Service-Route, so it can start a call only from legacy.test."""
    return make_baresip(new_user(), domain, password=PASSWORD, proxy=lab.proxy(domain), **options)


def dial(phone, to):
    return phone.wait_call(phone.request("call.dial", to=to), "active")


def answer(phone):
    call = phone.wait_event("call.incoming")["call"]
    phone.request("call.answer", call=call["id"])
    return phone.wait_call(call, "active")


def hang_up(phone, call):
    phone.request("call.hangup", call=call["id"])
    return phone.wait_call(call, "ended")


def ending(phone, call):
    end = phone.wait_call(call, "ended")["end"]
    return end["by"], end["status"], end["reason"]


def wait_until_call(phone, call, **fields):
    def find():
        return [c for c in phone.request("status")["calls"] if c["id"] == call["id"] and c | fields == c]

    return eventually(find)[0]


def hears(phone, call, frequency, timeout=10):
    """Whether, from now on, the phone gets a fifth of a second of this tone."""
    pcm, deadline = b"", time.monotonic() + timeout
    with phone.connect() as listener:
        listener.request("call.stream", call=call["id"], rate=8000)
        while tone_seconds(pcm, frequency) < 0.2:
            try:
                frame = listener.wait_event("call.audio", timeout=deadline - time.monotonic())
            except TimeoutError:
                return False
            pcm += base64.b64decode(frame["pcm"])
    return True


def play_fresh_tone(phone, call):
    """One that no earlier step can have left in a recording."""
    frequency = next(_FRESH_TONES)
    phone.request("call.play", call=call["id"], source=f"tone:{frequency}")
    return frequency


def assert_two_way_audio(phone, call, baresip):
    frequency = play_fresh_tone(phone, call)
    assert hears(phone, call, BARESIP_TONE)
    baresip.wait_for_tone(frequency, 0.2)


def assert_echo(phone, call):
    """For a peer that sends back what it gets, as SIPp does."""
    assert hears(phone, call, play_fresh_tone(phone, call))
