import pytest
from twisted.logger import globalLogPublisher

from tests.sip.rig import Rig


@pytest.fixture(autouse=True)
def logged_bugs():
    """The stack logs an exception and goes on. A test that expects one takes it out of this list."""
    bugs = []

    def observe(event):
        if "log_failure" in event and event.get("log_namespace", "").startswith("twisted_sipua.sip"):
            bugs.append(event["log_failure"])

    globalLogPublisher.addObserver(observe)
    yield bugs
    globalLogPublisher.removeObserver(observe)
    assert not bugs, bugs[0].getTraceback()


@pytest.fixture
def rig():
    """Whatever state a test leaves the stack in, closing it must leave no timer behind."""
    made = Rig()
    yield made
    made.network.run(made.stack.close())
    assert made.stack.reactor.getDelayedCalls() == []
    assert not made.stack.client_transactions and not made.stack.server_transactions
