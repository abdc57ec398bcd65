"""Keeps one AOR registered (RFC 3261 section 10.2, RFC 3608 section 6.1, RFC 5626 section 4.2)."""

import random
from typing import TYPE_CHECKING

from msgspec.structs import replace
from twisted.internet.defer import Deferred, succeed

from twisted_sipua.phone.accounts.binding import (
    Binding,
    diagnosis,
    is_passing,
    local_network_of,
    seen_from_outside,
)
from twisted_sipua.phone.accounts.outages import Outage
from twisted_sipua.phone.capabilities import ALLOW
from twisted_sipua.phone.snapshots import AccountError, AccountState
from twisted_sipua.phone.waiting import Waiters
from twisted_sipua.sip.exchange import Exchange
from twisted_sipua.sip.timers import TIMEOUT, Timer
from twisted_sipua.sip.transactions.client import LocalResponse
from twisted_sipua.sip.transport.flow import Flow, HostPort
from twisted_sipua.sip.transport.hop import Bounced
from twisted_sipua.wire.message import Request, Response
from twisted_sipua.wire.uri import Uri

if TYPE_CHECKING:
    from twisted_sipua.phone.accounts.user_agent import Line

# The first and the longest wait. A refusal gets the slow pair, since servers ban those who keep guessing.
OUTAGE_BACKOFF = (2.0, 60.0)
REFUSAL_BACKOFF = (30.0, 1800.0)
# An ICMP error ends the retransmissions that would have found a restarted server, so these stand in for them.
RESTART_BACKOFF = (1.0, 4.0)
_RESTART_TRIES = 60
LONGEST_RETRY_AFTER = 3600
UNREGISTER_SECONDS = 3.0
_MOST_ROUNDS = 4
_STEADY_FLOW_SECONDS = 10.0
_UNBOUND = Binding()


