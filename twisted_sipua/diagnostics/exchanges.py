"""Whether a trace stands in the middle of an exchange."""

from twisted_sipua.sip.trace import Packet
from twisted_sipua.wire.grammar import ParseError
from twisted_sipua.wire.message import Request
from twisted_sipua.wire.parser import parse_message

MAX_OPEN = 1000


class Exchanges:
    """A request is open until its final response, and an INVITE until the ACK of that."""

    def __init__(self) -> None:
        self._open: dict[tuple[str, int, str], None] = {}

    @property
    def are_open(self) -> bool:
        return bool(self._open)

    def add(self, packet: Packet) -> None:
        try:
            message = parse_message(packet.data)
            method = message.cseq.method
            key = (message.call_id, message.cseq.number, "INVITE" if method == "ACK" else method)
        except ParseError:
            return
        if isinstance(message, Request) and method != "ACK":
            self._open[key] = None
            if len(self._open) > MAX_OPEN:
                del self._open[next(iter(self._open))]
        elif isinstance(message, Request) or (message.status >= 200 and method != "INVITE"):
            self._open.pop(key, None)
