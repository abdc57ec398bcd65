"""Calls on a running `twistd`, for tests that share one phone."""

import contextlib
import time
import uuid

import pytest

from harness.programs.daemon import TIMEOUT, Daemon
from harness.tones import tone_seconds

OUR_TONE, THEIR_TONE = 1000, 440


def wait_until(is_true, what, timeout=TIMEOUT):
    deadline = time.monotonic() + timeout
    while not (result := is_true()):
        assert time.monotonic() < deadline, f"waited {timeout} s until {what}"
        time.sleep(0.05)
    return result


def new_user():
    return f"u{uuid.uuid4().hex[:8]}"


def register(phone, account):
    phone.request("account.add", **account)
    return phone.wait_account(account["aor"])["aor"]


def direct_account(phone, **settings):
    """Its AOR is also where it can be called."""
    return phone.request("account.add", aor=phone.uri(new_user()), register=False, **settings)["aor"]


@contextlib.contextmanager
def borrowed(phone):
    """Leave a shared phone with no accounts. Its log shows with a failure, and must have no traceback."""
    start = len(phone.log())
    yield phone
    log = phone.log()[start:]
    print(f"--- {phone} ---\n{log[-12000:]}")
    for account in phone.request("status")["accounts"]:
        phone.request("account.remove", account=account["aor"])
    assert "Traceback" not in log


def shared_phone():
    """Two fixtures for a module: `running, phone = shared_phone()`."""

    @pytest.fixture(scope="module")
    def running():
        with Daemon(args=["--trace"]) as phone:
            yield phone

    @pytest.fixture
    def phone(running):
        with borrowed(running):
            yield running

    return running, phone


class Leg:
    """One phone's end of a call. `info` is the call as it was last seen."""

    def __init__(self, phone, info):
        self.phone, self.info, self.id = phone, info, info["id"]
        self.recording = phone.folder / f"{self.id}.wav"

    @classmethod
    def dial(cls, phone, account, to, **params):
        return cls(phone, phone.request("call.dial", account=account, to=to, **params))

    @classmethod
    def incoming(cls, phone, account):
        event = phone.wait_event("call.incoming", lambda event: event["call"]["account"] == account)
        return cls(phone, event["call"])

    def request(self, method, **params):
        return self.phone.request(f"call.{method}", call=self.id, **params)

    def wait(self, state):
        self.info = self.phone.wait_call(self.id, state)
        return self.info

    def wait_event(self, name):
        return self.phone.wait_event(name, lambda event: event["call"]["id"] == self.id)

    def wait_remote_held(self, held):
        def now():
            return next(call for call in self.phone.request("status")["calls"] if call["id"] == self.id)

        wait_until(lambda: now()["remote_held"] == held, f"remote_held is {held}")

    def ending(self):
        end = self.wait("ended")["end"]
        return end["by"], end["status"]

    def answer(self):
        self.request("answer")
        self.wait("active")
        return self

    def record(self):
        self.request("record", file=self.recording)

    def wait_for_tone(self, frequency, seconds=0.5, **options):
        """Needs `record`."""
        wait_until(
            lambda: tone_seconds(self.recording, frequency, **options) >= seconds,
            f"the recording holds {seconds} s of {frequency} Hz",
        )

    def digits(self):
        self.phone.request("status")  # its reply follows every event so far
        return "".join(e["digit"] for e in self.phone.events("call.dtmf", 0) if e["call"]["id"] == self.id)


def call_baresip(phone, account, baresip, uri=None):
    leg = Leg.dial(phone, account, uri or baresip.uri())
    baresip.wait_event("CALL_INCOMING")
    baresip.accept()
    leg.wait("active")
    baresip.wait_event("CALL_ESTABLISHED")
    return leg


def answer_baresip(phone, account, baresip, uri=None):
    baresip.dial(uri or account)
    leg = Leg.incoming(phone, account).answer()
    baresip.wait_event("CALL_ESTABLISHED")
    return leg


def assert_tones_cross(*calls):
    """Each is a Leg and the baresip at its other end."""
    for leg, _ in calls:
        leg.record()
        leg.request("play", source=f"tone:{OUR_TONE}")
    for leg, baresip in calls:
        baresip.wait_for_tone(OUR_TONE)
        leg.wait_for_tone(THEIR_TONE)
        assert tone_seconds(leg.recording, OUR_TONE) == tone_seconds(baresip.heard(), THEIR_TONE) == 0
