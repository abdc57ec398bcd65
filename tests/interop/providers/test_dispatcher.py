"""examples/dispatcher, with only its addresses changed."""

import tomllib
from pathlib import Path

import pytest

from harness.programs.installed import need
from harness.programs.processes import Process, is_bound, random_network, tail
from tests.interop.providers.scenario import Scenario
from tests.interop.providers.steps import eventually

EXAMPLE = Path(__file__).parents[3] / "examples" / "dispatcher"


@pytest.fixture
def network():
    return random_network()


def on_loopback(name, network):
    return (EXAMPLE / name).read_text().replace("192.0.2", network)


@pytest.fixture
def phones(network, make_daemon):
    text = on_loopback("phone.toml", network)
    return [make_daemon(tomllib.loads(text.replace(".11:", f".{number}:"))) for number in (11, 12)]


@pytest.fixture
def dispatcher(network, tmp_path):
    for name in ("kamailio.cfg", "dispatcher.list"):
        (tmp_path / name).write_text(on_loopback(name, network))
    command = [need("kamailio"), "-DD", "-E", "--atexit=no", "-Y", ".", "-w", ".", "-f", "kamailio.cfg"]
    process = Process(command, tmp_path / "kamailio.log")
    try:
        process.wait_until(lambda: is_bound("udp", f"{network}.10", 5060), "Kamailio listens")
        yield process
    finally:
        process.stop(grace=0)
        print(tail(process.log_file))


def test_new_calls_go_on_when_one_of_two_phones_is_killed(network, phones, dispatcher, play):
    def place_calls(count):
        play(Scenario().calls().hangs_up(), f"{network}.10:5060", calls=count, args=["-r", 20]).wait()

    def calls_taken(phone):
        return len(phone.events("call.ended"))

    first, second = phones
    place_calls(6)
    assert (calls_taken(first), calls_taken(second)) == (3, 3)

    first.kill()
    place_calls(6)
    assert calls_taken(second) == 9
    assert f"down: sip:{network}.11" in tail(dispatcher.log_file)

    first.start()
    eventually(lambda: f"up: sip:{network}.11" in tail(dispatcher.log_file).rpartition("down:")[2])
    place_calls(6)
    assert (calls_taken(first), calls_taken(second)) == (3, 12)
