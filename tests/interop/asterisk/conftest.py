"""Each test has an Asterisk of its own. One phone, which a worker's tests share, holds all the accounts."""

import pytest

from harness.programs.daemon import Daemon
from tests.interop.asterisk.office import Office
from tests.interop.calling import borrowed


@pytest.fixture(scope="package")
def running():
    with Daemon(args=["--trace"]) as phone:
        yield phone


@pytest.fixture
def pbx(make_asterisk):
    return make_asterisk()


@pytest.fixture
def office(pbx, running):
    with borrowed(running):
        yield Office(pbx, running)
