import pytest

from harness.programs.daemon import Daemon
from harness.programs.lab import ATLANTA
from tests.interop.calling import borrowed, new_user
from tests.interop.providers.steps import eventually


@pytest.fixture(scope="package")
def _running(lab):
    with Daemon(lab.config()) as daemon:
        yield daemon


@pytest.fixture
def phone(_running):
    """One process serves many tests, since starting it takes longer than most do. It has no account yet."""
    _running.client.close()
    _running.client = _running.connect()
    _running.request("subscribe")
    with borrowed(_running):
        yield _running
    eventually(lambda: not _running.request("status")["accounts"])


@pytest.fixture
def desk(phone):
    """The phone with an account that takes and makes direct calls, as "service"."""
    phone.request("account.add", aor=phone.uri("service"), register=False)
    return phone


@pytest.fixture
def register(phone, lab):
    """Registers the phone, by default where requests without the Service-Route are refused."""

    def add(domain=ATLANTA, transport="udp", *, at=lab, **settings):
        account = phone.request("account.add", **at.account(new_user(), domain, transport, **settings))
        return phone.wait_account(account["aor"])["aor"]

    return add


@pytest.fixture
def play(make_sipp):
    """Runs a scenario. With a `target` it sends first; without, it waits."""

    def start(scenario, target=None, args=(), **options):
        return make_sipp(scenario.xml(), target, timeout=20, args=["-rtp_echo", *args], **options)

    return start
