"""Gets one request to its next hop: look-up, choice of transport and failover (RFC 3263 section 4.3)."""

from collections.abc import Awaitable, Callable
from contextlib import suppress
from dataclasses import dataclass
from typing import TYPE_CHECKING

from twisted.internet.defer import Deferred

from ..wire.message import Request, Response
from ..wire.uri import Uri, format_host_port, ip_literal
from .client_transaction import ClientTransaction, InviteClient, LocalResponse, NonInviteClient
from .flow import Flow
from .hop import Hop, Unreachable
from .identifiers import new_branch
from .routing import over_tls
from .timers import T1, Timer, spawn, within

if TYPE_CHECKING:
    from .stack import Stack

MAX_UDP_BYTES = 1300  # RFC 3261 section 18.1.1
# Where another server is left to try, a silent one gets this long instead of 32 s.
FAILOVER_SECONDS = 10 * T1
AVOID_SECONDS = 60.0
_TCP_PATIENCE = 2 * T1
_AVOID_TCP_SECONDS = 600.0


@dataclass(slots=True)
class Path:
    """Where a request should go, and what is already known about getting there."""

    next_hop: Uri
    # Tried first if it leads to the next hop: NATs and TLS both make the flow in use the best one.
    prefer: Flow | None = None
    insist: bool = False  # use `prefer` while it is open, wherever the next hop seems to be
    secure: bool = False  # TLS or nothing
    domain: str = ""  # the account's, which a server that we know by its address may have on its certificate
    tcp_if_large: bool = True


Prepare = Callable[[Request, Flow], Awaitable[None]]


