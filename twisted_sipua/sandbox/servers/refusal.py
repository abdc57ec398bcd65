"""How any part of a domain turns a request down."""

from twisted_sipua.sip.transactions.server import Incoming
from twisted_sipua.wire.message import HeaderLines, Request


class Refusal(Exception):
    """`why` goes into a Warning header."""

    def __init__(self, status: int, why: str, reason: str | None = None, headers: HeaderLines = ()) -> None:
        super().__init__(why)
        self._status, self._reason, self._headers = status, reason, headers

    def send(self, incoming: Incoming) -> None:
        incoming.reply(self._status, self._reason, self._headers, str(self))


def require_support(request: Request, header: str, supported: list[str]) -> None:
    """For Require and Proxy-Require (RFC 3261 section 8.2.2.3)."""
    if unknown := [tag for tag in request.tokens(header) if tag not in supported]:
        raise Refusal(420, "the sandbox lacks an extension", headers=[("Unsupported", ", ".join(unknown))])
