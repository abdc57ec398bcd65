"""The registrar: RFC 3261 section 10.3, RFC 3608 section 6.3 and section 3.1 of the id-coexist draft."""

import math
import time
from collections.abc import Callable
from dataclasses import dataclass

from twisted_sipua.identity.certificates.authority import Issued
from twisted_sipua.identity.signatures.signing import sign_registration
from twisted_sipua.sandbox.directory import Directory, User
from twisted_sipua.sandbox.servers.authentication import Authenticator
from twisted_sipua.sandbox.servers.refusal import Refusal, require_support
from twisted_sipua.sandbox.switches import Switches
from twisted_sipua.sip.timers import Reactor
from twisted_sipua.sip.transactions.server import Incoming
from twisted_sipua.wire.dates import format_date
from twisted_sipua.wire.grammar import number
from twisted_sipua.wire.headers import Address
from twisted_sipua.wire.message import Request, Response

MAX_EXPIRES = 3600
MAX_BINDINGS = 16  # for one user


@dataclass(frozen=True, slots=True)
class Binding:
    contact: Address
    path: list[str]  # RFC 3327
    call_id: str
    cseq: int
    expires_at: float


class Registrar:
    """All of a user's names share their bindings. `signer` signs each 200 (RFC 3608 section 7)."""

    def __init__(
        self,
        reactor: Reactor,
        directory: Directory,
        switches: Switches,
        service_route: Callable[[Request], list[str]],
        signer: Issued | None,
    ) -> None:
        self._reactor, self._directory, self._switches = reactor, directory, switches
        self._service_route, self._signer = service_route, signer
        self._authenticator = Authenticator(directory, switches.digest, 401)
        self._bindings: dict[User, list[Binding]] = {}

    def bindings(self, user: User) -> list[Binding]:
        now = self._reactor.seconds()
        return [binding for binding in self._bindings.get(user, ()) if binding.expires_at > now]

    def register(self, incoming: Incoming, request: Request) -> None:
        supported = ["path"] if self._switches.legacy else ["path", "id-coexist"]
        require_support(request, "require", supported)
        user = self._authenticator.authenticate(incoming, request)
        if user is None:
            return
        if request.to.uri.host != self._directory.domain:
            raise Refusal(404, f"this is the registrar of {self._directory.domain}")
        if self._directory.owner(request.to.uri.user) is not user:
            raise Refusal(403, "that address is not yours")
        self._bindings[user] = self._updated(self.bindings(user), request)
        incoming.send(self._confirmation(incoming, request, self._bindings[user]))

    def _updated(self, bindings: list[Binding], request: Request) -> list[Binding]:
        """Steps 6 and 7. Nothing changes unless everything can."""
        if "*" in request.values("contact"):
            if len(request.values("contact")) > 1 or request.number("expires") != 0:
                raise Refusal(400, "Contact: * must stand alone, with Expires: 0")
            _require_newer(request, bindings)
            return []
        contacts = [Address.parse(value) for value in request.values("contact")[: 2 * MAX_BINDINGS + 1]]
        _require_newer(request, [b for b in bindings if any(_same(b.contact, new) for new in contacts)])
        for contact in contacts:
            if not contact.uri.is_sip:
                raise Refusal(400, "a Contact must be a SIP URI")
            bindings = [binding for binding in bindings if not _same(binding.contact, contact)]
            if seconds := _lifetime(contact, request):
                path, expires_at = request.values("path"), self._reactor.seconds() + seconds
                bindings.append(Binding(contact, path, request.call_id, request.cseq.number, expires_at))
        if len(bindings) > MAX_BINDINGS or len(contacts) > 2 * MAX_BINDINGS:
            raise Refusal(403, f"a user can have {MAX_BINDINGS} bindings")
        return bindings

    def _confirmation(self, incoming: Incoming, request: Request, bindings: list[Binding]) -> Response:
        response = incoming.response(200)
        response.add("Date", format_date(time.time()))
        for binding in bindings:
            left = str(math.ceil(binding.expires_at - self._reactor.seconds()))
            contact = binding.contact
            response.add("Contact", str(Address(contact.uri, None, {**contact.params, "expires": left})))
        supported = request.tokens("supported") + request.tokens("require")
        if "path" in supported:
            response.set("Path", *request.values("path"))
        if not self._switches.legacy:
            if "id-coexist" in supported:
                response.add("Supported", "id-coexist")
            response.set("Service-Route", *self._service_route(request))
        if self._signer is not None:
            sign_registration(response, self._signer)
        return response


def _same(one: Address, other: Address) -> bool:
    return one.uri.equivalent(other.uri)


def _require_newer(request: Request, bindings: list[Binding]) -> None:
    if any(old.call_id == request.call_id and old.cseq >= request.cseq.number for old in bindings):
        raise Refusal(500, "a later REGISTER has overtaken this one")


def _lifetime(contact: Address, request: Request) -> int:
    asked = (number(contact.params.get("expires")), request.number("expires"), MAX_EXPIRES)
    return min(next(seconds for seconds in asked if seconds is not None), MAX_EXPIRES)