class Delivery:
    """`on_response` gets provisional responses, then a final one, then any further 2xx to an INVITE.

    A failure of the network arrives as a LocalResponse. `prepare` fills in what depends on the flow,
    such as Contact and SDP; it gets a fresh copy of the request for each server that is tried.
    """

    def __init__(
        self,
        stack: "Stack",
        request: Request,
        path: Path,
        on_response: Callable[[Response], None],
        prepare: Prepare | None = None,
    ) -> None:
        self.request = request  # as last sent
        self.flow: Flow | None = None
        self._template = request
        self._stack, self._path, self._on_response, self._prepare = stack, path, on_response, prepare
        self._left: list[Hop | Flow] = []
        self._transaction: ClientTransaction | None = None
        self._patience = Timer(stack.reactor)
        self._cancelled = False

    def start(self) -> None:
        spawn(self._begin())

    def cancel(self, reason: str | None = None) -> None:
        """Try no further server, and CANCEL an INVITE. What was never sent ends at once, with 487."""
        if self._cancelled:
            return
        self._cancelled = True
        self._patience.stop()
        if self._transaction is None:
            self._on_response(LocalResponse(self._template, Unreachable("connect", "cancelled"), 487))
        elif isinstance(self._transaction, InviteClient):
            self._transaction.cancel(reason)

    async def _begin(self) -> None:
        try:
            self._left = await self._candidates()
        except Unreachable as failure:
            self._give_up(failure)
        else:
            await self._try_next()

    async def _candidates(self) -> list[Hop | Flow]:
        path, known = self._path, self._path.prefer
        uri = path.next_hop
        secure = path.secure or self._template.target[:5].lower() == "sips:" or uri.transport == "tls"
        if known is not None and secure and known.hop.transport != "tls":
            known = None
        if known is not None and known.is_open and path.insist:
            return [known]
        if not uri.is_sip:
            raise Unreachable("dns", f"a {uri.scheme}: URI can be reached only through a proxy")
        hops = await self._stack.locator.locate(over_tls(uri) if secure else uri)
        if path.domain and ip_literal(uri.host):
            hops = [hop._replace(alias=path.domain) if hop.transport == "tls" else hop for hop in hops]
        candidates: list[Hop | Flow] = [*sorted(hops, key=self._stack.failed_lately)]
        same = next((hop for hop in hops if _leads_to(known, hop, uri)), None) if known else None
        if known is None or same is None or self._stack.failed_lately(known.hop):
            return candidates
        if not known.is_open:
            return candidates if known.accepted else [known.hop, *(hop for hop in hops if hop != known.hop)]
        candidates.remove(same)
        return [known, *candidates]

    async def _try_next(self) -> None:
        while not self._cancelled:
            candidate = self._left.pop(0)
            try:
                flow = (
                    await self._stack.transports.flow_to(candidate)
                    if isinstance(candidate, Hop)
                    else candidate
                )
                await self._send(flow)
                return
            except Unreachable as failure:
                if isinstance(candidate, Hop):
                    self._stack.note_failure(candidate, AVOID_SECONDS)
                if not self._left:
                    self._give_up(failure)
                    return

    def _give_up(self, failure: Unreachable) -> None:
        if not self._cancelled:
            self._cancelled = True
            self._on_response(LocalResponse(self._template, failure))

    async def _send(self, flow: Flow) -> None:
        request = self._template.copy()
        if self._prepare is not None and not self._cancelled:
            await self._prepare(request, flow)
        carrier = flow
        request.prepend("Via", _via(flow))
        if not flow.reliable and self._path.tcp_if_large and len(request.encode()) > MAX_UDP_BYTES:
            carrier = await self._tcp_instead(flow.hop) or flow
            request.set("Via", _via(carrier), *self._template.lines("via"))
        if self._cancelled or self._stack.transports.closed:
            return
        self.request, self.flow = request, flow
        if request.method == "ACK":
            self._stack.transmit(request.encode(), carrier)
            return
        kind = InviteClient if request.method == "INVITE" else NonInviteClient
        self._transaction = kind(self._stack, request, carrier, self._received)
        if self._left:
            self._patience.start(FAILOVER_SECONDS, self._abandon_server)
        self._transaction.start()

    async def _tcp_instead(self, udp: Hop) -> Flow | None:
        hop = udp._replace(transport="tcp")
        if self._stack.failed_lately(hop):
            return None
        with suppress(Unreachable):
            connecting: Deferred[Flow | None] = Deferred.fromCoroutine(self._stack.transports.flow_to(hop))
            flow = await within(self._stack.reactor, _TCP_PATIENCE, connecting, None)
            if flow is not None:
                return flow
        self._stack.note_failure(hop, _AVOID_TCP_SECONDS)
        return None

    def _received(self, response: Response) -> None:
        self._patience.stop()
        if isinstance(response, LocalResponse) or response.status == 503:
            assert self._transaction is not None
            self._stack.note_failure(self._transaction.flow.hop, AVOID_SECONDS)
            if self._left and not self._cancelled:
                self._transaction = None
                spawn(self._try_next())
                return
        self._on_response(response)

    def _abandon_server(self) -> None:
        silent, self._transaction = self._transaction, None
        assert silent is not None
        self._stack.note_failure(silent.flow.hop, AVOID_SECONDS)
        if isinstance(silent, InviteClient):
            # It may be merely slow. A late ringing is cancelled, and a late answer is one more fork.
            silent.on_response = self._late_answer
            silent.silence()
            silent.cancel()
        else:
            silent.terminate()
        spawn(self._try_next())

    def _late_answer(self, response: Response) -> None:
        if response.succeeded:
            self._on_response(response)


def _leads_to(flow: Flow, hop: Hop, uri: Uri) -> bool:
    peer = flow.hop
    if peer.host != hop.host or (peer.transport != hop.transport and (uri.transport or not flow.reliable)):
        return False
    if peer.transport == "tls" and not flow.accepted and not ip_literal(uri.host):
        # One address may serve several domains, and the certificate was checked for one of them.
        return peer.port == hop.port and uri.host in (peer.name, peer.alias)
    return flow.accepted or peer.port == hop.port


def _via(flow: Flow) -> str:
    sent_by = format_host_port(*flow.listening)
    return f"SIP/2.0/{flow.hop.transport.upper()} {sent_by};branch={new_branch()};rport"
