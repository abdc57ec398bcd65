"""An in-memory network on a fake clock, and a scripted SIP peer. Nothing here touches a real socket."""

import errno
import random
import re
from types import SimpleNamespace
from typing import NamedTuple

from twisted.internet.defer import ensureDeferred
from twisted.internet.protocol import ClientFactory, DatagramProtocol, Protocol
from twisted.names import dns
from twisted.python.failure import Failure

from tests.support.memory_sockets import HeapClock, Host
from twisted_sipua.sip.location.dns import Service
from twisted_sipua.sip.location.dns_system import ResolvConf
from twisted_sipua.wire.framing import Framer, KeepAlive
from twisted_sipua.wire.message import Message, Request
from twisted_sipua.wire.parser import BadMessage, parse_message


class Sent(NamedTuple):
    time: float
    transport: str
    source: tuple[str, int]
    destination: tuple[str, int]
    data: bytes


class Network:
    def __init__(self, seed=1):
        self.clock = HeapClock()
        self.random = random.Random(seed)
        self.delay = 0.0  # one way
        self.loss = 0.0  # the share of datagrams lost
        # (data, source, destination) -> one delay for each copy of a datagram; None leaves it alone.
        self.filter = None
        self.bounces = False  # whether a datagram to a closed port brings an ICMP error back
        self.log = []  # all that was Sent, whether or not it arrived
        self.names = {}  # "example.com" -> addresses
        self.services = {}  # "_sip._udp.example.com" -> (target, port) pairs, in order of priority
        self.hosts = {}
        self.streams = {}

    def host(self, ip):
        if ip not in self.hosts:
            self.hosts[ip] = Host(self, ip)
        return self.hosts[ip]

    def attach(self, stack):
        """Cut a stack off from real DNS, the hosts file and the routing table."""
        self.attach_names(stack)
        stack.transports._sources.towards = lambda peer: stack.reactor.ip
        return stack

    def attach_names(self, stack):
        stack.locator._resolver = SimpleNamespace(ask=self._ask, close=lambda: None)
        stack.locator._system = None
        stack.locator._hosts = SimpleNamespace(read=lambda now: {})
        stack.locator._configuration = lambda: ResolvConf([], [])

    def _ask(self, name, kind):
        async def result(optional=False):
            if kind == dns.SRV:
                return tuple(Service(n, 0, *server) for n, server in enumerate(self.services.get(name, ())))
            return tuple(a for a in self.names.get(name, ()) if kind == (dns.AAAA if ":" in a else dns.A))

        return SimpleNamespace(result=result)

    def advance(self, seconds=0):
        self.clock.advance(seconds)

    def until(self, condition, limit=120):
        """Advance until the condition holds, and say whether it did within the limit."""
        deadline = self.clock.seconds() + limit
        while not condition():
            if not self.clock.step(deadline):
                self.clock.rightNow = deadline
                return False
        return True

    def run(self, work, limit=120):
        results = []
        ensureDeferred(work).addBoth(results.append)
        assert self.until(lambda: results, limit), f"no result in {limit} s"
        if isinstance(results[0], Failure):
            results[0].raiseException()
        return results[0]

    def reset_connections(self):
        for stream in list(self.streams):
            stream.lost()

    def record(self, transport, data, source, destination):
        self.log.append(Sent(self.clock.seconds(), transport, source, destination, data))

    def send_datagram(self, data, source, destination):
        self.record("udp", data, source, destination)
        delays = self.filter(data, source, destination) if self.filter else None
        for delay in [self.delay] if delays is None else delays:
            if not self.loss or self.random.random() >= self.loss:
                self.clock.callLater(delay, self._deliver, data, source, destination)

    def _deliver(self, data, source, destination):
        host = self.hosts.get(destination[0])
        if port := host and host.ports.get(("UDP", destination[1])):
            port.owner.datagramReceived(data, source)
        elif self.bounces:
            self.clock.callLater(self.delay, self.bounce, data[:520], source, destination)

    def bounce(self, quoted, source, destination, error=errno.ECONNREFUSED):
        """An ICMP error about a datagram from `source`, which only a stack hears."""
        port = self.hosts[source[0]].ports.get(("UDP", source[1]))
        if port and hasattr(port.owner, "bounced"):
            port.owner.bounced(destination, quoted, error)


