import pytest

from tests.support.asterisk import Asterisk


@pytest.fixture(scope="package")
def pbx():
    with Asterisk() as running:
        yield running
