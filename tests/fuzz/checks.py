"""What counts as a finding in every target, beyond an exception."""

import random
import warnings
from contextlib import contextmanager

import msgspec
from twisted.logger import capturedLogs

from tests.phone.rig import PHONE, Rig
from twisted_sipua.wire.parser import BadMessage, parse_message


def check(target, data):
    state = random.getstate()
    random.seed(0)  # the phone's jitter, so that a finding can be repeated
    try:
        with capturedLogs() as logged, warnings.catch_warnings():
            warnings.simplefilter("error", RuntimeWarning)
            target.run(data)
    finally:
        random.setstate(state)
    failures = [entry["log_failure"].getTraceback() for entry in logged if entry.get("log_failure")]
    assert not failures, failures[0]


@contextmanager
def judged_rig():
    """Afterwards every call has ended once, nothing is left, and all that the phone said was well formed."""
    rig = Rig()
    yield rig
    rig.close()
    for handset in rig.handsets:
        msgspec.json.encode(handset.log)
    for sent in rig.network.log:
        if sent.source[0] == PHONE and sent.data[:1].isalpha():
            _check_sent(sent.data)


def _check_sent(data):
    head = data.partition(b"\r\n\r\n")[0]
    assert head.count(b"\r") == head.count(b"\n") == head.count(b"\r\n"), f"a stray line end in {data!r}"
    if data.startswith(b"SIP/2.0 "):
        # The RFCs ask for 500 in a few places, and there the phone says why.
        assert not data.startswith(b"SIP/2.0 500") or b"\nWarning:" in head, data
        return
    try:
        parse_message(data)
    except BadMessage as error:
        assert error.status == 513, f"the phone sent {data!r}: {error}"
