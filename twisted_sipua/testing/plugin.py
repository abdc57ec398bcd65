"""The pytest plugin. Pytest loads it in every run, so it imports nothing until a fixture is used."""

from __future__ import annotations

import sys
from collections.abc import Callable, Generator, Iterator
from typing import TYPE_CHECKING, Any

import pytest

if TYPE_CHECKING:
    from twisted.internet.defer import Deferred

    from twisted_sipua.sandbox import Domain, Sandbox
    from twisted_sipua.testing.resources import Resources
    from twisted_sipua.testing.sip_phone import SipPhone

_resources: dict[pytest.Item, Resources] = {}


def pytest_addoption(parser: pytest.Parser) -> None:
    parser.addini("sip_timeout", "seconds that a SIP test waits for each thing it expects", default="10")


@pytest.fixture
def _sip_resources(request: pytest.FixtureRequest) -> Iterator[Resources]:
    pytest_twisted = sys.modules.get("pytest_twisted")
    if pytest_twisted is None or not request.config.pluginmanager.is_registered(pytest_twisted):
        pytest.fail(
            "The SIP fixtures need the pytest-twisted plugin: pip install 'twisted-sipua[testing]', "
            "and do not turn it off with -p no:twisted",
            pytrace=False,
        )
    timeout = _timeout(request.config.getini("sip_timeout"))

    from twisted.internet import reactor

    from twisted_sipua.testing.resources import Resources

    resources = _resources[request.node] = Resources(reactor, timeout)
    yield resources
    del _resources[request.node]
    complaints = resources.neglected_by_fixtures()
    pytest_twisted.blockon(resources.close())
    _fail_for(complaints)


def _fail_for(complaints: list[str]) -> None:
    if complaints:
        pytest.fail("\n".join(complaints), pytrace=False)


def _timeout(text: str) -> float:
    if not text.replace(".", "", 1).isdecimal() or not float(text):
        pytest.fail(f"sip_timeout must be a number of seconds above 0, not {text!r}", pytrace=False)
    return float(text)


@pytest.fixture
def sip_phone(_sip_resources: Resources) -> Callable[..., Deferred[SipPhone]]:
    """Makes phones that last for this test: `alice = await sip_phone("sip:alice@pbx.test", password=...)`."""
    return _sip_resources.add_phone


@pytest.fixture
def sip_sandbox(_sip_resources: Resources) -> Sandbox:
    """The sandbox around `sip_domain`, for adding further domains."""
    return _sip_resources.open_sandbox()


@pytest.fixture
def sip_domain(sip_sandbox: Sandbox) -> Domain:
    """A registrar and proxy for example.test, on loopback: `await sip_phone(**sip_domain.account("bob"))`."""
    return sip_sandbox.add_domain("example.test")


# Last, so that it runs only after a test that has raised nothing.
@pytest.hookimpl(trylast=True)
def pytest_runtest_call(item: pytest.Item) -> None:
    if item in _resources:
        _fail_for(_resources[item].neglected_by_the_test())


# The older kind of wrapper, since an unrelated run may have an older pytest.
@pytest.hookimpl(hookwrapper=True)
def pytest_runtest_makereport(item: pytest.Item) -> Generator[None, Any, None]:
    outcome = yield
    if item not in _resources or outcome.excinfo is not None:
        return
    resources, report = _resources[item], outcome.get_result()
    if report.when == "setup":
        resources.begin_test()
    resources.was_cut_short |= not report.passed
    if report.failed:
        report.sections += resources.ladders()