def wire_bytes(message):
    """Text gets CRLF line ends and a true Content-Length, and loses its first line's indentation."""
    if isinstance(message, Message):
        return message.encode()
    if isinstance(message, bytes):
        return message
    text = message.replace("\r\n", "\n").lstrip("\n").rstrip(" ")
    indent = " " * (len(text) - len(text.lstrip(" ")))
    head, _, body = "\n".join(line.removeprefix(indent) for line in text.split("\n")).partition("\n\n")
    lines = [line for line in head.splitlines() if not re.match(r"(?i)(content-length|l) *:", line)]
    data = body.replace("\n", "\r\n").encode()
    return "\r\n".join([*lines, f"Content-Length: {len(data)}", "", ""]).encode() + data


class Peer:
    """A far end that does only what the test says: it neither repeats messages nor hides repeats."""

    def __init__(self, network, ip, port=5060, transport="udp"):
        self.network, self.ip, self.port, self.transport = network, ip, port, transport
        self.address = (ip, port)
        self.inbox = []  # every message so far
        self.unread = []  # those that `expect` has not returned
        self.other = []  # keep-alives, STUN and whatever else was not SIP, as bytes
        self.remote = None  # where `send` goes by default: the last address sent to or heard from
        self.connections = {}
        self._arrivals = {}
        self._host = network.host(ip)
        if transport == "udp":
            protocol = DatagramProtocol()
            protocol.datagramReceived = self._datagram_received
            self._port = self._host.listenUDP(port, protocol, ip)
        else:
            self._port = self._host.listenTCP(port, self._factory(), interface=ip)

    def _factory(self):
        return ClientFactory.forProtocol(lambda: _PeerConnection(self))

    def _datagram_received(self, data, source):
        try:
            self.received(parse_message(data), source)
        except BadMessage:
            self.other.append(data)

    def received(self, message, source):
        self.remote = source
        self._arrivals[message] = source, self.network.clock.seconds()
        self.inbox.append(message)
        self.unread.append(message)

    def source_of(self, message):
        return self._arrivals[message][0]

    def time_of(self, message):
        return self._arrivals[message][1]

    def send(self, message, to=None):
        """`to` is (ip, port). The message arrives when the clock next advances."""
        to = self.remote = to or self.remote
        assert to is not None, "say where to send: peer.send(message, to=(ip, port))"
        if self.transport == "udp":
            self._port.write(wire_bytes(message), to)
            return
        if to not in self.connections:
            self._host.connectTCP(*to, self._factory())
            assert self.network.until(lambda: to in self.connections, 5), f"cannot connect to {to}"
        if message == KeepAlive.PING.value:
            self.connections[to].protocol.framer.expect_pong()
        self.connections[to].write(wire_bytes(message))

    def expect(self, wanted, within=40):
        """The oldest unread request with this method, or response with this status. Others stay unread."""

        def find():
            return next((message for message in self.unread if _kind(message) == wanted), None)

        assert self.network.until(find, within), f"no {wanted} in {within} s; unread: {self.unread}"
        found = find()
        self.unread.remove(found)
        return found

    def expect_nothing(self, seconds):
        """Nothing more arrives, counting from now."""
        before = len(self.inbox)
        self.network.advance(seconds)
        assert len(self.inbox) == before, f"unexpected: {self.inbox[before:]}"

    def reply(self, request, status, headers=(), body=b"", to_tag="peer"):
        """A body is SDP unless the headers say otherwise. Returns the response, to send again or read."""
        response = request.response(status, to_tag=None if request.to.tag or status == 100 else to_tag)
        for name, value in headers.items() if isinstance(headers, dict) else headers:
            response.add(name, value)
        if body:
            data = body if isinstance(body, bytes) else re.sub(r"\r?\n", "\r\n", body).encode()
            response.set_body(response.get("content-type") or "application/sdp", data)
        self.send(response, self.source_of(request))
        return response

    def close(self):
        self._port.stopListening()
        for connection in list(self.connections.values()):
            connection.loseConnection()


def _kind(message):
    return message.method if isinstance(message, Request) else message.status


class _PeerConnection(Protocol):
    def __init__(self, peer):
        self._peer = peer
        self.framer = Framer()

    def connectionMade(self):
        self._peer.connections[self.transport.remote] = self.transport

    def dataReceived(self, data):
        for item in self.framer.feed(data):
            if isinstance(item, KeepAlive):
                self._peer.other.append(item.value)
            elif isinstance(item, BadMessage):
                self._peer.other.append(item.request.raw if item.request else data)
            else:
                self._peer.received(item, self.transport.remote)

    def connectionLost(self, reason):
        if self._peer.connections.get(self.transport.remote) is self.transport:
            del self._peer.connections[self.transport.remote]
