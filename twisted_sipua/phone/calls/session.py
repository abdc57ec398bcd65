"""A call's state, its dialog and its end. What it can do lives in the files beside this one."""

from collections.abc import Callable
from contextlib import suppress
from functools import cached_property
from os import urandom
from typing import TYPE_CHECKING, Protocol

from twisted.internet.defer import Deferred, succeed

from twisted_sipua.identity.caller_id import Forwarder
from twisted_sipua.identity.named_party import named_party
from twisted_sipua.identity.names import is_anonymous, number_of
from twisted_sipua.phone.accounts.screening import AccountIdentifier
from twisted_sipua.phone.calls.acknowledgement import AwaitedAck
from twisted_sipua.phone.calls.conference import Conference, merge
from twisted_sipua.phone.calls.endings import end_by_request, end_by_response, reason_header
from twisted_sipua.phone.calls.media.audio import CallAudio
from twisted_sipua.phone.calls.media.keypad import Keypad
from twisted_sipua.phone.calls.media.offer_answer import CallMedia
from twisted_sipua.phone.calls.modification import Changes
from twisted_sipua.phone.calls.remote_party import RemoteParty
from twisted_sipua.phone.calls.session_timer import SessionTimer
from twisted_sipua.phone.calls.transferor import Transfers
from twisted_sipua.phone.capabilities import advertise
from twisted_sipua.phone.errors import PhoneError
from twisted_sipua.phone.events import CallChanged, CallEnded, CallError, Event
from twisted_sipua.phone.snapshots import CallEnd, CallInfo, CallState, Direction, Party
from twisted_sipua.phone.waiting import Tasks, Waiters
from twisted_sipua.sip.delivery import Prepare
from twisted_sipua.sip.dialog import Dialog
from twisted_sipua.sip.exchange import Exchange
from twisted_sipua.sip.timers import within
from twisted_sipua.sip.transactions.client import LocalResponse
from twisted_sipua.sip.transactions.server import Incoming
from twisted_sipua.sip.transport.flow import Flow
from twisted_sipua.wire.grammar import ParseError, printable
from twisted_sipua.wire.message import HeaderLines, Message, Request, Response
from twisted_sipua.wire.sdp import CONTENT_TYPE as SDP
from twisted_sipua.wire.sdp import find_sdp

if TYPE_CHECKING:
    from twisted_sipua.phone.accounts.user_agent import Line

RECORDING_FLUSH_SECONDS = 2.0
_SECRET_HEADERS = ("authorization", "proxy-authorization")
_FORWARDING_HEADERS = ("diversion", "history-info", "identity")
_IDENTIFYING_HEADERS = (
    "p-asserted-identity",
    "p-preferred-identity",
    "remote-party-id",
    "identity",
    "p-charge-info",
)


class Setup(Protocol):
    """The INVITE that is making the call."""

    def abandon(self, end: CallEnd) -> Deferred[None]: ...

    def request_received(self, incoming: Incoming, dialog: Dialog) -> None: ...


