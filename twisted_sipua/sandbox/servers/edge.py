"""The edge proxy, which is all that a domain's phones talk to: section 4.1 of the id-coexist draft."""

from dataclasses import replace

from twisted_sipua.sandbox.directory import Directory, User
from twisted_sipua.sandbox.servers.assertion import assert_identity, remove_assertion, withhold_if_private
from twisted_sipua.sandbox.servers.authentication import Authenticator
from twisted_sipua.sandbox.servers.forking import Target
from twisted_sipua.sandbox.servers.proxy import EditResponse, Proxy, next_hop, path_to
from twisted_sipua.sandbox.servers.refusal import Refusal
from twisted_sipua.sandbox.switches import Switches
from twisted_sipua.sip.delivery import Path
from twisted_sipua.sip.timers import Reactor
from twisted_sipua.sip.transactions.server import Incoming
from twisted_sipua.sip.transport.flow import Flow
from twisted_sipua.sip.transport.hop import Hop
from twisted_sipua.wire.message import Message, Request
from twisted_sipua.wire.uri import Uri, ip_literal


def choose_identity(request: Request, user: User, directory: Directory) -> Uri:
    """RFC 3325 section 6, with the draft's addition: without P-Preferred-Identity, From is the hint."""
    for hint in request.addresses("p-preferred-identity") or [request.from_]:
        name = directory.local_name(hint.uri)
        if name is not None and directory.owner(name) is user:
            return directory.uri(name)
    return directory.uri(user.name)


class Edge(Proxy):
    def __init__(self, reactor: Reactor, host: str, directory: Directory, switches: Switches) -> None:
        super().__init__(reactor, host)
        self._directory, self._switches = directory, switches
        self._authenticator = Authenticator(directory, switches.digest, 407)

    def initial_request(self, incoming: Incoming, request: Request, own_routes: list[Uri]) -> None:
        flow = incoming.flow
        if self.is_from_sibling(flow):
            path, edit = self._towards_phone(request, own_routes[0])
        elif request.method == "REGISTER":
            request.prepend("Path", f"<{self.uri(_flow_token(flow.hop), flow.hop.transport, lr=None)}>")
            # RFC 3608 section 6.2: the Service-Route in the response is passed on as it is.
            path, edit = self.to_sibling(), withhold_if_private
        elif request.method == "OPTIONS" and request.uri.user is None:
            incoming.reply(200)
            return
        else:
            self._require_service_route(request, own_routes)
            user = self._authenticator.authenticate(incoming, request)
            if user is None:
                return
            path, edit = self._from_phone(request, flow)
            if "p-asserted-identity" not in request:
                assert_identity(request, choose_identity(request, user, self._directory))
            request.set("P-Preferred-Identity")
        self.forward(incoming, [Target(request, path)], edit)

    def dialog_request(self, request: Request, flow: Flow, own_route: Uri) -> tuple[Path, EditResponse]:
        if self.is_from_sibling(flow):
            return self._towards_phone(request, own_route)
        request.set("P-Preferred-Identity")
        return self._from_phone(request, flow)

    def _require_service_route(self, request: Request, own_routes: list[Uri]) -> None:
        preloaded = any(uri.user == "edge" for uri in own_routes) and self.sibling.is_named_by(
            next_hop(request)
        )
        if self._switches.require_service_route and not preloaded:
            raise Refusal(403, "preload the Service-Route of the registration", "Service-Route Not Preloaded")

    def _from_phone(self, request: Request, flow: Flow) -> tuple[Path, EditResponse]:
        self._distrust(request)
        self.record_route(request, _flow_token(flow.hop), flow.hop.transport)
        return self.to_sibling(), withhold_if_private

    def _towards_phone(self, request: Request, own_route: Uri) -> tuple[Path, EditResponse]:
        phone = _hop_of(own_route.user or "")
        withhold_if_private(request)
        self.record_route(request, _flow_token(phone), phone.transport)
        return self._path_to_phone(next_hop(request), phone), self._distrust

    def _distrust(self, message: Message) -> None:
        """RFC 3325 section 5. A legacy domain believes its users, which is how forgeries get about."""
        if not self._switches.legacy:
            remove_assertion(message)

    def _path_to_phone(self, contact: Uri, source: Hop) -> Path:
        """Over the phone's own connection; else to its Contact, unless that is not where it sent from."""
        to_source = path_to(Uri.build(None, source.host, source.port, {"transport": source.transport}))
        for connection in self.stack.transports.connections:
            if connection.hop == source and connection.is_open:
                return replace(to_source, prefer=connection, insist=True)
        return path_to(contact) if ip_literal(contact.host) == source.host else to_source


def _flow_token(hop: Hop) -> str:
    """Where a phone sent from, as the user part of our Path or Record-Route (RFC 5626 section 5.2)."""
    return f"{hop.transport}_{hop.host}_{hop.port}"


def _hop_of(token: str) -> Hop:
    transport, host, port = token.split("_")
    return Hop(transport, host, int(port))
