"""Finds the account that a request is for."""

from collections.abc import Collection
from itertools import islice
from typing import TYPE_CHECKING

from twisted.internet.defer import Deferred, DeferredList

from twisted_sipua.identity.names import may_be_same_number
from twisted_sipua.sip.transport.flow import Flow
from twisted_sipua.wire.message import Request
from twisted_sipua.wire.uri import Uri

if TYPE_CHECKING:
    from twisted_sipua.phone.accounts.user_agent import Line

ANY_USER = "*"  # an account of this name takes what no other account does
# Beyond these, a provider is known only by the address that its accounts registered with.
MAX_PROVIDERS_LOOKED_UP = 64
_MOST_TRIED = 16

Lines = dict["Line", None]


class Directory:
    def __init__(self) -> None:
        self._by_token: dict[str, Line] = {}
        self._by_aor: dict[str, Line] = {}
        self._by_user: dict[str, Lines] = {}
        self._by_provider: dict[str, Lines] = {}

    def add(self, line: "Line") -> None:
        self._by_token[line.token] = self._by_aor[line.aor.text] = line
        self._by_user.setdefault(line.user, {})[line] = None
        self._by_provider.setdefault(_provider(line), {})[line] = None

    def remove(self, line: "Line") -> None:
        del self._by_token[line.token], self._by_aor[line.aor.text]
        for index, key in ((self._by_user, line.user), (self._by_provider, _provider(line))):
            del index[key][line]
            if not index[key]:
                del index[key]

    @property
    def has_trusted_hops(self) -> bool:
        return any(has_hops(_speaker(lines)) for lines in self._by_provider.values())

    def is_a_registrar(self, host: str) -> bool:
        return any(_speaker(lines).registration.is_server(host) for lines in self._by_provider.values())

    def with_aor(self, aor: Uri) -> "Line | None":
        return self._by_aor.get(aor.text)

    def with_token(self, token: str) -> "Line | None":
        return self._by_token.get(token)

    async def find(self, request: Request, flow: Flow) -> "Line | None":
        uri = request.uri
        if line := self._by_token.get(uri.params.get("line") or ""):
            return line
        namesake = self._namesake(request, flow)
        if namesake is not None and not self._may_be_a_coincidence(namesake, request, flow):
            return namesake
        # A Contact that we once registered, or a lamp for a mailbox that is not ours, is no trunk's call.
        if "line" not in uri.params and request.method != "NOTIFY":
            served = await self._served_by(flow)
            if served and namesake not in served:
                return max(served, key=lambda line: _signs_of(line, request, flow))
        return namesake or next(iter(self._by_user.get(ANY_USER, ())), None)

    def _namesake(self, request: Request, flow: Flow) -> "Line | None":
        uri, to = request.uri, request.to.uri
        namesakes = self._by_user.get(uri.user or to.user or "")
        if namesakes is None:
            # Some trunks put the dialled number in the Request-URI, and the account in To.
            named = self._by_user.get(to.user or "", ())
            return next((n for n in named if n.aor.host == to.host and n.registration.flow == flow), None)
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

    def _may_be_a_coincidence(self, line: "Line", request: Request, flow: Flow) -> bool:
        """One provider's number may be the user name of our account with another."""
        return (
            len(self._by_provider) > 1
            and line.registration.flow is not None
            and not line.registration.is_server(flow.hop.host)
            and line.aor.host not in (request.uri.host, request.to.uri.host)
        )

    async def _served_by(self, flow: Flow) -> "list[Line]":
        """The accounts for which the sender is a trusted hop. Accounts of one provider share the look-up."""
        providers = [lines for lines in self._by_provider.values() if has_hops(_speaker(lines))]
        known = [lines for lines in providers if _speaker(lines).registration.is_server(flow.hop.host)]
        if not known:
            asked = list(islice(providers, MAX_PROVIDERS_LOOKED_UP))
            checks = [Deferred.fromCoroutine(_speaker(lines).trusted_hops.include(flow)) for lines in asked]
            results = await DeferredList(checks, consumeErrors=True)
            known = [lines for lines, (_, found) in zip(asked, results, strict=True) if found is True]
        return [line for lines in known for line in lines]


def dialled_number(request: Request, user: str) -> str | None:
    """Of a request for `user`. A registrar puts our Contact in the Request-URI, and a trunk the number."""
    names = [name for uri in _called(request) if (name := (uri.user or "").partition(";")[0])]
    return next((name for name in names if name != user), names[0] if names else None)


def _called(request: Request) -> list[Uri]:
    """RFC 7315 section 4.2: P-Called-Party-ID is the Request-URI as it was before the registrar."""
    return [request.uri, *(party.uri for party in request.addresses("p-called-party-id")[:1]), request.to.uri]


def _signs_of(line: "Line", request: Request, flow: Flow) -> tuple[bool, ...]:
    """That the request is for this one of a provider's accounts, the surest first."""
    called, names = _called(request), (line.user, line.settings.auth_user or line.user)
    numbers = [line.aor, *(Uri.parse(f"tel:{number}") for number in line.settings.numbers)]
    return (
        any(uri.user in names for uri in called),
        any(may_be_same_number(uri, number) for uri in called for number in numbers),
        line.registration.flow == flow,
        any(uri.host == line.aor.host for uri in called),
        line.registration.wanted,
    )


def _provider(line: "Line") -> str:
    settings = line.settings
    return " ".join(map(str, (line.proxy, line.registrar, settings.register, *settings.trusted_hops)))


def _speaker(lines: "Collection[Line]") -> "Line":
    """One that has unregistered trusts its registrar no more."""
    return next((line for line in islice(lines, _MOST_TRIED) if line.registration.wanted), next(iter(lines)))


def has_hops(line: "Line") -> bool:
    return line.has_server or bool(line.settings.trusted_hops)
