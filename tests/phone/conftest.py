import gc

import pytest
from twisted.logger import globalLogPublisher

from tests.phone.rig import Rig


@pytest.fixture
def logged():
    entries = []
    globalLogPublisher.addObserver(entries.append)
    yield entries
    globalLogPublisher.removeObserver(entries.append)


@pytest.fixture
def rig(logged):
    """Every test also shows that nothing failed unseen, and that a stopped phone leaves nothing behind."""
    gc.collect(0)
    logged.clear()
    made = Rig()
    yield made
    made.close()
    gc.collect(0)
    failures = [entry["log_failure"].getTraceback() for entry in logged if entry.get("log_failure")]
    assert not failures, failures[0]


@pytest.fixture
def alice(rig):
    """Registered through the scripted `rig.server`, with a Service-Route and id-coexist."""
    return rig.registered()


@pytest.fixture
def server(rig):
    return rig.server
