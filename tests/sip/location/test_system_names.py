"""Names that only the system knows. Its resolver is a stand-in, and DNS is a scripted server."""

import queue
import socket
import subprocess
import sys
import threading

import pytest

from tests.sip.location.test_locator import ONE, TWO, world  # noqa: F401
from twisted_sipua.sip.location import system_names
from twisted_sipua.sip.location.dns_system import ResolvConf
from twisted_sipua.sip.location.locator import Locator
from twisted_sipua.sip.transport.hop import Unreachable

# ruff: noqa: F811
MAX_QUEUED = system_names.MAX_QUEUED


class System:
    """Its threads are real. The reactor waits for each, unless the system is `stuck`."""

    def __init__(self, reactor):
        self.names, self.asked, self.stuck = {}, [], False
        self.release = threading.Event()
        self._calls = queue.Queue()
        self._settle, reactor.settle = reactor.settle, self.settle
        reactor.callFromThread = lambda *call: self._calls.put(call)

    def getaddrinfo(self, host, *_, **__):
        self.asked.append(host)
        if self.stuck:
            self.release.wait(30)
        found = self.names.get(host.removesuffix("."), socket.EAI_NONAME)
        if isinstance(found, int):
            raise socket.gaierror(found, "no address")
        return [(0, 0, 0, "", (address, 0)) for address in found]

    def settle(self):
        for _ in range(100):
            self._settle()
            for thread in threading.enumerate():
                if thread.name == "sipua-names" and not self.stuck:
                    thread.join(10)
            if self._calls.empty():
                return
            function, *arguments = self._calls.get()
            function(*arguments)


@pytest.fixture
def system(world, monkeypatch):
    made, real = System(world.reactor), socket.getaddrinfo

    def getaddrinfo(host, *arguments, **options):
        return (real if options.get("flags") else made.getaddrinfo)(host, *arguments, **options)

    monkeypatch.setattr(socket, "getaddrinfo", getaddrinfo)
    monkeypatch.setattr(system_names, "MAX_QUEUED", MAX_QUEUED)
    world.locator = Locator(world.reactor)
    world.locator._configuration = lambda: ResolvConf([world.dns.socket.getsockname()], [])
    yield made
    world.locator.close()
    made.release.set()


@pytest.mark.parametrize("host", ["pbx", "PBX.vpn.test", "pbx.local", "pbx.local."])
@pytest.mark.parametrize("port", ["", ":5060"])
def test_a_name_that_dns_lacks(world, system, host, port):
    system.names[host.lower().rstrip(".")] = ["2001:db8::1", "fe80::1%eth0", ONE, ONE]
    assert world.locate(f"sip:{host}{port}") == [f"udp:{ONE}:5060", "udp:[2001:db8::1]:5060"]


def test_the_server_in_an_srv_record(world, system):
    world.dns.srv("_sip._udp.tel.test", "pbx.local", 5070)
    system.names["pbx.local"] = [ONE]
    assert world.locate("sip:tel.test") == [f"udp:{ONE}:5070"]


@pytest.mark.parametrize(("uri", "seconds"), [("sip:pbx.local", 0.5), ("sip:pbx.local:5060", 0)])
def test_local_does_not_wait_for_silent_dns(world, system, uri, seconds):
    world.dns.fault, system.names["pbx.local"] = lambda query: "drop", [ONE]
    assert world.locate(uri, within=seconds) == [f"udp:{ONE}:5060"]


@pytest.mark.parametrize("stuck", [False, True])
def test_an_office_with_local_in_its_dns_keeps_its_srv_records(world, system, stuck):
    world.dns.srv("_sip._udp.office.local", "pbx.office.local", 5070)
    world.dns.host("pbx.office.local", TWO)
    system.names["office.local"], system.stuck = [ONE], stuck
    assert world.locate("sip:office.local") == [f"udp:{TWO}:5070"]


def test_in_an_outage_the_system_is_asked_for_the_full_name_only(world, system):
    world.dns.fault, system.names["pbx.vpn.test"] = lambda query: "drop", [ONE]
    assert world.locate("sip:pbx.vpn.test", within=11) == [f"udp:{ONE}:5060"]
    assert system.asked == ["pbx.vpn.test."]


def test_what_the_system_is_never_asked(world, system):
    world.dns.host("tel.test", ONE)
    world.locate("sip:tel.test")
    for name in ("pbx.invalid", "10.1", "5551234", "0x7f.1"):
        with pytest.raises(Unreachable):
            world.locate(f"sip:{name}")
    world.locator.close()
    world.locator = Locator(world.reactor, [world.dns.nameserver])
    for name in ("pbx.local", "pbx.vpn.test"):
        with pytest.raises(Unreachable, match="name not found"):
            world.locate(f"sip:{name}")
    assert not system.asked


def test_an_answer_is_kept_renewed_and_outlives_a_failure(world, system):
    for answer, used in [([ONE], ONE), (socket.EAI_AGAIN, ONE), ([TWO], TWO)]:
        system.names["pbx.local"] = answer
        for _ in range(3):
            hops = world.locate("sip:pbx.local:5060")
        assert hops == [f"udp:{used}:5060"]
        world.reactor.run_for(31)
    assert len(system.asked) == 3


def test_a_stuck_system_costs_few_threads_and_a_bounded_time(world, system):
    system.stuck = True
    results = [world.start(f"sip:pbx{number}.local:5060")[1] for number in range(100)]
    world.reactor.run_for(5)
    assert all("name not found" in str(result[0].value) for result in results)
    assert len(system.asked) <= system_names.MAX_THREADS


def test_nor_does_it_hold_up_the_exit():
    program = """
import socket, time
from twisted_sipua.sip.location.system_names import SystemNames
from twisted.internet.task import react
socket.getaddrinfo = lambda *_, **__: time.sleep(600)
react(lambda reactor: SystemNames(reactor).addresses("pbx.local", 0.01))
"""
    subprocess.run([sys.executable, "-c", program], check=True, timeout=30)
