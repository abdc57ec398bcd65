"""Finds the account that a request is for."""

from typing import TYPE_CHECKING

from ..sip.flow import Flow
from ..wire.message import Request
from ..wire.uri import Uri

if TYPE_CHECKING:
    from .line import Line

ANY_USER = "*"  # an account of this name takes what no other account does


class Directory:
    def __init__(self) -> None:
        self._by_token: dict[str, Line] = {}
        self._by_aor: dict[str, Line] = {}
        self._by_user: dict[str, dict[Line, None]] = {}

    def add(self, line: "Line") -> None:
        self._by_token[line.token] = self._by_aor[line.aor.text] = line
        self._by_user.setdefault(line.user, {})[line] = None

    def remove(self, line: "Line") -> None:
        del self._by_token[line.token], self._by_aor[line.aor.text]
        del self._by_user[line.user][line]
        if not self._by_user[line.user]:
            del self._by_user[line.user]

    def with_aor(self, aor: Uri) -> "Line | None":
        return self._by_aor.get(aor.text)

    def with_token(self, token: str) -> "Line | None":
        return self._by_token.get(token)

    def find(self, request: Request, flow: Flow) -> "Line | None":
        uri, to = request.uri, request.to.uri
        if line := self._by_token.get(uri.params.get("line") or ""):
            return line
        namesakes = self._by_user.get(uri.user or to.user or "")
        if namesakes is None:
            # A trunk puts the dialled number in the Request-URI, and the account in To.
            named = self._by_user.get(to.user or "", ())
            trunks = [n for n in named if n.aor.host == to.host and n.registration.flow == flow]
            return next(iter(trunks or self._by_user.get(ANY_USER) or ()), None)
        if len(namesakes) == 1:
            return next(iter(namesakes))
        return max(
            namesakes,
            key=lambda line: (
                line.aor.host == uri.host,
                line.aor.host == to.host,
                line.registration.flow == flow,
                line.registration.is_server(flow.hop.host),
            ),
        )
