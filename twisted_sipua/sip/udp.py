"""SIP over UDP."""

import errno
import socket
from collections.abc import Callable
from typing import Any

from twisted.internet.error import MessageLengthError
from twisted.internet.protocol import DatagramProtocol

from ..wire.parser import BadMessage, parse_message
from .flow import Flow, FlowListener, HostPort
from .hop import Hop, Unreachable
from .listening import WILDCARDS
from .timers import Reactor

_LIKE_A_LOSS = (errno.EAGAIN, errno.ENOBUFS, errno.EPERM, errno.ECONNREFUSED)
_BYTES_AT_A_GO = 2000
_ROUTE_CACHE_SECONDS = 1.0
_MOST_OLDER_ROUTES = 10_000


class SourceAddresses:
    """Asks the routing table which of our addresses reaches a peer. No packet is sent."""

    def __init__(self, reactor: Reactor) -> None:
        self._reactor = reactor
        self._known: dict[str, str] = {}
        self._since = 0.0
        self._older: dict[str, str] = {}

    def towards(self, host: str) -> str:
        now = self._reactor.seconds()
        if abs(now - self._since) > _ROUTE_CACHE_SECONDS:
            if len(self._older) > _MOST_OLDER_ROUTES:
                self._older.clear()
            self._older |= self._known
            self._known, self._since = {}, now
        if host not in self._known:
            try:
                with socket.socket(
                    socket.AF_INET6 if ":" in host else socket.AF_INET, socket.SOCK_DGRAM
                ) as s:
                    s.connect((host, 9))
                    self._known[host] = s.getsockname()[0]
            except OSError as error:
                if error.errno in (errno.EMFILE, errno.ENFILE) and host in self._older:
                    return self._older[host]  # calls that are up must go on, and be able to end
                raise Unreachable("connect", f"cannot reach {host}: {error.strerror}") from None
        return self._known[host]


class UdpSocket(DatagramProtocol):
    noisy = False
    transport: Any
    send_to: Callable[[bytes, HostPort], object]

    def __init__(self, listener: FlowListener, sources: SourceAddresses, host: str) -> None:
        self.host = host
        self.port = 0
        self.sources = sources
        self._listener = listener

    def startProtocol(self) -> None:
        self.port = self.transport.getHost().port
        # Twisted would read 256 KB at a go, and the media clock would wait for all of it.
        self.transport.maxThroughput = _BYTES_AT_A_GO
        # Twisted's own write checks the address three times over. Ours are IP addresses already.
        is_real = hasattr(self.transport, "getHandle")
        self.send_to = self.transport.getHandle().sendto if is_real else self.transport.write

    def datagramReceived(self, datagram: bytes, addr: Any) -> None:
        flow = UdpFlow(self, Hop("udp", addr[0], addr[1]))
        if datagram[:1] in b"\0\1" or datagram.isspace():
            self._listener.keep_alive_received(datagram, flow)
            return
        try:
            message = parse_message(datagram)
        except BadMessage as error:
            error.raw = datagram
            self._listener.bad_message_received(error, flow)
        else:
            self._listener.message_received(message, flow)


class UdpFlow(Flow):
    __slots__ = ("hop", "socket")

    def __init__(self, udp_socket: UdpSocket, hop: Hop) -> None:
        self.socket = udp_socket
        self.hop = hop

    def __eq__(self, other: object) -> bool:
        return isinstance(other, UdpFlow) and other.socket is self.socket and other.hop == self.hop

    def __hash__(self) -> int:
        return hash(self.hop)

    @property
    def local(self) -> HostPort:
        host = self.socket.host
        return self.socket.sources.towards(self.hop.host) if host in WILDCARDS else host, self.socket.port

    @property
    def bound_host(self) -> str:
        return self.socket.host

    def send(self, data: bytes) -> None:
        if self.socket.transport is None:
            return
        try:
            self.socket.send_to(data, (self.hop.host, self.hop.port))
        except (OSError, MessageLengthError) as error:
            if not isinstance(error, OSError) or error.errno == errno.EMSGSIZE:
                raise Unreachable("connect", "the message is too large for UDP") from None
            if error.errno not in _LIKE_A_LOSS:
                raise Unreachable("connect", f"cannot send to {self.hop}: {error.strerror}") from None
