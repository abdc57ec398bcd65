"""A real DNS server on loopback that knows only what it is told, and asks nobody.

with Dnsmasq([host("a.test", "127.0.0.5"), srv("_sip._udp.b.test", "a.test", 5070)]) as server:
    Locator(reactor, [server.nameserver])
"""

import re
import tempfile
from pathlib import Path

from harness.programs.installed import need
from harness.programs.processes import Peer, Process, free_port, tail


def host(name, *addresses):
    return "\n".join(f"host-record={name},{address}" for address in addresses)


def srv(name, target, port, priority=0, weight=0):
    return f"srv-host={name},{target},{port},{priority},{weight}"


def naptr(name, order, service, replacement, preference=50):
    return f"naptr-record={name},{order},{preference},s,{service},,{replacement}"


def cname(alias, target):
    return f"cname={alias},{target}"


class Dnsmasq(Peer):
    """`records` are lines of its configuration; change them between `stop` and `start`."""

    def __init__(self, records=(), ttl=60, address="127.0.0.1"):
        self._program = need("dnsmasq")
        self.records = list(records)
        self.ttl = ttl
        self.address, self.port = address, free_port(address)
        self.nameserver = f"[{address}]:{self.port}" if ":" in address else f"{address}:{self.port}"
        self._temporary = tempfile.TemporaryDirectory(prefix="dnsmasq-")
        self.folder = Path(self._temporary.name)
        self._process = None

    def __str__(self):
        return f"dnsmasq on {self.nameserver}"

    def start(self):
        settings = f"port={self.port} listen-address={self.address} local-ttl={self.ttl} local=/#/"
        settings += " bind-interfaces no-resolv no-hosts log-queries"
        (self.folder / "conf").write_text("\n".join([*settings.split(), *self.records, ""]))
        starts = self.log().count("started")
        self._process = Process([self._program, "--no-daemon", "--conf-file=conf"], self.folder / "log")
        self._process.wait_until(lambda: self.log().count("started") > starts, "dnsmasq listens")

    def stop(self):
        if self._process:
            self._process.stop(grace=0)

    def queries(self):
        """Each (type, name) asked so far."""
        return re.findall(r"query\[(\S+)\] (\S+)", self.log())

    def log(self):
        return tail(self.folder / "log", 10**7)

    def close(self):
        self.stop()
        self._temporary.cleanup()
