"""The client side of a STUN Binding request (RFC 8489), to learn a socket's public address."""

import os
import socket
from struct import Struct

from twisted.internet.defer import Deferred

from twisted_sipua.media.udp.sockets import Address, MediaSocket

MAGIC_COOKIE = bytes.fromhex("2112a442")
_REQUEST, _SUCCESS = b"\x00\x01", b"\x01\x01"
_MAPPED_ADDRESS, _XOR_MAPPED_ADDRESS = 0x0001, 0x0020
_ATTRIBUTE = Struct("!HH")
_FAMILY_BY_CODE_AND_SIZE = {(1, 8): socket.AF_INET, (2, 20): socket.AF_INET6}
# A call waits for the answer, so this is far shorter than the RFC's 39.5 s.
SEND_TIMES = (0.0, 0.25, 0.75)
GIVE_UP_SECONDS = 1.5


def binding_request(transaction: bytes) -> bytes:
    return _REQUEST + b"\x00\x00" + MAGIC_COOKIE + transaction


def mapped_address(data: bytes, transaction: bytes) -> Address | None:
    """The address in a success response to `transaction`; None for anything else."""
    mask = MAGIC_COOKIE + transaction
    if data[:2] != _SUCCESS or data[4:20] != mask or int.from_bytes(data[2:4]) != len(data) - 20:
        return None
    plain = None
    start = 20
    while start + 4 <= len(data):
        kind, size = _ATTRIBUTE.unpack_from(data, start)
        value = data[start + 4 : start + 4 + size]
        if kind == _XOR_MAPPED_ADDRESS:
            return _address(value, mask)
        if kind == _MAPPED_ADDRESS:
            plain = _address(value, bytes(16))
        start += 4 + size + -size % 4
    return plain


def _address(value: bytes, mask: bytes) -> Address | None:
    family = _FAMILY_BY_CODE_AND_SIZE.get((int.from_bytes(value[1:2]), len(value)))
    if family is None:
        return None
    host = bytes(byte ^ key for byte, key in zip(value[4:], mask, strict=False))
    return socket.inet_ntop(family, host), int.from_bytes(value[2:4]) ^ int.from_bytes(mask[:2])


class Binding:
    """One request with its retransmissions. The media clock drives it through `poll`."""

    def __init__(self, udp: MediaSocket, server: Address, now: float) -> None:
        self.result: Deferred[Address | None] = Deferred()
        self._socket = udp
        self._server = server
        self._started = now
        self._transaction = os.urandom(12)
        self._sent = 0

    def poll(self, now: float) -> None:
        if now - self._started >= GIVE_UP_SECONDS:
            self.finish(None)
        elif self._sent < len(SEND_TIMES) and now - self._started >= SEND_TIMES[self._sent]:
            self._sent += 1
            if not self._socket.send(binding_request(self._transaction), self._server):
                self.finish(None)

    def received(self, data: bytes) -> None:
        if data[8:20] == self._transaction and data[:1] == _SUCCESS[:1]:
            self.finish(mapped_address(data, self._transaction))

    def finish(self, address: Address | None) -> None:
        if not self.result.called:
            self.result.callback(address)
