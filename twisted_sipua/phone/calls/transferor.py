"""Asking for a transfer, and carrying one out (RFC 3515, RFC 5589). Its target sees only Replaces."""

import re
from typing import TYPE_CHECKING
from urllib.parse import quote

from twisted.internet.defer import Deferred

from twisted_sipua.identity.names import is_anonymous
from twisted_sipua.phone.calls.endings import CANCELLED
from twisted_sipua.phone.calls.setup.dialing import Dialing
from twisted_sipua.phone.errors import PhoneError
from twisted_sipua.phone.events import CallTransfer
from twisted_sipua.phone.waiting import Waiters, sleep, unheeded
from twisted_sipua.sip.dialog import Dialog
from twisted_sipua.sip.exchange import Exchange
from twisted_sipua.sip.timers import TIMEOUT, Timer
from twisted_sipua.sip.transactions.server import Incoming
from twisted_sipua.wire.grammar import printable, split_value
from twisted_sipua.wire.headers import Address
from twisted_sipua.wire.status import phrase
from twisted_sipua.wire.uri import Uri

if TYPE_CHECKING:
    from twisted_sipua.phone.calls.session import Session

OUTCOME_SECONDS = 200  # a little over the usual time that a phone rings for
# After a transfer the old call is the transferor's to end, but not all of them do.
GRACE_SECONDS = 4.0
MAX_OPEN_REFERS = 4  # each is open until its last NOTIFY is answered
_REPLACES_REFUSED = (400, 420, 481, 486, 488, 500, 501, 503)
_STATUS_LINE = re.compile(rb"\s{0,9}SIP/2\.0 +([1-6][0-9][0-9])", re.IGNORECASE)


def replacing(dialog: Dialog, *, is_with_our_server: bool) -> str:
    """A Refer-To URI for the far end of `dialog`, that asks it to swap that call for the new one."""
    known_as = Address.parse(dialog.remote).uri
    # Behind a proxy a Contact is often private, and the AOR is what others can reach.
    is_proxied = dialog.route_set or is_with_our_server
    uri = known_as if is_proxied and known_as.is_sip and not is_anonymous(known_as) else dialog.remote_target
    call_id, ours, theirs = dialog.id
    replaces = quote(f"{call_id};to-tag={theirs or 0};from-tag={ours}", safe="", errors="surrogateescape")
    return f"{uri.without_headers()}?Replaces={replaces}"


