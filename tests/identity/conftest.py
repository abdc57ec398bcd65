import pytest
from twisted.logger import LogLevel, globalLogPublisher

from harness.signed_requests import World


@pytest.fixture(autouse=True)
def logged_errors():
    """`verify` turns a bug into a failed verdict and a log entry. No test may pass on that."""
    errors = []

    def observe(event):
        if event["log_level"] is LogLevel.critical and "identity" in event.get("log_namespace", ""):
            errors.append(event["log_failure"].getTraceback())

    globalLogPublisher.addObserver(observe)
    yield errors
    globalLogPublisher.removeObserver(observe)
    assert not errors, errors[0]


@pytest.fixture
def make_world(tmp_path):
    worlds = []

    def make(**settings):
        worlds.append(World(tmp_path, **settings))
        return worlds[-1]

    yield make
    for world in worlds:
        world.verifier.close()
        world.web.advance(0)
        assert not world.web.getDelayedCalls()


@pytest.fixture
def world(make_world):
    return make_world()
