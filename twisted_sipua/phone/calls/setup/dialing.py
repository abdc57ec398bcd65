"""An outgoing call until it is answered: the INVITE, its retries and redirects (RFC 3261 section 13.2)."""

from typing import TYPE_CHECKING

from twisted.internet.defer import Deferred, succeed

from twisted_sipua.media.frames import MediaError
from twisted_sipua.phone.calls.endings import ANSWERED_ELSEWHERE, HUNG_UP, end_by_response, reason_header
from twisted_sipua.phone.calls.modification import retry_later
from twisted_sipua.phone.calls.setup.forks import Forks
from twisted_sipua.phone.capabilities import advertise
from twisted_sipua.phone.snapshots import CallEnd
from twisted_sipua.phone.waiting import awaiting
from twisted_sipua.sip.dialog import Dialog
from twisted_sipua.sip.exchange import Exchange
from twisted_sipua.sip.timers import Timer
from twisted_sipua.sip.transactions.server import Incoming
from twisted_sipua.sip.transport.flow import Flow
from twisted_sipua.wire.headers import Address, header_key
from twisted_sipua.wire.message import Request, Response
from twisted_sipua.wire.numbers import without_separators
from twisted_sipua.wire.sdp import CONTENT_TYPE as SDP
from twisted_sipua.wire.uri import Uri

if TYPE_CHECKING:
    from twisted_sipua.phone.calls.session import Session

MAX_REDIRECTS = 5
_MOST_ATTEMPTS = 5  # three ways to offer SRTP, and two longer session intervals
_OFFER_REFUSED = (406, 415, 488, 606)


