"""The two server transaction machines (RFC 3261 section 17.2, as corrected by RFC 6026)."""

import hashlib
from collections.abc import Callable
from contextlib import suppress

from twisted_sipua.sip.identifiers import MAGIC_COOKIE, new_tag
from twisted_sipua.sip.sender import Sender
from twisted_sipua.sip.timers import T4, TIMEOUT, Expiries, Reactor, Retransmitter, Timer
from twisted_sipua.sip.transactions.client import State
from twisted_sipua.sip.transport.flow import Flow
from twisted_sipua.sip.transport.hop import Hop
from twisted_sipua.wire.grammar import ParseError, quote, to_bytes
from twisted_sipua.wire.message import HeaderLines, Request, Response

ServerKey = tuple[object, ...]


def server_key(request: Request, method: str) -> ServerKey:
    """RFC 3261 section 17.2.3, for the transaction that a request of `method` began."""
    via = request.via
    branch = via.branch
    if branch.startswith(MAGIC_COOKIE) and branch != MAGIC_COOKIE:
        return branch, via.host, via.port, method
    return branch, via.host, via.port, method, request.call_id, request.from_.tag, request.cseq.number


class ServerTransactions(dict[ServerKey, "ServerTransaction"]):
    """Those that are running, and the clock and the sender that they share."""

    def __init__(self, reactor: Reactor, sender: Sender) -> None:
        self.reactor, self.sender = reactor, sender
        self.size = 0  # of their requests, in bytes
        self.lingering = Expiries(reactor, TIMEOUT)

    def begin(self, key: ServerKey, request: Request, flow: Flow, return_hop: Hop) -> "ServerTransaction":
        transaction: ServerTransaction
        if request.method == "INVITE":
            transaction = InviteServer(self, key, flow, return_hop, State.PROCEEDING)
        else:
            transaction = NonInviteServer(self, key, flow, return_hop, State.TRYING)
        self[key] = transaction
        transaction.size = len(request.raw)
        self.size += transaction.size
        return transaction

    def terminate_all(self) -> None:
        for transaction in list(self.values()):
            transaction.terminate()
        self.lingering.clear()


class ServerTransaction:
    """It outlives its request by half a minute, so it keeps only the bytes that it may have to repeat."""

    __slots__ = (
        "_flow",
        "_key",
        "_last",
        "_retry",
        "_return_hop",
        "_table",
        "_timer",
        "pending",
        "size",
        "state",
        "tag",
    )

    def __init__(
        self, table: ServerTransactions, key: ServerKey, flow: Flow, return_hop: Hop, state: State
    ) -> None:
        self.state = state
        self.size = 0  # its part of the table's size
        self.pending: Incoming | None = None  # until the final response
        self.tag: str | None = None  # ours, where the request's To had none
        self._table, self._key, self._flow, self._return_hop = table, key, flow, return_hop
        self._last = b""
        self._timer = Timer(table.reactor)
        self._retry: Retransmitter | None = None

    @property
    def has_responded(self) -> bool:
        return bool(self._last)

    def request_repeated(self, flow: Flow) -> None:
        if flow.reliable and not self._flow.is_open:
            self._flow = flow
        if self._last and self.state in (State.PROCEEDING, State.COMPLETED):
            self.repeat()

    def repeat(self) -> None:
        """Send the latest response again."""
        self._table.sender.send_or_reconnect(self._last, self._flow, self._return_hop)

    def respond(self, response: Response) -> None:
        raise NotImplementedError

    def terminate(self) -> None:
        self.state = State.TERMINATED
        self.pending = None
        self._timer.stop()
        if self._retry is not None:
            self._retry.stop()
            self._retry = None
        self._table.pop(self._key, None)
        self._table.size -= self.size
        self.size = 0

    def _send(self, response: Response) -> None:
        self._last = response.encode()
        if response.status >= 200:
            self.pending = None
        self._table.sender.send_or_reconnect(self._last, self._flow, self._return_hop)


class NonInviteServer(ServerTransaction):
    __slots__ = ()

    def expire_if_unanswered(self) -> None:
        """By then the client has given up, and wants no 408 (RFC 4320 section 4.2)."""
        if self.pending is not None:
            self._timer.start(2 * TIMEOUT, self.terminate)

    def respond(self, response: Response) -> None:
        if self.state in (State.TRYING, State.PROCEEDING):
            self.state = State.PROCEEDING if response.status < 200 else State.COMPLETED
            self._send(response)
            if self.state is State.COMPLETED and self._flow.reliable:
                self.terminate()
            elif self.state is State.COMPLETED:
                self._timer.stop()
                self._table.lingering.add(self.terminate)  # Timer J


class InviteServer(ServerTransaction):
    __slots__ = ()

    def respond(self, response: Response) -> None:
        if self.state is State.ACCEPTED and response.succeeded:
            self._send(response)
        if self.state is not State.PROCEEDING:
            return
        if response.succeeded:
            self.state = State.ACCEPTED
            self._table.lingering.add(self.terminate)  # Timer L
        elif response.status >= 300:
            self.state = State.COMPLETED
            resend = None if self._flow.reliable else self.repeat
            self._retry = Retransmitter(self._table.reactor, resend, self.terminate)  # Timers G and H
        self._send(response)

    def absorb_ack(self) -> bool:
        """False for the ACK of a 2xx, which belongs to the layer above."""
        if self.state is State.COMPLETED:
            self.state = State.CONFIRMED
            assert self._retry is not None
            self._retry.stop()
            self._retry = None
            self.terminate() if self._flow.reliable else self._timer.start(T4, self.terminate)  # Timer I
        return self.state is not State.ACCEPTED


class Incoming:
    """A received request, and the means to answer it."""

    __slots__ = ("flow", "on_cancel", "request", "transaction")

    def __init__(self, request: Request, flow: Flow, transaction: ServerTransaction) -> None:
        self.request = request
        self.flow = flow
        self.transaction = transaction
        # Called with the CANCEL, which has had its 200. Where it is None, the INVITE gets 487.
        self.on_cancel: Callable[[Request], None] | None = None

    @property
    def is_answered(self) -> bool:
        return self.transaction.pending is None

    @property
    def local_tag(self) -> str:
        """The To tag of our responses."""
        if self.transaction.tag is None:
            self.transaction.tag = self.request.to.tag or new_tag()
        return self.transaction.tag

    def response(self, status: int, reason: str | None = None) -> Response:
        tagged = status == 100 or self.request.to.tag is not None
        return self.request.response(status, reason, None if tagged else self.local_tag)

    def send(self, response: Response) -> None:
        self.transaction.respond(response)

    def reply(
        self, status: int, reason: str | None = None, headers: HeaderLines = (), why: str | None = None
    ) -> None:
        """`why` explains a refusal to whoever reads the trace at the other end."""
        response = self.response(status, reason)
        for name, value in headers:
            response.add(name, value)
        if why is not None:
            response.add("Warning", warning(why))
        self.send(response)


def warning(text: str) -> str:
    return f"399 sipua {quote(text)}"


def stateless_refusal(request: Request, status: int, why: str) -> Response:
    tag = None
    with suppress(ParseError):
        if not request.to.tag:
            # RFC 3261 section 8.2.7: a repeated request gets the same tag.
            tag = hashlib.sha256(to_bytes(request.get("via") or "")).hexdigest()[:10]
    response = request.response(status, None, tag)
    response.add("Warning", warning(why))
    return response
