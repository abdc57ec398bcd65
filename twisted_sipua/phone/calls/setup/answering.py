"""An incoming call while it rings (RFC 3261 section 13.3, RFC 3262 section 3)."""

import random
from typing import TYPE_CHECKING

from twisted.internet.defer import Deferred, succeed

from twisted_sipua.phone.calls.endings import end_by_request
from twisted_sipua.phone.calls.media.negotiation import Choice
from twisted_sipua.phone.calls.modification import retry_later
from twisted_sipua.phone.capabilities import refuse_without_sdp
from twisted_sipua.phone.snapshots import CallEnd
from twisted_sipua.sip.dialog import Dialog
from twisted_sipua.sip.timers import TIMEOUT, Retransmitter, Timer
from twisted_sipua.sip.transactions.server import Incoming
from twisted_sipua.wire.grammar import ParseError
from twisted_sipua.wire.message import Request
from twisted_sipua.wire.sdp import CONTENT_TYPE as SDP
from twisted_sipua.wire.sdp import SessionDescription, find_sdp

if TYPE_CHECKING:
    from twisted_sipua.phone.calls.session import Session

# Section 13.3.1.1: a proxy may give up on a call that has been silent for three minutes.
RING_AGAIN_SECONDS = 60.0


class Answering:
    def __init__(
        self,
        session: "Session",
        invite: Incoming,
        offer: SessionDescription | None,
        choice: Choice | None,
        key: tuple[object, ...],
    ) -> None:
        self._session, self._invite, self._offer, self._choice = session, invite, offer, choice
        self._dialog = Dialog.as_server(invite, session.line.pin_for(invite.flow))
        self._is_reliable = "100rel" in invite.request.tokens("require")
        self._rseq = random.randrange(1, 2**30) if self._is_reliable else 0
        self._unacknowledged = self._offered_early = self._answer_wanted = False
        self._repeating: Retransmitter | None = None
        self._deadline, self._again = Timer(session.core.reactor), Timer(session.core.reactor)
        session.invitation_key = key
        # RFC 3261 section 12.1.1.
        first_hop = self._dialog.route_set[0] if self._dialog.route_set else self._dialog.remote_target.text
        session.sips = invite.request.uri.scheme == "sips" or "sips:" in first_hop[:6].lower()

    def ring(self) -> None:
        session, invite = self._session, self._invite
        session.core.dialogs[self._dialog.id] = session, self._dialog
        invite.on_cancel = self._cancelled
        self._send_ringing()
        patience, expires = session.line.settings.ring_timeout, invite.request.number("expires")
        if expires and (not patience or expires < patience):
            self._deadline.start(expires, session.drop, "remote", 487, "The invitation expired")
        elif patience:
            self._deadline.start(patience, session.drop, "local", 480, "No answer")

    def _send_ringing(self) -> None:
        session, invite = self._session, self._invite
        self._again.start(RING_AGAIN_SECONDS, self._send_ringing)
        response = invite.response(180)
        if self._dialog.route_set:
            response.fields["record-route"] = invite.request.fields["record-route"]
        response.fields["contact"] = [session.contact(invite.flow)]
        if self._is_reliable:
            self._rseq += 1
            response.add("Require", "100rel")
            response.add("RSeq", str(self._rseq))
            if self._offer is None and not self._offered_early:
                # RFC 3262 section 5: the first reliable response has to make the offer.
                self._offered_early = True
                response.set_body(SDP, session.media.offer())
            self._unacknowledged = True
            repeat = invite.transaction.repeat
            self._repeating = Retransmitter(session.core.reactor, repeat, self._prack_never_came, TIMEOUT)
        invite.send(response)

    def _prack_never_came(self) -> None:
        self._session.drop("network", 504, "No PRACK: the caller never confirmed our ringing")

    def answer(self) -> None:
        session = self._session
        if self._unacknowledged:
            self._answer_wanted = True
            return
        with session.core.hub:
            try:
                session.media.begin()
                if self._offer is not None:
                    sdp = session.media.answer(self._offer, self._choice)
                else:
                    sdp = b"" if self._offered_early else session.media.offer()
            except ParseError as error:
                session.drop("local", 488, str(error))
                return
            self._stop()
            session.establish(self._dialog, self._invite.request)
            session.accept(self._invite, sdp, is_offer=self._offer is None and not self._offered_early)
            session.announce()

    def request_received(self, incoming: Incoming, dialog: Dialog) -> None:
        request, media = incoming.request, self._session.media
        if request.method == "PRACK":
            self._prack_received(incoming)
        elif request.method == "REFER":
            incoming.reply(403, why="the call has not been answered")
        elif request.method == "INVITE":
            retry_later(incoming)
        elif not refuse_without_sdp(incoming):
            offer = find_sdp(request)
            if offer is not None and media.agreement is None:
                retry_later(incoming)
                return
            self._session.accept(incoming, media.answer(offer) if offer else b"")
            dialog.refresh_target(request)
            self._session.party.request_accepted(request, incoming.flow, dialog)

    def _prack_received(self, incoming: Incoming) -> None:
        session = self._session
        expected = [str(self._rseq), str(self._invite.request.cseq.number), "INVITE"]
        if not self._unacknowledged or (incoming.request.get("rack") or "").split() != expected:
            incoming.reply(481)
            return
        self._stop_repeating()
        incoming.reply(200)
        if self._offered_early and session.media.agreement is None:
            try:
                session.media.take_answer(find_sdp(incoming.request))
            except ParseError as error:
                session.drop("local", 488, str(error))
                return
        self.answer() if self._answer_wanted else session.announce()

    def _cancelled(self, cancel: Request) -> None:
        self._session.finish(end_by_request(cancel))

    def abandon(self, end: CallEnd) -> Deferred[None]:
        self._stop()
        self._session.core.dialogs.pop(self._dialog.id, None)
        self._invite.reply(487 if end.by == "remote" else end.status)
        return succeed(None)

    def _stop_repeating(self) -> None:
        self._unacknowledged = False
        if self._repeating is not None:
            self._repeating.stop()
            self._repeating = None

    def _stop(self) -> None:
        self._stop_repeating()
        self._deadline.stop()
        self._again.stop()
        self._invite.on_cancel = None
