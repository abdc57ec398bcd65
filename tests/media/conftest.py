import random

import pytest
from twisted.logger import capturedLogs

from harness.media_rig import HERE, Rig


@pytest.fixture
def failures():
    """The engine logs an exception and goes on. A test that expects one must clear it from this list."""
    with capturedLogs() as events:
        yield events
    assert not [event["log_failure"].getTraceback() for event in events if "log_failure" in event]


@pytest.fixture
def rig(failures):
    random.seed(1)  # The order of ports and the times of reports.
    rig = Rig()
    yield rig
    rig.engine.close()
    assert not rig.clock.getDelayedCalls()
    assert not [address for address in rig.network.sockets if address[0] == HERE]
