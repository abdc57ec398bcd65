"""A domain's home proxy: its registrar, its egress and ingress proxies, and the routing between them."""

from collections.abc import Mapping
from functools import partial

from twisted_sipua.sandbox.directory import Directory, User
from twisted_sipua.sandbox.pki import Pki
from twisted_sipua.sandbox.servers.assertion import assert_identity, remove_assertion, withhold_if_private
from twisted_sipua.sandbox.servers.b2bua import rewrite_body
from twisted_sipua.sandbox.servers.egress import egress
from twisted_sipua.sandbox.servers.forking import Target
from twisted_sipua.sandbox.servers.ingress import ingress
from twisted_sipua.sandbox.servers.proxy import EditResponse, Proxy, next_hop, path_to, unchanged
from twisted_sipua.sandbox.servers.refusal import Refusal
from twisted_sipua.sandbox.servers.registrar import Binding, Registrar
from twisted_sipua.sandbox.switches import B2buaPlace, Switches
from twisted_sipua.sip.delivery import Path
from twisted_sipua.sip.timers import Reactor, spawn
from twisted_sipua.sip.transactions.server import Incoming
from twisted_sipua.sip.transport.flow import Flow
from twisted_sipua.wire.grammar import ParseError
from twisted_sipua.wire.headers import Address
from twisted_sipua.wire.message import Message, Request, Response
from twisted_sipua.wire.uri import Uri


class Home(Proxy):
    """`borders` stands in for DNS: where each known domain takes requests from outside."""

    def __init__(
        self,
        reactor: Reactor,
        host: str,
        directory: Directory,
        switches: Switches,
        pki: Pki,
        borders: Mapping[str, Uri],
    ) -> None:
        super().__init__(reactor, host)
        self._directory, self._switches, self._pki, self._borders = directory, switches, pki, borders
        domain = directory.domain
        form = None if switches.legacy else switches.signature
        self._sign = pki.request_signer(domain, form, switches.attestation) if form else None
        signer = pki.registration_signer(domain) if switches.sign_registrations else None
        self._registrar = Registrar(reactor, directory, switches, self._service_route, signer)

    def _service_route(self, register: Request) -> list[str]:
        transport = Address.parse(register.values("path")[0]).uri.transport or "udp"
        return [f"<{self.sibling.uri('edge', transport, lr=None)}>", f"<{self.uri('home', lr=None)}>"]

    def initial_request(self, incoming: Incoming, request: Request, own_routes: list[Uri]) -> None:
        is_inside = self.is_from_sibling(incoming.flow)
        if request.method == "REGISTER":
            if not is_inside:
                raise Refusal(403, f"register through the edge proxy, {self.sibling.uri()}")
            self._registrar.register(incoming, request)
            return
        if "route" in request:
            raise Refusal(403, "the sandbox follows no Route but its own")
        self.record_route(request, "home")
        if not is_inside:
            spawn(self._enter(incoming, request))
            return
        self._pass_b2bua(request, "before_egress")
        if self._is_local(request.uri) or self._registered_at(request.uri):
            self._deliver(incoming, request, unchanged)
        else:
            self._leave(incoming, request)

    def dialog_request(self, request: Request, flow: Flow, own_route: Uri) -> tuple[Path, EditResponse]:
        comes_from_inside = self.is_from_sibling(flow)
        stays_inside = self.sibling.is_named_by(next_hop(request))
        self.record_route(request, "home")
        if not comes_from_inside:
            if not stays_inside:
                raise Refusal(403, "the sandbox does not relay between other domains")
            self._cross_inwards(request)
            return self.to_sibling(), self._cross_outwards
        if stays_inside:
            return self.to_sibling(), unchanged
        self._cross_outwards(request)
        return self._path_abroad(next_hop(request)), self._cross_inwards

    # Section 5: a B2BUA does its work before the egress proxy, and after the ingress proxy.

    def _leave(self, incoming: Incoming, request: Request) -> None:
        path = self._path_abroad(request.uri)
        if self._switches.legacy:
            withhold_if_private(request)
        else:
            egress(request, self._directory, self._sign)
        self._pass_b2bua(request, "in_transit")
        self.forward(incoming, [Target(request, path)], self._cross_inwards)

    async def _enter(self, incoming: Incoming, request: Request) -> None:
        try:
            if not self._switches.legacy:
                await ingress(request, self._directory.domain, self._pki.verifier)
            self._pass_b2bua(request, "after_ingress")
            if not incoming.is_answered:  # it may have been cancelled during the check
                self._deliver(incoming, request, self._cross_outwards)
        except Refusal as refusal:
            refusal.send(incoming)
        except ParseError as error:
            incoming.reply(error.status, why=str(error))

    def _pass_b2bua(self, request: Request, place: B2buaPlace) -> None:
        if self._switches.b2bua == place:
            rewrite_body(request)

    def _cross_inwards(self, message: Message) -> None:
        """For responses and requests in a dialog, which nobody signs."""
        if not self._switches.legacy:
            remove_assertion(message)

    def _cross_outwards(self, message: Message) -> None:
        withhold_if_private(message) if self._switches.legacy else remove_assertion(message)

    def _path_abroad(self, uri: Uri) -> Path:
        return path_to(self._borders.get(uri.host, uri))

    # The location service

    def _is_local(self, uri: Uri) -> bool:
        is_ours = self.is_named_by(uri) or self.sibling.is_named_by(uri)
        return is_ours or uri.host == self._directory.domain or uri.scheme == "tel"

    def _registered_at(self, contact: Uri) -> tuple[User, list[Binding]] | None:
        """An attended transfer is addressed to a Contact."""
        if contact.host not in self._borders:
            for user in self._directory.users.values():
                if found := [b for b in self._registrar.bindings(user) if b.contact.uri.equivalent(contact)]:
                    return user, found
        return None

    def _locate(self, uri: Uri) -> tuple[str, list[Binding]]:
        if not self._is_local(uri):
            if found := self._registered_at(uri):
                return found[0].name, found[1]
            raise Refusal(404, f"this is {self._directory.domain}")
        name = self._directory.local_name(uri) or uri.user or ""
        user = self._directory.owner(name)
        if user is None:
            raise Refusal(404, f"{self._directory.domain} has no such user")
        if bindings := self._registrar.bindings(user):
            return name, bindings
        raise Refusal(480, "the user is not registered")

    def _deliver(self, incoming: Incoming, request: Request, edit: EditResponse) -> None:
        name, bindings = self._locate(request.uri)
        targets = []
        for binding in bindings:
            branch = request.copy()
            branch.target = str(binding.contact.uri.without_headers())
            branch.set("Route", *binding.path)
            targets.append(Target(branch, self.to_sibling()))
        self.forward(incoming, targets, partial(_say_who_answered, self._directory.uri(name), edit))


def _say_who_answered(callee: Uri, then: EditResponse, response: Response) -> None:
    """Only the callee's password could have made the binding that this response came from."""
    if response.status < 300 and "p-asserted-identity" not in response:
        assert_identity(response, callee)
    then(response)