class Session:
    def __init__(self, line: "Line", direction: Direction, remote: str, dialled: str | None) -> None:
        self.id = urandom(6).hex()
        self.line, self.core = line, line.core
        self.direction: Direction = direction
        self.state: CallState = "calling" if direction == "outgoing" else "ringing"
        self.remote = printable(remote)
        self.dialled = dialled and printable(dialled)
        self.forwarded_by: tuple[Forwarder, ...] = ()
        self.headers: dict[str, list[str]] = {}
        self.replaces: str | None = None
        self.conference: Conference | None = None
        self._to_join: tuple[Session, ...] = ()  # once answered: those merged with the call that it replaces
        self.end: CallEnd | None = None
        self.held = self.muted = self.anonymous = self.sips = self.was_answered = False
        self.chosen_by_peer = direction == "incoming"
        self.peer_allows_update = False
        self.setup: Setup | None = None  # until the answer
        self.dialog: Dialog | None = None  # from the answer
        self.awaited_ack: AwaitedAck | None = None
        self.invitation_key: tuple[object, ...] = ()
        self.tasks = Tasks()  # they end with the call
        self.progress: Waiters[None] = Waiters(self.core.hub)  # woken by each change, and by an ACK
        self.announced: CallInfo | None = None
        self.is_over = False  # `call.ended` has gone out
        self.party = self.new_party()
        self.audio = CallAudio(self)
        self.media = CallMedia(self)
        self.timer = SessionTimer(self)

    @cached_property
    def changes(self) -> Changes:
        return Changes(self)

    @cached_property
    def keypad(self) -> Keypad:
        return Keypad(self)

    @cached_property
    def transfers(self) -> Transfers:
        return Transfers(self)

    def new_party(self) -> RemoteParty:
        return RemoteParty(AccountIdentifier(self.line), self.tasks, self.announce)

    # What users see

    def info(self) -> CallInfo:
        agreement = self.media.agreement
        return CallInfo(
            self.id,
            self.line.id,
            self.direction,
            self.state,
            self.remote,
            self.party.caller_id,
            self.headers,
            self.held,
            agreement is not None and agreement.remote_held and self.was_answered,
            self.muted,
            agreement and agreement.plan.codec,
            agreement is not None and agreement.plan.srtp is not None,
            self.replaces,
            self.conference.id if self.conference else None,
            self.end,
            self.dialled,
            self.forwarded_by,
        )

    def show_headers(self, message: Message) -> None:
        is_withheld = self.party.caller_id is not None and self.party.caller_id.anonymous
        if isinstance(message, Response) and (named := named_party(message)):
            is_withheld |= named.withheld
        hidden: tuple[str, ...] = _SECRET_HEADERS + _IDENTIFYING_HEADERS if is_withheld else _SECRET_HEADERS
        if is_withheld and isinstance(message, Request):
            hidden += tuple(key for key in ("from", "contact") if _shows_a_number(message, key))
        if any(forwarder.anonymous for forwarder in self.forwarded_by):
            hidden += _FORWARDING_HEADERS
        headers = message.fields.copy()
        for key in hidden:
            headers.pop(key, None)
        text = "".join(map("".join, headers.values()))
        if not (text.isascii() and text.isprintable()):
            headers = {key: list(map(printable, lines)) for key, lines in headers.items()}
        self.headers = headers

    def announce(self, kind: Callable[..., Event] = CallChanged) -> None:
        """Tell listeners, if anything that they can see has changed."""
        info = self.info()
        if self.end is None and info != self.announced:
            self.announced = info
            with self.core.hub:
                self.core.hub.emit(kind, info)
                self._update_ring_tone()
                self.progress.wake_all(None)

    def emit(self, kind: Callable[..., Event], *fields: object) -> None:
        if not self.is_over:
            self.core.hub.emit(kind, self.info(), *fields)

    def report(self, reason: str, message: str) -> None:
        self.emit(CallError, reason, message)

    def request_failed(self, reason: str, action: str, response: Response) -> PhoneError:
        """RFC 3261 section 12.2.1.2: 481 and 408 mean that the call is gone."""
        end = end_by_response(response)
        error = PhoneError(reason, f"the far end did not {action}: {end.status} {end.reason}", end.status)
        if response.status in (408, 481):
            self.drop("network" if isinstance(response, LocalResponse) else "remote", end.status, end.reason)
        else:
            self.report(reason, str(error))
        return error

    def wrong_state(self, action: str) -> PhoneError:
        if self.end is not None:
            return self.ended_error()
        return PhoneError("wrong_state", f"an {self.direction} call that is {self.state} cannot {action}")

    def ended_error(self) -> PhoneError:
        assert self.end is not None
        return PhoneError(
            "call_ended", f"the call ended: {self.end.status} {self.end.reason}", self.end.status
        )

    def _update_ring_tone(self) -> None:
        core = self.core
        if core.default_source.kind != "device":
            return
        core.ring_tones.pop(self, None)
        if self.state == "ringing" and self.direction == "incoming":
            core.ring_tones[self] = "ring"
        elif self.state == "ringing" and self.media.agreement is None:
            core.ring_tones[self] = "ringback"
        tones = core.ring_tones.values()
        core.card.ring("ring" if "ring" in tones else "ringback" if tones else None)

    # The dialog

    def establish(self, dialog: Dialog, peer_said: Message) -> None:
        self.setup, self.dialog, self.state, self.was_answered = None, dialog, "active", True
        self.core.dialogs[dialog.id] = self, dialog
        self.peer_allows_update = "UPDATE" in (" ".join(peer_said.lines("allow"))).upper()
        self.audio.begin()
        if self._to_join:
            self.core.hub.later(merge, (self, *self._to_join))
            self._to_join = ()

    def take_place_of(self, other: "Session") -> None:
        """A party who could not hear us does not get to by a transfer."""
        self.replaces, self.muted, self.held, self.chosen_by_peer = other.id, other.muted, other.held, True
        if other.conference is not None:
            self._to_join = tuple(other.conference.parties)

    def contact(self, flow: Flow) -> str:
        return self.line.contact(flow, sips=self.sips, anonymous=self.anonymous)

    def exchange(
        self,
        method: str,
        headers: HeaderLines = (),
        body: tuple[str, bytes] | None = None,
        dialog: Dialog | None = None,
        prepare: Prepare | None = None,
    ) -> Exchange:
        """A request inside the call. It follows the dialog's route set, and never the Service-Route."""
        dialog = dialog or self.dialog
        assert dialog is not None
        request, path = dialog.request(method)
        for name, value in headers:
            request.add(name, value)
        if body is not None:
            request.set_body(*body)
        credentials = self.line.credentials_for()
        return Exchange(self.core.stack, request, path, credentials, dialog.next_cseq, prepare)

    async def add_contact(self, request: Request, flow: Flow) -> None:
        request.add("Contact", self.contact(flow))

    def accept(self, incoming: Incoming, sdp: bytes, *, is_offer: bool = False) -> None:
        """Send the 2xx to an INVITE, a re-INVITE or an UPDATE."""
        request, response = incoming.request, incoming.response(200)
        if "record-route" in request:
            response.fields["record-route"] = request.fields["record-route"]
        response.fields["contact"] = [self.contact(incoming.flow)]
        advertise(response)
        if self.state == "active":
            self.timer.grant(request, response)
        if sdp:
            response.set_body(SDP, sdp)
        incoming.send(response)
        if request.method == "INVITE":
            self.awaited_ack = AwaitedAck(self.core.reactor, incoming, is_offer, self._ack_never_came)

    def ack_received(self, ack: Request) -> None:
        awaited = self.awaited_ack
        if awaited is None or ack.cseq.number != awaited.cseq:
            return
        self.stop_awaiting_ack()
        if awaited.brings_answer and self.end is None:
            try:
                answer = find_sdp(ack)
                if answer is not None or self.media.agreement is None:
                    self.media.take_answer(answer)
            except ParseError as error:
                self.drop("local", 488, str(error))
            self.announce()

    def stop_awaiting_ack(self) -> None:
        if self.awaited_ack is not None:
            self.awaited_ack.stop()
            self.awaited_ack = None
            self.progress.wake_all(None)

    def _ack_never_came(self) -> None:
        with self.core.hub:
            self.stop_awaiting_ack()
            self.drop("network", 408, "No ACK: the caller never confirmed our answer")

    def request_received(self, incoming: Incoming, dialog: Dialog) -> None:
        method = incoming.request.method
        if method == "BYE":
            self.bye_received(incoming, dialog)
        elif method == "NOTIFY":
            self.transfers.notified(incoming)
        elif self.end is not None:
            incoming.reply(481)
        elif method == "INFO":
            self.keypad.info_received(incoming)
        elif self.setup is not None:
            self.setup.request_received(incoming, dialog)
        elif method in ("INVITE", "UPDATE"):
            self.changes.request_received(incoming, dialog)
        elif method == "REFER":
            self.transfers.refer_received(incoming, dialog)
        else:
            incoming.reply(481)

    def bye_received(self, incoming: Incoming, dialog: Dialog | None) -> None:
        """A callee sends none before its 2xx (RFC 3261 section 15), so an early one has overtaken that."""
        incoming.reply(200)
        self.stop_awaiting_ack()
        self.dialog = None
        outcome = self.transfers.outlive_call() if self.end is None and "transfers" in vars(self) else None
        if dialog is not None and outcome is not None:
            # The transfer's subscription keeps the dialog (RFC 5057 section 5.3).
            self.core.tasks.start(self._keep_until(dialog, outcome))
        elif dialog is not None:
            self.core.dialogs.pop(dialog.id, None)
        self.finish(end_by_request(incoming.request))

    async def _keep_until(self, dialog: Dialog, outcome: Deferred[int]) -> None:
        try:
            with suppress(PhoneError):
                await outcome
        finally:
            self.core.dialogs.pop(dialog.id, None)
            self.transfers.give_up()

    def flow_replaced(self, old: Flow | None, new: Flow) -> None:
        dialog = self.dialog
        is_affected = self.state == "active" and dialog is not None and dialog.flow in (old, new)
        if dialog is not None and is_affected and self.line.may_move(dialog.flow, new):
            dialog.flow = new
            self.changes.move()

    # The end

    def give_way(self) -> bool:
        is_ringing = self.state == "ringing" and self.announced is not None
        if is_ringing:
            self.drop("local", 486, "The line was needed for a call from a trusted hop")
        return is_ringing

    def drop(self, by: Party, status: int, reason: str) -> Deferred[None]:
        return self.finish(CallEnd(by, status, reason))

    def finish(self, end: CallEnd) -> Deferred[None]:
        """The call is over for its user at once. The result fires when the peer has been told."""
        if self.end is not None:
            return succeed(None)
        with self.core.hub:
            self.end, self.state = end, "ended"
            self.core.calls.pop(self.id, None)
            self.core.unclaimed.pop(self.id, None)
            self.core.invitations.discard(self.invitation_key)
            self.core.strangers.discard(self)
            self.line.sessions.pop(self, None)
            self.timer.stop()
            self.tasks.cancel()
            if "transfers" in vars(self):
                self.transfers.call_ended()
            recording = self.audio.close()
            self.media.close()
            if self.conference is not None:
                self.conference.remove(self)
            self._update_ring_tone()
            setup, self.setup = self.setup, None
            if setup is not None:
                told = setup.abandon(end)
            elif self.dialog is not None:
                told = self.core.farewells.start(self._say_goodbye(self.dialog, end))
            else:
                told = succeed(None)
            if recording is None:
                self._announce_end()
            else:
                self.core.farewells.start(self._announce_end_after(recording))
        return told

    async def _say_goodbye(self, dialog: Dialog, end: CallEnd) -> None:
        try:
            while self.awaited_ack is not None:  # RFC 3261 section 15
                await self.progress.wait()
            if self.dialog is not None:
                reason = reason_header(end)
                await self.exchange("BYE", [("Reason", reason)] if reason else []).run()
        finally:
            self.stop_awaiting_ack()
            self.core.dialogs.pop(dialog.id, None)

    async def _announce_end_after(self, recording: Deferred[None]) -> None:
        """Whoever hears `call.ended` can open the recording."""
        try:
            await within(self.core.reactor, RECORDING_FLUSH_SECONDS, recording, None)
        finally:
            self._announce_end()

    def _announce_end(self) -> None:
        with self.core.hub:
            if self.announced is not None:
                self.emit(CallEnded, self.media.stats())
            self.is_over = True
            self.progress.wake_all(None)
            if "keypad" in vars(self):
                self.keypad.close()


def _shows_a_number(message: Message, key: str) -> bool:
    return any(number_of(address.uri) and not is_anonymous(address.uri) for address in message.addresses(key))
