"""One HTTP GET to one IP address, bounded in size, and abandoned at once when cancelled."""

from typing import Any, NamedTuple

import h11
from twisted.internet.defer import Deferred
from twisted.internet.protocol import ClientFactory, Protocol, connectionDone
from twisted.python.failure import Failure

MAX_BODY_BYTES = 32 * 1024
MAX_HEAD_BYTES = 16 * 1024


class HttpError(Exception):
    """The message is a clause for a person."""


class Unreachable(HttpError):
    """No connection was made, so another address is worth a try."""


class Reply(NamedTuple):
    status: int
    location: str | None
    body: bytes  # read only where the status is 200


def http_get(
    reactor: Any,
    address: str,
    port: int,
    *,
    host: str,
    path: str,
    tls: object,
    connect_timeout: float,
    limit: int,
) -> Deferred[Reply]:
    """`tls` is a client connection creator, or None for plain HTTP. `limit` is the body's, in bytes."""
    headers = [
        ("Host", host),
        ("Accept", "application/pkix-cert, application/pem-certificate-chain, */*"),
        ("User-Agent", "twisted-sipua"),
        ("Connection", "close"),
    ]
    exchange = _Exchange(h11.Request(method="GET", target=path, headers=headers), limit)
    factory = _Factory(exchange)
    if tls is None:
        exchange.connector = reactor.connectTCP(address, port, factory, timeout=connect_timeout)
    else:
        exchange.connector = reactor.connectSSL(address, port, factory, tls, timeout=connect_timeout)
    return exchange.reply


class _Exchange(Protocol):
    def __init__(self, request: h11.Request, limit: int) -> None:
        self.reply: Deferred[Reply] = Deferred(lambda _: self._disconnect())
        self.connector: Any = None
        self._request = request
        self._limit = limit
        self._http = h11.Connection(h11.CLIENT, max_incomplete_event_size=MAX_HEAD_BYTES)
        self._received = 0
        self._body = bytearray()
        self._over = False

    def connectionMade(self) -> None:
        assert self.transport is not None
        self.transport.write(self._http.send(self._request) + self._http.send(h11.EndOfMessage()))

    def dataReceived(self, data: bytes) -> None:
        self._received += len(data)
        if self._received > MAX_HEAD_BYTES + self._limit:
            self._too_large()
        else:
            self._read(data)

    def connectionLost(self, reason: Failure = connectionDone) -> None:
        if not self._received:
            in_tls = type(reason.value).__module__.startswith(("OpenSSL", "service_identity"))
            problem = "TLS failed, or its certificate is not trusted" if in_tls else "it hung up"
            self.finish(HttpError(f"the server gave no answer: {problem}"))
        self._read(b"")

    def _read(self, data: bytes) -> None:
        if self._over:
            return
        self._http.receive_data(data)
        while not self._over:
            try:
                event = self._http.next_event()
            except h11.RemoteProtocolError:
                self.finish(HttpError("the server's answer is cut short or is not HTTP"))
                return
            if event is h11.NEED_DATA:
                return
            self._handle(event)

    def _handle(self, event: object) -> None:
        if isinstance(event, h11.Response):
            if event.status_code != 200:
                location = dict(event.headers).get(b"location")
                self.finish(Reply(event.status_code, location.decode("latin-1") if location else None, b""))
        elif isinstance(event, h11.Data):
            self._body += event.data
            if len(self._body) > self._limit:
                self._too_large()
        elif isinstance(event, h11.EndOfMessage):
            self.finish(Reply(200, None, bytes(self._body)))
        elif not isinstance(event, h11.InformationalResponse):
            self.finish(HttpError("the server's answer is cut short"))

    def _too_large(self) -> None:
        self.finish(HttpError(f"it is larger than {self._limit // 1024} KiB"))

    def finish(self, outcome: Reply | HttpError) -> None:
        if self._over:
            return
        self._disconnect()
        if isinstance(outcome, Reply):
            self.reply.callback(outcome)
        else:
            self.reply.errback(outcome)

    def _disconnect(self) -> None:
        self._over = True
        transport: Any = self.transport
        if transport is not None:
            transport.abortConnection()
        elif self.connector is not None:
            self.connector.disconnect()


class _Factory(ClientFactory):
    noisy = False

    def __init__(self, exchange: _Exchange) -> None:
        self._exchange = exchange

    def buildProtocol(self, addr: object) -> Protocol:
        return self._exchange

    def clientConnectionFailed(self, connector: object, reason: Failure) -> None:
        self._exchange.connector = None
        self._exchange.finish(Unreachable("the server cannot be reached"))
