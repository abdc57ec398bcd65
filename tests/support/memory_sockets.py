"""The clock, hosts and sockets of the in-memory network. Tests use them through network.py."""

import errno
import heapq
import itertools

from twisted.internet import error
from twisted.internet.address import IPv4Address, IPv6Address
from twisted.internet.base import DelayedCall
from twisted.internet.interfaces import IConsumer, ITransport
from twisted.internet.task import Clock
from twisted.python.failure import Failure
from zope.interface import implementer

MAX_DATAGRAM_BYTES = 65507


class HeapClock(Clock):
    """Each call runs at its own time, however far the clock is advanced; equal times keep their order."""

    def __init__(self):
        super().__init__()
        self._heap = []
        self._order = itertools.count()

    def callLater(self, delay, function, *args, **kwargs):
        assert delay >= 0, f"a real reactor refuses the delay {delay}"
        due = self.rightNow + delay
        call = DelayedCall(due, function, args, kwargs, lambda _: None, self._push, self.seconds)
        self._push(call)
        return call

    def _push(self, call):
        heapq.heappush(self._heap, (call.getTime(), next(self._order), call))

    def getDelayedCalls(self):
        return list(dict.fromkeys(call for _, _, call in self._heap if call.active()))

    def step(self, deadline):
        """Run the next call, if one is due by the deadline."""
        while self._heap and self._heap[0][0] <= deadline:
            due, _, call = heapq.heappop(self._heap)
            if call.active() and call.getTime() > due:
                self._push(call)
            elif call.active():
                self.rightNow = max(self.rightNow, due)
                call.called = 1
                call.func(*call.args, **call.kw)
                return True
        return False

    def advance(self, amount):
        deadline = self.rightNow + amount
        while self.step(deadline):
            pass
        self.rightNow = max(self.rightNow, deadline)


def _address(kind, host, port):
    return (IPv6Address if ":" in host else IPv4Address)(kind, host, port)


class Host:
    """The reactor of one machine."""

    running = True

    def __init__(self, network, ip):
        self.network, self.ip = network, ip
        self.ports = {}
        self.seconds = network.clock.seconds
        self.drops_connections = False  # like a firewall that answers no SYN
        self._free_ports = itertools.count(40000)

    def callLater(self, delay, function, *args, **kwargs):
        call = self.network.clock.callLater(delay, function, *args, **kwargs)
        call.host = self
        return call

    def callFromThread(self, function, *args, **kwargs):
        self.callLater(0, function, *args, **kwargs)

    callWhenRunning = callFromThread

    def getDelayedCalls(self):
        return [call for call in self.network.clock.getDelayedCalls() if getattr(call, "host", None) is self]

    def addWriter(self, writer):
        raise AssertionError("a real socket was opened: call network.attach(stack) first")

    addReader = addWriter

    def listenUDP(self, port, protocol, interface="", maxPacketSize=8192):
        bound = self._bind("UDP", interface, port, protocol)
        protocol.makeConnection(bound)
        return bound

    def listenTCP(self, port, factory, backlog=50, interface=""):
        return self._bind("TCP", interface, port, factory)

    def _bind(self, kind, interface, number, owner):
        assert interface not in ("", "0.0.0.0", "::"), f"listen on {self.ip}, not on a wildcard"
        number = number or next(self._free_ports)
        if interface != self.ip:
            problem = OSError(errno.EADDRNOTAVAIL, "Cannot assign requested address")
        elif (kind, number) in self.ports:
            problem = OSError(errno.EADDRINUSE, "Address already in use")
        else:
            self.ports[kind, number] = Port(self, kind, number, owner)
            return self.ports[kind, number]
        raise error.CannotListenError(interface, number, problem)

    def connectTCP(self, host, port, factory, timeout=30, bindAddress=None):
        return Connector(self.network, (self.ip, next(self._free_ports)), (host, port), factory)


class Port:
    def __init__(self, host, kind, number, owner):
        self.host, self.kind, self.number, self.owner = host, kind, number, owner

    def getHost(self):
        return _address(self.kind, self.host.ip, self.number)

    def write(self, data, destination):
        if len(data) > MAX_DATAGRAM_BYTES:
            raise error.MessageLengthError("message too long")
        self.host.network.send_datagram(data, (self.host.ip, self.number), tuple(destination))

    def stopListening(self):
        if self.host.ports.get((self.kind, self.number)) is self:
            del self.host.ports[self.kind, self.number]
            if self.kind == "UDP":
                self.owner.doStop()


class Connector:
    def __init__(self, network, source, destination, factory):
        self._network, self._source, self._destination, self._factory = network, source, destination, factory
        self._call = network.clock.callLater(2 * network.delay, self._arrive)
        self._stream = None

    def _arrive(self):
        host = self._network.hosts.get(self._destination[0])
        if host is None or host.drops_connections:
            return
        port = host.ports.get(("TCP", self._destination[1]))
        if port is None:
            self._factory.clientConnectionFailed(self, Failure(error.ConnectionRefusedError()))
            return
        near = self._stream = Stream(self._network, self._source, self._destination)
        far = Stream(self._network, self._destination, self._source)
        near.other, far.other = far, near
        far.start(port.owner)
        near.start(self._factory)

    def disconnect(self):
        if self._call.active():
            self._call.cancel()
        elif self._stream is not None:
            self._stream.loseConnection()


@implementer(ITransport, IConsumer)
class Stream:
    """One end of a connection."""

    def __init__(self, network, local, remote):
        self.network, self.local, self.remote = network, local, remote
        self.disconnecting = False
        self.protocol = self.other = self.producer = None
        self._last_arrival = 0.0

    def start(self, factory):
        self.network.streams[self] = None
        self.protocol = factory.buildProtocol(self.getPeer())
        self.protocol.makeConnection(self)

    def getHost(self):
        return _address("TCP", *self.local)

    def getPeer(self):
        return _address("TCP", *self.remote)

    def registerProducer(self, producer, streaming):
        self.producer = producer

    def unregisterProducer(self):
        self.producer = None

    def write(self, data):
        if not self.disconnecting:
            self.network.record("tcp", data, self.local, self.remote)
            self._in_order(self.other._receive, data)

    def writeSequence(self, pieces):
        self.write(b"".join(pieces))

    def _in_order(self, function, argument):
        clock = self.network.clock
        self._last_arrival = max(self._last_arrival, clock.seconds() + self.network.delay)
        clock.callLater(self._last_arrival - clock.seconds(), function, argument)

    def _receive(self, data):
        if not self.disconnecting:
            self.protocol.dataReceived(data)

    def loseConnection(self, reason=error.ConnectionDone):
        if not self.disconnecting:
            self.disconnecting = True
            self.network.clock.callLater(0, self.lost, reason)
            self._in_order(self.other.lost, reason)

    def abortConnection(self):
        self.loseConnection(error.ConnectionLost)

    def lost(self, reason=error.ConnectionLost):
        if self in self.network.streams:
            del self.network.streams[self]
            self.disconnecting = True
            self.protocol.connectionLost(Failure(reason()))
