from types import SimpleNamespace

import pytest
from twisted.internet.task import Clock
from twisted.logger import capturedLogs, formatEvent

from twisted_sipua.daemon.activity_log import GATHER_SECONDS, LINES_AT_ONCE, ActivityLog
from twisted_sipua.phone.events import AccountChanged, CallIncoming, EventHub
from twisted_sipua.phone.snapshots import AccountInfo, CallInfo


@pytest.fixture
def watched():
    clock, hub = Clock(), EventHub(lambda: 0.0)
    activity = ActivityLog(clock, SimpleNamespace(subscribe=hub.subscribe, accounts={}))
    with capturedLogs() as entries:
        yield clock, hub, lambda: [formatEvent(entry) for entry in entries]
    activity.close()
    assert not clock.getDelayedCalls()


def incoming(id, remote="sip:bob@example.com"):
    known = {"id": id, "account": "sip:alice@example.com", "remote": remote}
    return CallInfo(**dict.fromkeys(CallInfo.__struct_fields__) | known)


def test_a_burst_shares_one_entry_and_loses_no_line(watched):
    clock, hub, entries = watched
    for id in range(100):
        hub.emit(CallIncoming, incoming(id))
    clock.advance(GATHER_SECONDS)
    assert len(entries()) == LINES_AT_ONCE + 1
    assert [int(line.split()[1]) for line in "\n".join(entries()).splitlines()] == list(range(100))


def test_a_caller_cannot_write_to_the_terminal(watched):
    _, hub, entries = watched
    hub.emit(CallIncoming, incoming(1, "sip:{x}\n\x1b[2J@example.com"))
    assert entries()[0].isprintable()
    assert "{x}" in entries()[0]


def test_a_refresh_is_not_news(watched):
    _, hub, entries = watched
    for state in ["registering", "registered", "registered", "unregistered"]:
        hub.emit(AccountChanged, AccountInfo("sip:a@b", state, None, False, [], None))
    assert entries() == ["sip:a@b registered", "sip:a@b unregistered"]
