"""One question put to a list of DNS servers, with retries, over UDP and then TCP.

twisted.names reads and writes the messages. Its client is not used: that binds a wildcard
IPv4 port for each query, logs two lines about it, and cannot be stopped while it waits.
"""

import secrets
import socket
from collections.abc import Callable, Sequence
from contextlib import suppress
from typing import Any

from twisted.internet.interfaces import IReadWriteDescriptor
from twisted.names import dns
from zope.interface import implementer

Server = tuple[str, int]

RETRY_INTERVAL = 1.0
TRIES = 5
MAX_SOCKETS = 256


@implementer(IReadWriteDescriptor)
class _Exchange:
    """One message and its reply. The socket is connected, so the system picks a random port,
    drops what others send to it, and reports at once when no server is there (RFC 5452 section 9).
    """

    def __init__(self, query: "Query", server: Server, tcp: bool) -> None:
        self.server = server
        self.tcp = tcp
        self._query = query
        self._reactor = query.client.reactor
        self._received = b""
        self._request = dns.Message(secrets.randbits(16), recDes=1)
        self._request.queries = [query.question]
        kind = socket.SOCK_STREAM if tcp else socket.SOCK_DGRAM
        family, _, _, _, address = socket.getaddrinfo(*server, type=kind, flags=socket.AI_NUMERICHOST)[0]
        self._socket = socket.socket(family, kind)
        try:
            self._socket.setblocking(False)
            with suppress(BlockingIOError):
                self._socket.connect(address)
            self._reactor.addWriter(self)
        except BaseException:
            self._socket.close()
            raise
        query.client.open_sockets += 1

    def close(self) -> None:
        if self.fileno() != -1:
            self._reactor.removeReader(self)
            self._reactor.removeWriter(self)
            self._socket.close()
            self._query.client.open_sockets -= 1

    def fileno(self) -> int:
        return self._socket.fileno()

    def logPrefix(self) -> str:
        return "dns"

    def connectionLost(self, reason: object) -> None:
        self._query.server_failed(self)

    def doWrite(self) -> None:
        data = self._request.toStr()
        try:
            self._socket.sendall(len(data).to_bytes(2) + data if self.tcp else data)
        except OSError:
            self._query.server_failed(self)
        else:
            self._reactor.addReader(self)
            self._reactor.removeWriter(self)

    def doRead(self) -> None:
        try:
            data = self._socket.recv(65537)
        except BlockingIOError:
            return
        except OSError:
            self._query.server_failed(self)
            return
        if not self.tcp:
            if (reply := self._decode(data)) is not None:
                self._query.replied(self, reply)
            return
        self._received += data
        end = 2 + int.from_bytes(self._received[:2])
        if data and len(self._received) < end:
            return
        if data and (reply := self._decode(self._received[2:end])) is not None:
            self._query.replied(self, reply)
        else:
            self._query.server_failed(self)

    def _decode(self, data: bytes) -> dns.Message | None:
        if data[:2] != self._request.id.to_bytes(2):
            return None
        reply = dns.Message()
        try:
            reply.fromStr(data)
        except Exception:  # each of twisted.names' record types fails in its own way
            return None
        refused_unread = not reply.queries and reply.rCode not in (dns.OK, dns.ENAME)
        return reply if reply.answer and (reply.queries == self._request.queries or refused_unread) else None


class Client:
    """What all queries share."""

    def __init__(self, reactor: Any) -> None:
        self.reactor = reactor
        self.open_sockets = 0
        self.last_to_answer: Server | None = None


class Query:
    """Calls `done` once, and never from the constructor: with a reply, or None if no server gave one."""

    def __init__(
        self,
        client: Client,
        servers: Sequence[Server],
        question: dns.Query,
        done: Callable[[dns.Message | None], None],
    ) -> None:
        self.client = client
        self.question = question
        self._done = done
        self._servers = sorted(servers, key=lambda server: server != client.last_to_answer)
        self._exchanges: list[_Exchange] = []
        self._tries = 0
        self._timer = client.reactor.callLater(0, self._try_again)

    def stop(self) -> None:
        if self._timer.active():
            self._timer.cancel()
        while self._exchanges:
            self._exchanges.pop().close()

    def replied(self, exchange: _Exchange, reply: dns.Message) -> None:
        if reply.rCode not in (dns.OK, dns.ENAME):
            self.server_failed(exchange)
        elif reply.trunc and not exchange.tcp:
            exchange.close()
            if not self._open(exchange.server, tcp=True):
                self.server_failed(exchange)
        else:
            self.client.last_to_answer = exchange.server
            self._finish(reply)

    def server_failed(self, exchange: _Exchange) -> None:
        exchange.close()
        if exchange in self._exchanges and exchange.server in self._servers:
            self._servers.remove(exchange.server)
            self._ask_next_server()

    def _try_again(self) -> None:
        if self._tries == TRIES:
            self._finish(None)
            return
        self._tries += 1
        self._timer = self.client.reactor.callLater(RETRY_INTERVAL, self._try_again)
        if self.client.open_sockets < MAX_SOCKETS:
            self._ask_next_server()

    def _ask_next_server(self) -> None:
        while self._servers:
            server = self._servers.pop(0)
            if self._open(server, tcp=False):
                self._servers.append(server)
                return
        self._finish(None)

    def _open(self, server: Server, tcp: bool) -> bool:
        try:
            self._exchanges.append(_Exchange(self, server, tcp))
        except OSError:
            return False
        return True

    def _finish(self, reply: dns.Message | None) -> None:
        self.stop()
        self._done(reply)
