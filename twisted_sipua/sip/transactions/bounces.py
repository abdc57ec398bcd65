"""Fails the requests that ICMP says did not arrive (RFC 3261 section 18.4)."""

import errno
import re
from collections.abc import Mapping

from twisted_sipua.sip.timers import Reactor, Timer
from twisted_sipua.sip.transactions.client import ClientTransaction
from twisted_sipua.sip.transport.flow import Flow
from twisted_sipua.sip.transport.hop import Bounced

_METHOD_AND_BRANCH = re.compile(rb"([A-Z]+) [^\n]*\n(?:[^\n]*\n)*?Via: [^\n;]*;branch=([\w.-]+)[;\r]")
_GATHER_SECONDS = 0.05
_MOST_GATHERED = 100
_CAUSES = {
    errno.ECONNREFUSED: "nothing listens on that port",
    errno.EHOSTUNREACH: "the host is unreachable",
    errno.ENETUNREACH: "the network is unreachable",
}


class Bounces:
    """An ICMP error quotes the start of its datagram, so one for a response or a keep-alive fails nothing."""

    def __init__(self, reactor: Reactor, transactions: Mapping[tuple[str, str], ClientTransaction]) -> None:
        self._transactions = transactions
        self._vague: dict[Flow, tuple[bytes, int]] = {}
        self._timer = Timer(reactor)

    def received(self, flow: Flow, quoted: bytes, error: int) -> None:
        if found := _METHOD_AND_BRANCH.match(quoted):
            transaction = self._transactions.get((found[2].decode(), found[1].decode()))
            if transaction is not None and transaction.flow == flow:
                _fail(transaction, error)
        elif not quoted.startswith((b"SIP/", b"\r\n", b"\0")) and len(self._vague) < _MOST_GATHERED:
            # RFC 792 lets a router quote none of it. That takes a search, which a flood must not repeat.
            self._vague[flow] = quoted, error
            if not self._timer.running:
                self._timer.start(_GATHER_SECONDS, self._search)

    def close(self) -> None:
        self._timer.stop()

    def _search(self) -> None:
        vague, self._vague = self._vague, {}
        for transaction in list(self._transactions.values()):
            if transaction.flow in vague:
                quoted, error = vague[transaction.flow]
                if transaction.data.startswith(quoted):
                    _fail(transaction, error)


def _fail(transaction: ClientTransaction, error: int) -> None:
    if transaction.is_unanswered:
        cause = _CAUSES.get(error, "the network refused the request")
        transaction.abandon(Bounced("connect", f"cannot reach {transaction.flow.hop}: {cause} (ICMP)"))
