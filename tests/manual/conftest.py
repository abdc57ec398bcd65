import pytest

from harness.programs.asterisk import Asterisk


@pytest.fixture(scope="package")
def pbx():
    with Asterisk() as running:
        yield running
