"""A scripted DNS server on a loopback socket, and a reactor whose clock and polling the test drives."""

import select
import socket

from twisted.internet.task import Clock
from twisted.names import dns


class SteppedReactor(Clock):
    def __init__(self):
        super().__init__()
        self.readers, self.writers = set(), set()
        self.addReader, self.removeReader = self.readers.add, self.readers.discard
        self.addWriter, self.removeWriter = self.writers.add, self.writers.discard
        self.servers = []

    def settle(self):
        """Do all that needs no time to pass. Loopback delivers a datagram as it is sent."""
        for _ in range(1000):
            self.advance(0)
            readable, writable, _ = select.select([*self.servers, *self.readers], [*self.writers], [], 0)
            if not readable and not writable:
                return
            for each in writable:
                if each in self.writers:
                    each.doWrite()
            for each in readable:
                if each in self.readers or each in self.servers:
                    each.doRead()
        raise AssertionError("the network never went quiet")

    def run_for(self, seconds):
        self.settle()
        for _ in range(int(seconds * 2)):
            self.advance(0.5)
            self.settle()


class FakeServer:
    """`fault(query)` may return "drop" or a response code. `forge(reply)` gives datagrams to send first."""

    def __init__(self, reactor):
        self.socket = socket.socket(type=socket.SOCK_DGRAM)
        self.socket.bind(("127.0.0.1", 0))
        self.nameserver = f"127.0.0.1:{self.socket.getsockname()[1]}"
        self.fileno = self.socket.fileno
        self.records = []
        self.asked = []
        self.negative_ttl = None
        self.fault = lambda query: None
        self.forge = lambda reply: ()
        reactor.servers.append(self)

    def add(self, name, record, ttl=60):
        self.records.append(dns.RRHeader(name, record.TYPE, ttl=ttl, payload=record))

    def host(self, name, *addresses, ttl=60):
        for address in addresses:
            self.add(name, (dns.Record_AAAA if ":" in address else dns.Record_A)(address), ttl)

    def srv(self, name, target, port, priority=0, weight=0):
        self.add(name, dns.Record_SRV(priority, weight, port, target))

    def naptr(self, name, order, service, replacement, flags=b"S"):
        self.add(name, dns.Record_NAPTR(order, 50, flags, service.encode(), b"", replacement))

    def doRead(self):
        data, source = self.socket.recvfrom(512)
        request = dns.Message()
        request.fromStr(data)
        [query] = request.queries
        self.asked.append((dns.QUERY_TYPES[query.type], str(query.name)))
        if (fault := self.fault(query)) == "drop":
            return
        known = [record for record in self.records if record.name == query.name]
        reply = dns.Message(request.id, answer=1, rCode=fault or (dns.OK if known else dns.ENAME), maxSize=0)
        reply.queries = [query]
        reply.answers = [record for record in known if record.type in (query.type, dns.CNAME) and not fault]
        if not reply.answers and self.negative_ttl:
            zone = dns.Record_SOA(minimum=self.negative_ttl)
            reply.authority = [dns.RRHeader("test", dns.SOA, ttl=3600, payload=zone)]
        for datagram in [*self.forge(reply), reply.toStr()]:
            self.socket.sendto(datagram, source)
