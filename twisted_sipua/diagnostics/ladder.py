"""A phone's SIP messages as a text diagram."""

import re
from collections import deque
from collections.abc import Callable
from typing import NamedTuple

from twisted_sipua.sip.trace import Packet
from twisted_sipua.wire.uri import format_host_port

MAX_RUNGS = 500
MAX_PEERS = 4

_LABEL_WIDTH = 44
_MARGIN = 10
_OTHERS = "others"
_CSEQ_METHOD = re.compile(r"(?im)^cseq *: *\d+ +(\S+)")
_SDP = re.compile(r"(?m)^v=0$")


class _Rung(NamedTuple):
    time: float
    outgoing: bool
    peer: str
    label: str
    digest: int


class Ladder:
    """Give `add` to `Phone.trace`. It keeps the latest MAX_RUNGS messages."""

    def __init__(self, name: str, clock: Callable[[], float]) -> None:
        self._name, self._clock = name, clock
        self._rungs: deque[_Rung] = deque(maxlen=MAX_RUNGS)
        self._count = 0
        self._start = 0.0

    def add(self, packet: Packet) -> None:
        now, digest = self._clock(), hash(packet.data)
        if not self._count:
            self._start = now
        self._count += 1
        peer = f"{packet.transport}:{format_host_port(*packet.remote)}"
        label = _label(packet.text)
        if any((rung.digest, rung.outgoing) == (digest, packet.outgoing) for rung in self._rungs):
            label += " again"
        self._rungs.append(_Rung(now - self._start, packet.outgoing, peer, label, digest))

    def lines(self) -> list[str]:
        if not self._rungs:
            return [f"{self._name} sent and received no SIP message."]
        peers = list(dict.fromkeys(rung.peer for rung in self._rungs))
        if len(peers) > MAX_PEERS:
            peers[MAX_PEERS - 1 :] = [_OTHERS]
        first = max(len(self._name) + 2, *(len(rung.label) + 10 for rung in self._rungs))
        columns = [first]
        for peer in peers[:-1]:
            columns.append(columns[-1] + len(peer) + 2)
        lines = [" " * _MARGIN + self._name.ljust(first) + "  ".join(peers)]
        if dropped := self._count - len(self._rungs):
            lines.append(" " * _MARGIN + f"({dropped} earlier messages are left out)")
        for rung in self._rungs:
            column = columns[peers.index(rung.peer) if rung.peer in peers else -1]
            shaft = f"-- {rung.label} ".ljust(column - 2, "-")
            arrow = f"|{shaft}>|" if rung.outgoing else f"|<{shaft}|"
            for other in columns:
                if other > column:
                    arrow = arrow.ljust(other) + "|"
            lines.append(f"{rung.time:8.3f}  {arrow}" + ("" if rung.peer in peers else f" {rung.peer}"))
        return lines


def _label(text: str) -> str:
    first, _, rest = text.lstrip().partition("\n")[0].partition(" ")
    details = []
    if first.upper().startswith("SIP/"):
        first = rest.strip()
        if (method := _CSEQ_METHOD.search(text)) and method[1] != "INVITE":
            details.append(method[1][:12])
    if _SDP.search(text):
        details.append("SDP")
    # ASCII, since wide and combining characters would bend the lines.
    name = first[:_LABEL_WIDTH] + (f" ({', '.join(details)})" if details else "")
    return name.encode("ascii", "replace").decode()
