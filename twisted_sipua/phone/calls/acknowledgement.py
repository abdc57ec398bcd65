"""The 2xx to an INVITE and its ACK, which are ours to repeat (RFC 3261 sections 13.2.2.4 and 13.3.1.4)."""

from collections.abc import Callable
from contextlib import suppress

from twisted_sipua.sip.delivery import Delivery
from twisted_sipua.sip.dialog import Dialog
from twisted_sipua.sip.stack import Stack
from twisted_sipua.sip.timers import Reactor, Retransmitter
from twisted_sipua.sip.transactions.server import Incoming
from twisted_sipua.sip.transport.hop import Unreachable
from twisted_sipua.wire.message import Request
from twisted_sipua.wire.sdp import CONTENT_TYPE as SDP


class Ack:
    """Sent at once, and again for each copy of the 2xx."""

    __slots__ = ("_delivery", "_stack")

    def __init__(
        self, stack: Stack, dialog: Dialog, invite: Request, sdp: bytes = b"", *, anonymous: bool
    ) -> None:
        request, path = dialog.request("ACK", invite.cseq.number)
        # The credentials name the user, and proxies that take them off an INVITE leave them on its ACK.
        if not anonymous:
            for key in ("authorization", "proxy-authorization"):
                request.set(key, *invite.lines(key))
        if sdp:
            request.set_body(SDP, sdp)
        self._stack = stack
        self._delivery = Delivery(stack, request, path, lambda _: None)
        self._delivery.start()

    def repeat(self) -> None:
        if self._delivery.flow is not None:
            with suppress(Unreachable):
                self._stack.transmit(self._delivery.request.encode(), self._delivery.flow)


class AwaitedAck:
    """Repeats the 2xx that `invite` has just had, over any transport, since a later hop may be UDP."""

    __slots__ = ("_repeating", "brings_answer", "cseq")

    def __init__(
        self, reactor: Reactor, invite: Incoming, brings_answer: bool, give_up: Callable[[], None]
    ) -> None:
        self.cseq = invite.request.cseq.number
        self.brings_answer = brings_answer
        self._repeating = Retransmitter(reactor, invite.transaction.repeat, give_up)

    def stop(self) -> None:
        self._repeating.stop()
