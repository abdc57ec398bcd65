"""What every connection to the daemon has in common: bounded output, fair turns and a bounded stay."""

from collections import deque
from contextlib import suppress
from typing import Any

from twisted.internet.defer import Deferred
from twisted.internet.interfaces import IDelayedCall, IHalfCloseableProtocol, IPushProducer
from twisted.internet.protocol import Protocol, connectionDone
from twisted.logger import Logger
from twisted.python.failure import Failure
from zope.interface import implementer

from twisted_sipua.control import limits
from twisted_sipua.phone.errors import PhoneError

# Well inside the media clock's 20 ms, so that a flood of requests does not delay audio.
TURN_SECONDS = 0.002
LINGER_SECONDS = 10
STOP_SECONDS = 0.5

log = Logger()


class Connections:
    """The open connections of one server."""

    def __init__(self, reactor: Any) -> None:
        self.reactor = reactor
        self._open: set[Connection] = set()
        self._clients: set[Connection] = set()
        self._strangers: dict[Connection, IDelayedCall] = {}
        self._emptied: list[Deferred[None]] = []

    def add(self, connection: "Connection") -> None:
        self._open.add(connection)
        # The oldest makes room: idle connections then cannot lock out a client that has the token.
        if len(self._strangers) >= limits.MAX_STRANGERS:
            oldest = next(iter(self._strangers))
            self._forget_stranger(oldest)
            oldest.abort()
        self._strangers[connection] = self.reactor.callLater(limits.STRANGER_SECONDS, connection.time_out)

    def admit(self, connection: "Connection") -> None:
        if connection not in self._clients and len(self._clients) >= limits.MAX_CLIENTS:
            raise PhoneError("too_many_clients", f"the phone has {limits.MAX_CLIENTS} clients already")
        self._clients.add(connection)
        self._forget_stranger(connection)

    def remove(self, connection: "Connection") -> None:
        self._forget_stranger(connection)
        self._clients.discard(connection)
        self._open.discard(connection)
        while self._emptied and not self._open:
            self._emptied.pop().callback(None)

    async def close(self) -> None:
        """Gives each connection a moment to read its last events."""
        for connection in list(self._open):
            connection.close()
        if self._open:
            emptied: Deferred[None] = Deferred()
            self._emptied.append(emptied)
            timer = self.reactor.callLater(STOP_SECONDS, self._abort_all)
            await emptied
            _cancel(timer)

    def _abort_all(self) -> None:
        for connection in list(self._open):
            connection.abort()

    def _forget_stranger(self, connection: "Connection") -> None:
        _cancel(self._strangers.pop(connection, None))


def _cancel(timer: IDelayedCall | None) -> None:
    if timer is not None and timer.active():
        timer.cancel()


@implementer(IPushProducer, IHalfCloseableProtocol)
class Connection(Protocol):
    """A subclass stores input in `feed`, and deals with one piece of it in each `step`."""

    transport: Any

    def __init__(self, connections: Connections) -> None:
        self.backlog = 0
        self.is_closing = False
        self._connections = connections
        self._reactor = connections.reactor
        self._max_backlog = limits.STRANGER_BACKLOG_BYTES
        self._queue: deque[bytes] = deque()
        self._is_blocked = False
        self._is_stalled = False
        self._timer: IDelayedCall | None = None

    def feed(self, data: bytes) -> None:
        raise NotImplementedError

    def step(self) -> bool:
        """False once more input is needed."""
        raise NotImplementedError

    def release(self) -> None:
        """Called once, when nothing more can be written."""

    def time_out(self) -> None:
        self.abort()

    def admit(self) -> None:
        self._connections.admit(self)
        self._max_backlog = limits.MAX_BACKLOG_BYTES

    def write(self, *chunks: bytes) -> None:
        if self.is_closing:
            return
        if not self._is_blocked:
            self.transport.writeSequence(chunks)
        elif self.backlog > self._max_backlog:
            if self._max_backlog == limits.MAX_BACKLOG_BYTES:
                log.warn("Dropped a control client that left {size} bytes unread", size=self.backlog)
            self.abort()
        else:
            self._queue.extend(chunks)
            self.backlog += sum(map(len, chunks))

    def close(self) -> None:
        """Close once what was written has gone out."""
        if self.is_closing:
            return
        self.transport.unregisterProducer()
        self.transport.writeSequence(list(self._queue))
        self._stop()
        self._timer = self._reactor.callLater(LINGER_SECONDS, self.abort)
        self.transport.loseConnection()

    def abort(self) -> None:
        self._stop()
        self.transport.abortConnection()

    def _stop(self) -> None:
        _cancel(self._timer)
        self._queue.clear()
        self.backlog = 0
        if not self.is_closing:
            self.is_closing = True
            self.release()

    def connectionMade(self) -> None:
        with suppress(AttributeError, OSError):  # Not TCP.
            self.transport.setTcpNoDelay(True)
            self.transport.setTcpKeepAlive(True)
        self.transport.registerProducer(self, True)
        self._connections.add(self)

    def dataReceived(self, data: bytes) -> None:
        if not self.is_closing:
            self.feed(data)
            if self._timer is None and not self._is_stalled and not self._take_turn():
                self.transport.pauseProducing()

    def _take_turn(self) -> bool:
        """False if work is left for a later turn."""
        deadline = self._reactor.seconds() + TURN_SECONDS
        while not self.is_closing and self.step():
            # Answers can be made faster than they drain, and must not get a client that reads them dropped.
            if self.backlog > limits.REQUEST_BACKLOG_BYTES:
                self._is_stalled = True
                return False
            if self._reactor.seconds() > deadline and not self.is_closing:
                self._timer = self._reactor.callLater(0, self._next_turn)
                return False
        return True

    def _next_turn(self) -> None:
        self._timer = None
        if self._take_turn() and not self.is_closing:
            self.transport.resumeProducing()

    def readConnectionLost(self) -> None:
        self.close()

    def writeConnectionLost(self) -> None:
        pass

    def connectionLost(self, reason: Failure = connectionDone) -> None:
        self._stop()
        self._connections.remove(self)

    def pauseProducing(self) -> None:
        self._is_blocked = True

    def resumeProducing(self) -> None:
        self._is_blocked = False
        while self._queue and not self._is_blocked:
            chunk = self._queue.popleft()
            self.backlog -= len(chunk)
            self.transport.write(chunk)
        if self._is_stalled and self.backlog <= limits.AUDIO_BACKLOG_BYTES and not self.is_closing:
            self._is_stalled = False
            self._timer = self._reactor.callLater(0, self._next_turn)

    def stopProducing(self) -> None:
        self._stop()