class Transfers:
    def __init__(self, session: "Session") -> None:
        self._session = session
        self._outcome: Waiters[int] = Waiters(session.core.hub)
        self._is_asking = self._is_following = self._outlives_call = False
        self._refer: Exchange | None = None  # ours that is under way, once it has been sent
        self._refers: set[str] = set()  # the CSeq numbers of those that are over
        self._consultation: Session | None = None  # the target's call, if it had not been answered
        self._status = 0
        self._open_refers = 0
        self._deadline = Timer(session.core.reactor)

    # As the transferor

    def ask(self, target: "str | Session") -> Deferred[int]:
        """`target` is a URI, or our call with the party to transfer to."""
        if self._is_asking:
            raise PhoneError("wrong_state", "a transfer of this call is under way already")
        self._is_asking, self._status = True, 0
        outcome = self._outcome.wait()
        self._send(target if isinstance(target, str) else self._address_of(target, may_replace_early=True))
        return outcome

    def _address_of(self, other: "Session", *, may_replace_early: bool) -> str:
        """A PBX takes over a call that still rings, but a phone may not (RFC 3891 section 3).

        Then that call has to stop, and the transferee calls afresh (RFC 5589 section 7.6).
        """
        dialog = other.dialog if other.state == "active" else None
        if dialog is None and may_replace_early and isinstance(other.setup, Dialing):
            dialog = other.setup.ringing
            self._consultation = other if dialog is not None else None
        if dialog is None:
            other.drop("local", 487, CANCELLED)
            return other.remote
        return replacing(dialog, is_with_our_server=other.line.registration.is_server(dialog.flow.hop.host))

    def _send(self, refer_to: str) -> None:
        session = self._session
        headers = [("Refer-To", f"<{refer_to}>")]
        if not session.anonymous:
            headers.append(("Referred-By", f"<{session.line.aor}>"))

        async def refer() -> None:
            exchange = self._refer = session.exchange("REFER", headers, prepare=session.add_contact)
            response = await exchange.run()
            if exchange is self._refer and not response.succeeded:
                self._progress(response.status)
            elif exchange is self._refer:
                self._deadline.start(OUTCOME_SECONDS, self._progress, 408)

        unheeded(session.changes.in_turn(refer))

    def notified(self, incoming: Incoming) -> None:
        request = incoming.request
        event, params = split_value(request.get("event") or "")
        if event != "refer":
            incoming.reply(489)
            return
        if not (self._is_asking or self._status):
            incoming.reply(481)
            return
        incoming.reply(200)
        if params.get("id") in self._refers or self._refer is None:
            return
        line = _STATUS_LINE.match(request.body)
        status = int(line[1]) if line else 100
        if status in _REPLACES_REFUSED and self._try_without_early_replaces():
            return
        if self._outlives_call:
            self._deadline.start(TIMEOUT, self.give_up)
        self._progress(status)
        if status < 200 and split_value(request.get("subscription-state") or "")[0] == "terminated":
            self._progress(487)  # we shall never learn the outcome, so the call stays with its user

    def _try_without_early_replaces(self) -> bool:
        other, self._consultation = self._consultation, None
        if other is None or other.end is not None or self._session.end is not None:
            return False
        self._close_refer()
        self._send(self._address_of(other, may_replace_early=False))
        return True

    def _progress(self, status: int) -> None:
        session, other = self._session, self._consultation
        if not self._is_asking or status == self._status:
            return
        with session.core.hub:
            self._status = status
            # Also after `call.ended`, where the transferee hung up first.
            session.core.hub.emit(CallTransfer, session.info(), status)
            if status >= 200:
                self._conclude(status)
            if 200 <= status < 300:
                session.drop("local", 200, "Transferred")
                if other is not None and other.state != "active":
                    other.drop("local", 487, "Transferred")

    def outlive_call(self) -> Deferred[int] | None:
        """The transferee has hung up, which many do before their last NOTIFY. None if none is due."""
        if self._refer is None:
            return None
        self._outlives_call = True
        self._deadline.start(TIMEOUT, self.give_up)
        return self._outcome.wait()

    def call_ended(self) -> None:
        if not self._outlives_call:
            self.give_up()

    def give_up(self) -> None:
        """The call has ended, and no outcome will come."""
        if self._is_asking:
            self._conclude(self._session.ended_error())

    def _conclude(self, outcome: int | PhoneError) -> None:
        self._is_asking, self._consultation = False, None
        self._close_refer()
        self._outcome.wake_all(outcome)

    def _close_refer(self) -> None:
        self._deadline.stop()
        if self._refer is not None:
            self._refers.add(str(self._refer.request.cseq.number))
            self._refer = None

    # As the transferee

    def refer_received(self, incoming: Incoming, dialog: Dialog) -> None:
        if self._open_refers >= MAX_OPEN_REFERS:
            incoming.reply(491)
            return
        self._open_refers += 1
        self._session.core.tasks.start(self._consider(incoming, dialog)).addBoth(self._refer_closed)

    def _refer_closed(self, _: object) -> None:
        self._open_refers -= 1

    async def _consider(self, incoming: Incoming, dialog: Dialog) -> None:
        from twisted_sipua.phone.call import place_call  # a call can make a call

        session, line, request = self._session, self._session.line, incoming.request
        targets = request.addresses("refer-to")
        if not line.settings.allow_transfer:
            incoming.reply(603, why="this account takes no transfers")
        elif not await line.may_be_sent_on_by(dialog.flow, incoming.flow):
            incoming.reply(
                403, why="only a call through one of the account's trusted hops can be transferred"
            )
        elif session.end is not None:
            incoming.reply(481)
        elif len(targets) != 1:
            incoming.reply(400, why="a REFER needs exactly one Refer-To")
        elif self._is_following:
            incoming.reply(491)
        elif len(line.core.calls) > line.core.sip.max_calls or len(line.sessions) > (
            line.settings.max_calls or line.core.sip.max_calls
        ):
            incoming.reply(486)  # one call over the limit is allowed, since the old one is about to end
        elif problem := _cannot_follow(targets[0].uri):
            incoming.reply(403, why=problem)
        else:
            uri = targets[0].uri
            headers = [("Referred-By", printable(value)) for value in request.lines("referred-by")[:1]]
            if "replaces" in uri.headers:
                headers += [("Replaces", printable(uri.headers["replaces"])), ("Require", "replaces")]
            incoming.reply(202, headers=[("Contact", session.contact(incoming.flow))])
            self._is_following = True
            new = place_call(line, _without_method(uri), headers, session.anonymous, replacing=session)
            await self._report_on(new._session, dialog, request.cseq.number)

    async def _report_on(self, new: "Session", dialog: Dialog, refer: int) -> None:
        """RFC 3515 section 2.4.4. The subscription goes on even if the old call ends."""
        session, status, is_wanted = self._session, 100, True
        while True:
            session.emit(CallTransfer, status)
            if status >= 200:
                self._is_following = False
            is_wanted = is_wanted and await self._notify(dialog, refer, status)
            if status >= 200:
                break
            while _status_of(new) == status:
                await new.progress.wait()
            status = _status_of(new)
        if status < 300 and session.end is None:
            session.tasks.start(self._hang_up_soon())

    async def _notify(self, dialog: Dialog, refer: int, status: int) -> bool:
        session = self._session
        state = f"active;expires={OUTCOME_SECONDS}" if status < 200 else "terminated;reason=noresource"
        headers = [("Event", f"refer;id={refer}"), ("Subscription-State", state)]
        body = ("message/sipfrag;version=2.0", f"SIP/2.0 {status} {phrase(status)}\r\n".encode())
        return (await session.exchange("NOTIFY", headers, body, dialog, session.add_contact).run()).succeeded

    async def _hang_up_soon(self) -> None:
        await sleep(self._session.core.reactor, GRACE_SECONDS)
        self._session.drop("remote", 200, "Transferred")


def _cannot_follow(uri: Uri) -> str | None:
    if uri.scheme not in ("sip", "sips", "tel"):
        return "only sip:, sips: and tel: addresses can be called"
    if (uri.params.get("method") or "INVITE").upper() != "INVITE":
        return "a REFER can ask only for an INVITE"
    return None


def _without_method(uri: Uri) -> Uri:
    return Uri.parse(re.sub(r"(?i);method=INVITE", "", uri.without_headers().text))


def _status_of(call: "Session") -> int:
    if call.was_answered:
        return 200
    if call.end is not None:
        return call.end.status
    return 180 if call.state == "ringing" else 100