class Dialing:
    def __init__(self, session: "Session", target: Uri, headers: list[tuple[str, str]]) -> None:
        self._session, self._target, self._headers = session, target, headers
        self._conversation = session.line.conversation(target, anonymous=session.anonymous)
        self._exchange: Exchange | None = None
        self._forks: Forks | None = None
        self._led_by_stranger = False
        self._needs_tls = session.sips  # it takes the place of a sips: call
        self._finished: Deferred[None] = succeed(None)
        self._deadline = Timer(session.core.reactor)

    def start(self) -> None:
        session = self._session
        if patience := session.line.settings.ring_timeout:
            self._deadline.start(patience, session.drop, "local", 408, f"No answer in {patience:g} s")
        session.tasks.start(self._dial())

    @property
    def ringing(self) -> Dialog | None:
        return self._forks.ringing if self._forks else None

    async def _dial(self) -> None:
        key, unanswered = (self._conversation.call_id, self._conversation.tag), self._session.core.unanswered
        unanswered[key] = self._request_without_dialog
        try:
            await self._try_targets()
        finally:
            del unanswered[key]

    def _request_without_dialog(self, incoming: Incoming) -> None:
        """From a callee whose every response has been lost or overtaken so far."""
        if incoming.request.method == "BYE":
            self._session.bye_received(incoming, None)
        else:
            retry_later(incoming)

    async def _try_targets(self) -> None:
        session = self._session
        await session.line.registration.settled()
        targets, tried = [self._target], [self._target]
        while True:
            target = targets.pop(0)
            response = await self._invite(target)
            if response.succeeded or session.end is not None:
                return
            if response.status in (300, 301, 302):
                found = self._redirect_targets(response, tried)
                targets, tried = found + targets, tried + found
                session.chosen_by_peer = True
                assert self._exchange is not None and self._exchange.flow is not None
                self._led_by_stranger |= not await session.line.may_be_sent_on_by(self._exchange.flow)
            elif response.status == 416 and target.scheme == "tel":
                targets.insert(0, self._as_sip(target))
            if not targets or response.status >= 600:
                break
            session.media.end_early_media()
            session.announce()
        end = end_by_response(response)
        if response.status in (300, 301, 302):
            end = CallEnd(end.by, end.status, f"{end.reason}: no address is left that may be tried")
        elif session.anonymous and response.status in (401, 407):
            # Asking again under our own name could show it to the callee.
            end = CallEnd(
                end.by, end.status, f"{end.reason}: the server does not recognise an anonymous caller"
            )
        session.finish(end)

    def _as_sip(self, number: Uri) -> Uri:
        """Section 8.1.3.5, for a server that has no tel: URIs. It may not read one in To either."""
        aor = self._session.line.aor
        uri = Uri.build(without_separators(number.user or ""), aor.host, aor.port, scheme=aor.scheme)
        if number is self._target:
            self._conversation.to = f"<{uri}>"
        return uri

    def _redirect_targets(self, response: Response, tried: list[Uri]) -> list[Uri]:
        """Section 8.1.3.4. A sips: call stays one."""
        schemes = ("sips",) if self._target.scheme == "sips" else ("sip", "sips", "tel")
        found: list[Uri] = []
        for contact in sorted(response.addresses("contact"), key=_preference, reverse=True):
            uri = contact.uri.without_headers()
            is_new = not any(uri.equivalent(other) for other in tried + found)
            if uri.scheme in schemes and is_new and len(tried) + len(found) <= MAX_REDIRECTS:
                found.append(uri)
        return found

    async def _invite(self, target: Uri) -> Response:
        session = self._session
        for _ in range(_MOST_ATTEMPTS):
            response = await self._send(target)
            if response.status in _OFFER_REFUSED and session.media.negotiation.offer_srtp_otherwise():
                session.media.end_early_media()
            elif not session.timer.raise_minimum(response):
                break
        return response

    def _send(self, target: Uri) -> Deferred[Response]:
        session, line = self._session, self._session.line
        request, path = line.request("INVITE", target, self._conversation)
        path.secure |= self._needs_tls
        if session.chosen_by_peer:
            line.keep_on_tls(path)
        session.sips = target.scheme == "sips" or path.next_hop.scheme == "sips"
        advertise(request)
        session.timer.ask(request)
        for name, value in self._headers:
            request.set(name, value) if header_key(name) == "user-agent" else request.add(name, value)
        if session.anonymous:
            wishes = [wish.strip() for wish in ";".join(request.lines("privacy")).lower().split(";")]
            request.set("Privacy", ";".join(["id", *(w for w in wishes if w not in ("", "id", "none"))]))
        credentials = line.credentials_for(None if session.chosen_by_peer else path)
        if self._led_by_stranger:
            credentials = _no_credentials
        exchange = Exchange(
            session.core.stack, request, path, credentials, self._conversation.next_cseq, self._complete
        )
        self._exchange, self._forks = exchange, Forks(session, exchange, target, self._deadline.stop)
        exchange.on_response = self._forks.response_received
        # Not the exchange's own Deferred, which a hang-up would cancel while the CANCEL is under way.
        final: Deferred[Response] = Deferred()
        self._finished = exchange.run().addCallback(final.callback)
        return final

    async def _complete(self, request: Request, flow: Flow) -> None:
        session = self._session
        try:
            await session.media.open(flow)
        except MediaError as error:
            session.drop("local", 503, str(error))
        if session.end is None:
            request.add("Contact", session.contact(flow))
            request.set_body(SDP, session.media.offer())

    def request_received(self, incoming: Incoming, dialog: Dialog) -> None:
        assert self._forks is not None
        self._forks.request_received(incoming, dialog)

    def abandon(self, end: CallEnd) -> Deferred[None]:
        self._deadline.stop()
        if self._exchange is None:
            return succeed(None)
        is_picked_up = end.status == 200 and end.reason != HUNG_UP
        self._exchange.cancel(
            f'SIP;cause=200;text="{ANSWERED_ELSEWHERE}"' if is_picked_up else reason_header(end)
        )
        return self._session.core.farewells.start(awaiting(self._finished))


async def _no_credentials(flow: Flow) -> None:
    return None


def _preference(contact: Address) -> float:
    try:
        return min(1.0, float(contact.params.get("q") or 1))
    except ValueError:
        return 0.0
