"""What a domain's two servers have in common: each is a stateful proxy (RFC 3261 section 16)."""

import hmac
import secrets
from collections.abc import Callable, Sequence
from contextlib import suppress

from twisted_sipua.sandbox.servers.forking import Fork, Target
from twisted_sipua.sandbox.servers.refusal import Refusal, require_support
from twisted_sipua.sip.delivery import Delivery, Path
from twisted_sipua.sip.stack import Stack
from twisted_sipua.sip.timers import Reactor, spawn
from twisted_sipua.sip.transactions.server import Incoming
from twisted_sipua.sip.transport.flow import Flow
from twisted_sipua.sip.transport.hop import Hop
from twisted_sipua.sip.transport.listening import ListenAddress
from twisted_sipua.wire.grammar import ParseError, excerpt, to_bytes
from twisted_sipua.wire.headers import Address
from twisted_sipua.wire.message import Request, Response
from twisted_sipua.wire.uri import Uri, ip_literal

_PORT_ATTEMPTS = 20
_DIALOG_FORMING = ("INVITE", "SUBSCRIBE", "REFER", "NOTIFY")  # NOTIFY: RFC 6665 section 4.3

EditResponse = Callable[[Response], None]


class Proxy:
    """Subclasses decide where requests go. Each gets its own copy, less the Route values that name us."""

    sibling: "Proxy"  # the domain's other server

    def __init__(self, reactor: Reactor, host: str) -> None:
        self.host = host
        self.stack, self.port = self._listen(reactor)
        self._seal_key = secrets.token_bytes(16)
        self._forks: set[Fork] = set()

    def initial_request(self, incoming: Incoming, request: Request, own_routes: list[Uri]) -> None:
        """Raises Refusal."""
        raise NotImplementedError

    def dialog_request(self, request: Request, flow: Flow, own_route: Uri) -> tuple[Path, EditResponse]:
        """Raises Refusal."""
        raise NotImplementedError

    async def close(self) -> None:
        for fork in list(self._forks):
            fork.stop()
        await self.stack.close()

    def _listen(self, reactor: Reactor) -> tuple[Stack, int]:
        """On a port that is free for both TCP and UDP."""
        attempts = 0
        while True:
            stack = Stack(reactor, self._request_received, self._ack_received)
            port = stack.transports.listen(ListenAddress("tcp", self.host, 0)).port
            try:
                stack.transports.listen(ListenAddress("udp", self.host, port))
                return stack, port
            except OSError:
                spawn(stack.close())
                if (attempts := attempts + 1) == _PORT_ATTEMPTS:
                    raise

    # Addresses

    def uri(self, user: str | None = None, transport: str = "udp", **params: str | None) -> Uri:
        named = {} if transport == "udp" else {"transport": transport}
        return Uri.build(user, self.host, self.port, {**named, **params})

    def is_named_by(self, uri: Uri) -> bool:
        return (uri.host, uri.port) == (self.host, self.port)

    def is_from_sibling(self, flow: Flow) -> bool:
        """By address and port, since on some systems everybody shares 127.0.0.1."""
        return flow.hop == Hop("udp", self.sibling.host, self.sibling.port)

    def to_sibling(self) -> Path:
        """Always over UDP, whose source port tells the sibling who is sending."""
        return path_to(self.sibling.uri())

    # Forwarding

    def record_route(self, request: Request, user: str, transport: str = "udp") -> None:
        if request.method in _DIALOG_FORMING:
            route = self.uri(user, transport, lr=None, seal=self._seal(request, user))
            request.prepend("Record-Route", f"<{route}>")

    def forward(self, incoming: Incoming, targets: Sequence[Target], edit: EditResponse) -> None:
        Fork(self.stack, incoming, edit, self._forks).start(targets)

    def _seal(self, request: Request, user: str | None) -> str:
        """Requests in a dialog are not challenged, so they must show that the dialog began here."""
        return hmac.new(self._seal_key, to_bytes(f"{user} {request.call_id}"), "sha256").hexdigest()[:12]

    # Receiving

    def _request_received(self, incoming: Incoming) -> None:
        try:
            request, own_routes = self._preprocess(incoming.request)
            if request.to.tag is None or request.method == "REGISTER":
                self.initial_request(incoming, request, own_routes)
            else:
                path, edit = self._follow_dialog(request, incoming.flow, own_routes)
                self.forward(incoming, [Target(request, path)], edit)
        except Refusal as refusal:
            refusal.send(incoming)

    def _ack_received(self, ack: Request, flow: Flow) -> None:
        with suppress(Refusal, ParseError):
            request, own_routes = self._preprocess(ack)
            path, _ = self._follow_dialog(request, flow, own_routes)
            Delivery(self.stack, request, path, lambda _: None).start()

    def _preprocess(self, received: Request) -> tuple[Request, list[Uri]]:
        """Sections 16.3 and 16.4."""
        if received.uri.scheme not in ("sip", "tel"):
            raise Refusal(416, "the sandbox routes only sip: and tel: URIs")
        hops_left = received.number("max-forwards")
        if hops_left == 0:
            raise Refusal(483, "Max-Forwards has reached 0")
        require_support(received, "proxy-require", ["privacy"])
        request = received.copy()
        request.set("Max-Forwards", "70" if hops_left is None else str(min(hops_left, 256) - 1))
        routes, own = request.values("route"), list[Uri]()
        while routes and self.is_named_by(uri := Address.parse(routes[0]).uri):
            own.append(uri)
            del routes[0]
        request.set("Route", *routes)
        return request, own

    def _follow_dialog(
        self, request: Request, flow: Flow, own_routes: list[Uri]
    ) -> tuple[Path, EditResponse]:
        for route in own_routes:
            if hmac.compare_digest(
                to_bytes(route.params.get("seal") or ""), self._seal(request, route.user).encode()
            ):
                return self.dialog_request(request, flow, route)
        raise Refusal(481, "the request lacks the route that was recorded for its dialog")


def next_hop(request: Request) -> Uri:
    routes = request.values("route")
    return Address.parse(routes[0]).uri if routes else request.uri


def path_to(uri: Uri) -> Path:
    """The one place where a next hop is made, so that no name ever reaches DNS."""
    if not uri.is_sip or not ip_literal(uri.host):
        raise Refusal(404, f"the sandbox does not know {excerpt(uri.host or uri.text)}, and never asks DNS")
    if uri.transport not in (None, "udp", "tcp"):
        raise Refusal(480, "the sandbox speaks only UDP and TCP")
    bare = Uri.build(None, uri.host, uri.port, {"transport": uri.transport or "udp"})
    return Path(bare, tcp_if_large=False)  # loopback carries large datagrams whole


def unchanged(response: Response) -> None: ...
