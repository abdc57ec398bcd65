"""Pairs of RTP and RTCP ports from a range that other processes may share."""

import errno
import random
from collections import deque
from typing import NamedTuple

from twisted_sipua.media.frames import MediaError
from twisted_sipua.media.udp.sockets import MediaSocket, OpenSocket

MOST_ATTEMPTS = 200


class PortPair(NamedTuple):
    port: int
    rtp: MediaSocket
    rtcp: MediaSocket


class PortPool:
    def __init__(self, ports: range, open_socket: OpenSocket) -> None:
        self._ports = ports
        self._open_socket = open_socket
        even = list(range(max(2, ports.start + ports.start % 2), min(ports.stop, 65536) - 1, 2))
        # Random order keeps ports hard to guess, and keeps two processes out of each other's way.
        random.shuffle(even)
        # A freed port goes to the back, so that an old call's packets do not reach a new call.
        self._free = deque(even)

    def take(self, host: str) -> PortPair:
        for _ in range(min(len(self._free), MOST_ATTEMPTS)):
            try:
                pair = self._bind(host, self._free[0])
            except OSError as error:
                if error.errno not in (errno.EADDRINUSE, errno.EACCES):
                    message = f"No media socket could be opened on {host}: {error.strerror}."
                    raise MediaError("no_media_ports", message) from error
                self._free.rotate(-1)
            else:
                self._free.popleft()
                return pair
        first, last = self._ports.start, self._ports.stop - 1
        raise MediaError("no_media_ports", f"No pair of media ports is free in {first}-{last}.")

    def give_back(self, pair: PortPair) -> None:
        pair.rtp.close()
        pair.rtcp.close()
        self._free.append(pair.port)

    def _bind(self, host: str, port: int) -> PortPair:
        rtp = self._open_socket(host, port)
        try:
            return PortPair(port, rtp, self._open_socket(host, port + 1))
        except OSError:
            rtp.close()
            raise