class Registration:
    def __init__(self, line: "Line") -> None:
        self.state: AccountState = "unregistered"
        self.error: AccountError | None = None
        self.binding = _UNBOUND
        self.wanted = False
        self.flow: Flow | None = None  # the one that the server last answered on
        self.local: HostPort | None = None  # our end of it at that time
        self.public: HostPort | None = None  # the same end seen from outside, where there is a NAT
        self.may_be_held = False  # the registrar took a Contact, and has not said that it let it go
        self.outage: Outage | None = None  # of the flow that we were on, until we are on one again
        self._line, self._core = line, line.core
        self._conversation = line.conversation(line.aor)
        self._asked = line.settings.expires
        self._offer_outbound = line.settings.outbound
        self._held: str | None = None  # the Contact that the registrar may hold for us
        self._sent = ""
        self._running = self._again = self._interrupted = False
        self._failures = self._short_flows = 0
        self._bound_at = self._retry_at = 0.0
        self._next = Timer(self._core.reactor)
        self._expiry = Timer(self._core.reactor)
        self._outcome: Waiters[None] = Waiters(self._core.hub)

    def is_server(self, host: str) -> bool:
        return self.flow is not None and self.flow.hop.host == host

    def seen_by(self, flow: Flow) -> HostPort | None:
        """`public`, if the peer is beyond the same NAT as our server. A provider has many addresses."""
        if self.public is None or self.is_server(flow.hop.host):
            return self.public
        is_same_way_out = self.local is not None and flow.local[0] == self.local[0]
        return self.public if is_same_way_out and local_network_of(flow.hop.host) is None else None

    def register(self) -> None:
        was_leaving, self.wanted, self._failures = not self.wanted, True, 0
        with self._core.hub:
            if self.state == "failed" or was_leaving:
                self._discard("registering")
                self.error = None
                self._line.changed()
            self._run()

    def unregister(self) -> Deferred[None]:
        """Fires once the registrar has answered, or has had its time to."""
        if self.state == "unregistered":
            return succeed(None)
        self.wanted, self.outage = False, None
        done = self._outcome.wait()
        self._core.keep_alives.leave(self)
        self._next.stop()
        if self._held is None and not self._running:
            self._unregistered()
        else:
            self._expiry.start(UNREGISTER_SECONDS, self._unregistered)
            self._run()
        return done

    def discard_now(self) -> None:
        """Count as unregistered, while the registrar may still have to be told."""
        self.state, self.binding, self.error = "unregistered", _UNBOUND, None

    def close(self) -> None:
        """The phone is stopping. An account whose turn to unregister has not come goes without a word."""
        if self.wanted:
            self.wanted = False
            self.discard_now()
        self._next.stop()
        self._unregistered()

    def settled(self) -> Deferred[None]:
        """Fires when a request can go out with the right route: at once, unless we are about to learn it."""
        is_learning = self.state == "registering" and self.error is None
        return self._outcome.wait() if is_learning else succeed(None)

    def flow_failed(self) -> None:
        """RFC 5626 section 4.5. A server that hangs up after each answer must not make us spin."""
        self._interrupted = True
        steady = self._core.reactor.seconds() - self._bound_at > _STEADY_FLOW_SECONDS
        self._short_flows = 0 if steady else self._short_flows + 1
        self._next.start(_backoff((0.25, OUTAGE_BACKOFF[1]), self._short_flows), self._run)

    def _run(self) -> None:
        """Section 10.2: one REGISTER at a time."""
        self._next.stop()
        self._again = True
        if not self._running:
            self._running = True
            self._core.tasks.start(self._work())

    async def _work(self) -> None:
        try:
            while self._again:
                await self._core.registration_pacer.turn()
                self._again = False
                if not self.wanted:
                    await self._unbind()
                elif not self._core.stopping:
                    await self._bind()
        finally:
            self._running = False

    async def _bind(self) -> None:
        line, before = self._line, (self.flow, self._held)
        for _ in range(_MOST_ROUNDS):
            exchange = self._exchange(self._asked)
            response = await exchange.run()
            if response.succeeded:
                self._held, self.may_be_held = self._sent, True
            if not self.wanted:
                return
            if not self._adapt(response, exchange):
                break
        binding, problem = _UNBOUND, None
        if response.succeeded:
            binding = Binding.granted(response, Uri.parse(self._sent), str(line.instance), self._asked)
            problem = await self._core.verifier.check_registration(
                exchange.request, response, line.aor.host, expects_signature=line.settings.signed_registration
            )
        if not self.wanted:
            return
        with self._core.hub:
            if binding.expires:
                self._bound(binding, problem, response.status, before)
            else:
                self._failed(response, exchange)
            line.changed()
            self._outcome.wake_all(None)

    def _adapt(self, response: Response, exchange: Exchange) -> bool:
        """Learn from an answer. True if that calls for another REGISTER at once."""
        flow = exchange.flow
        if isinstance(response, LocalResponse) or flow is None:
            return False
        # The trouble may be a backup's, while the binding and its flow are still with the first server.
        stays_put = is_passing(response) and self.binding.expires > 0 and flow != self.flow
        if not stays_put:
            self.flow, self.local = flow, (exchange.request.via.host, flow.local[1])
            self.public = seen_from_outside(response, self.local)
        if response.status == 423 and (least := response.number("min-expires") or 0) > self._asked:
            self._asked = least
            return True
        if response.status in (400, 403, 500) and len(exchange.request.lines("contact")) > 1:
            self._held = None  # some servers take one Contact at a time, so the old one is left to expire
            return True
        if response.status in (400, 420, 439) and self._offer_outbound:
            self._offer_outbound = False  # RFC 5626 section 4.2.1
            return True
        # With outbound the server uses the flow, whatever the Contact says.
        if stays_put or response.status in (401, 407) or "outbound" in response.tokens("require"):
            return False
        if response.status == 403 and exchange.sent_credentials and self._failures:
            return False
        return flow.is_open and self._contact_on(flow) != self._sent

    def _bound(
        self, binding: Binding, problem: str | None, status: int, before: tuple[Flow | None, str | None]
    ) -> None:
        assert self.flow is not None
        if problem is not None:
            binding = binding._replace(service_route=(), id_coexist=False)
        self.error = None if problem is None else AccountError(status, problem, None, "service_route")
        self.state, self.binding = "registered", binding
        self._bound_at = self._core.reactor.seconds()
        self._expiry.start(binding.expires, self._expired)
        # Early enough for a whole transaction, and spread so that many accounts do not keep in step.
        latest = max(binding.expires - TIMEOUT - 3, binding.expires / 2)
        self._next.start(max(latest * random.uniform(0.7, 1), 0.5), self._run)
        is_back = self._interrupted or (before[1] is not None and before != (self.flow, self._held))
        self._failures, self._interrupted = 0, False
        self._core.keep_alives.join(self, self._line)
        if is_back:
            self._line.reconnected(before[0], self.flow)

    def _failed(self, response: Response, exchange: Exchange) -> None:
        step, message = diagnosis(
            response,
            has_password=self._line.credentials is not None,
            sent_password=exchange.sent_credentials,
            is_refresh=self.binding.expires > 0,
        )
        limits = OUTAGE_BACKOFF if is_passing(response) else REFUSAL_BACKOFF
        if isinstance(response, LocalResponse) and isinstance(response.failure, Bounced):
            limits = RESTART_BACKOFF if self._failures < _RESTART_TRIES else limits
        delay = _backoff(limits, self._failures)
        if asked := response.number("retry-after"):
            delay = min(asked, LONGEST_RETRY_AFTER) * random.uniform(1, 1.1)
        self._failures += 1
        self._interrupted = True
        self._next.start(delay, self._run)
        self._retry_at = self._core.reactor.seconds() + delay
        self.error = AccountError(response.status, message, round(delay, 1), step)
        if not is_passing(response) or not self.binding.expires:
            self._discard("failed")
        elif self.flow is not None and not self.flow.is_open:
            # It is no refusal, so the route stands until it expires. But no call can reach us.
            self.state = "registering"

    def _expired(self) -> None:
        with self._core.hub:
            self._interrupted = True
            if self.error is not None and self.error.retry_in is not None:
                left = max(self._retry_at - self._core.reactor.seconds(), 0)
                self.error = replace(self.error, retry_in=round(left, 1))
            self.error = self.error or AccountError(
                408, "the registration expired with no answer from the server", None, "timeout"
            )
            self._discard("failed")
            self._line.changed()

    async def _unbind(self) -> None:
        if self._held is not None:
            response = await self._exchange(0).run()
            self._held, self.may_be_held = None, not response.succeeded
            # An account that was removed and added again has the same Contact, which may now be gone.
            heir = self._core.directory.with_token(self._line.token)
            if heir is not None and heir is not self._line and heir.registration.wanted:
                heir.registration._run()
        if not self.wanted:
            self._unregistered()

    def _unregistered(self) -> None:
        with self._core.hub:
            was, self.error = self.state, None
            self._discard("unregistered")
            if was != "unregistered":
                self._line.changed()
            self._outcome.wake_all(None)

    def _discard(self, state: AccountState) -> None:
        self.state, self.binding = state, _UNBOUND
        self._expiry.stop()
        self._core.keep_alives.leave(self)

    def _exchange(self, expires: int) -> Exchange:
        line = self._line
        request, path = line.request("REGISTER", line.registrar, self._conversation)
        path.tcp_if_large = False  # the Contact has to name the flow that carries it
        request.add("Expires", str(expires))
        request.add("Supported", "id-coexist, path" + (", outbound" if self._offer_outbound else ""))
        request.add("Allow", ALLOW)

        async def add_contact(request: Request, flow: Flow) -> None:
            self._sent = self._contact_on(flow) if expires else self._held or ""
            flow_id = f';+sip.instance="<{line.instance.urn}>";reg-id=1' if self._offer_outbound else ""
            request.add("Contact", f"<{self._sent}>;expires={expires}{flow_id}")
            if self._held not in (None, self._sent) and not self.binding.outbound:
                request.add("Contact", f"<{self._held}>;expires=0")

        credentials = line.credentials_for(path)
        return Exchange(
            self._core.stack, request, path, credentials, self._conversation.next_cseq, add_contact
        )

    def _contact_on(self, flow: Flow) -> str:
        """On a connection it names our end, so that a server without outbound reuses the connection too."""
        local = flow.local
        public = self.public if (flow, local) == (self.flow, self.local) else None
        return self._line.contact_uri(public or local, flow, sips=self._line.aor.scheme == "sips")


def _backoff(limits: tuple[float, float], failures: int) -> float:
    return min(limits[0] * 2.0 ** min(failures, 20), limits[1]) * random.uniform(0.5, 1)
