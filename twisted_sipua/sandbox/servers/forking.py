"""One request forwarded to its targets, and the responses on their way back (RFC 3261 section 16.7)."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple

from twisted_sipua.sip.delivery import Delivery, Path
from twisted_sipua.sip.stack import Stack
from twisted_sipua.sip.timers import Timer
from twisted_sipua.sip.transactions.client import LocalResponse
from twisted_sipua.sip.transactions.server import Incoming, warning
from twisted_sipua.wire.message import Request, Response

TIMER_C = 185.0  # section 16.6, step 11: more than three minutes

_ANSWERED_ELSEWHERE = 'SIP;cause=200;text="Call completed elsewhere"'
_WORTH_A_RETRY = (401, 407, 415, 420, 484)


class Target(NamedTuple):
    request: Request
    path: Path


class Fork:
    """`edit` may change each response before it goes back. The fork is in `running` until all have ended."""

    def __init__(
        self, stack: Stack, incoming: Incoming, edit: Callable[[Response], None], running: set["Fork"]
    ) -> None:
        self._stack, self._incoming, self._edit, self._running = stack, incoming, edit, running
        self._is_invite = incoming.request.method == "INVITE"
        self._pending: dict[int, Delivery] = {}
        self._failures: list[Response] = []
        self._timer_c = Timer(stack.reactor)

    def start(self, targets: Sequence[Target]) -> None:
        self._running.add(self)
        self._incoming.on_cancel = lambda cancel: self._cancel(cancel.get("reason"))
        self._pending = {
            branch: Delivery(self._stack, request, path, partial(self._received, branch))
            for branch, (request, path) in enumerate(targets)
        }
        self._restart_timer_c()
        for delivery in list(self._pending.values()):
            delivery.start()

    def stop(self) -> None:
        self._timer_c.stop()
        self._running.discard(self)

    def _restart_timer_c(self) -> None:
        if self._is_invite:
            self._timer_c.start(TIMER_C, self._cancel, None)

    def _cancel(self, reason: str | None) -> None:
        """Section 16.10."""
        if self._is_invite:
            for delivery in list(self._pending.values()):
                delivery.cancel(reason)

    def _received(self, branch: int, received: Response) -> None:
        if received.status == 100:
            return
        response = self._for_upstream(received)
        if response.status < 200:
            self._restart_timer_c()
            self._incoming.send(response)
            return
        self._pending.pop(branch, None)
        if response.succeeded:
            self._incoming.send(response)
            self._cancel(_ANSWERED_ELSEWHERE)
        else:
            self._failures.append(response)
            if response.status >= 600:
                self._cancel(None)
        if not self._pending:
            self.stop()
            if not self._incoming.is_answered:
                self._incoming.send(self._best_failure())

    def _for_upstream(self, received: Response) -> Response:
        if isinstance(received, LocalResponse):
            response = self._incoming.response(received.status)
            response.add("Warning", warning(str(received.failure)))
        else:
            response = received.copy()
            response.set("Via", *self._incoming.request.lines("via"))
            self._edit(response)
        if response.status == 503:  # it would say that this proxy serves nobody
            response.status, response.reason = 500, "Next Hop Unavailable"
        return response

    def _best_failure(self) -> Response:
        """Steps 6 and 7."""
        best = min(self._failures, key=lambda r: (r.status // 100 % 6, r.status not in _WORTH_A_RETRY))
        if best.status in (401, 407):
            for name in ("www-authenticate", "proxy-authenticate"):
                best.set(name, *(line for response in self._failures for line in response.lines(name)))
        return best
