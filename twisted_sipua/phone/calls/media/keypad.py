"""Key presses in both directions, in RTP or as SIP INFO."""

import re
from collections import deque
from typing import Protocol

from twisted.internet.defer import Deferred, fail, succeed

from twisted_sipua.media.plan import StreamPlan
from twisted_sipua.media.rtp.dtmf import DIGITS, MOST_QUEUED_DIGITS, PAUSE
from twisted_sipua.phone.calls.media.offer_answer import OfferAnswer
from twisted_sipua.phone.calls.status import CallStatus
from twisted_sipua.phone.errors import PhoneError, media_errors
from twisted_sipua.phone.events import CallDtmf
from twisted_sipua.phone.runtime import Runtime
from twisted_sipua.phone.waiting import Waiters, sleep
from twisted_sipua.sip.exchange import Exchange
from twisted_sipua.sip.transactions.server import Incoming
from twisted_sipua.wire.dial_string import read_keys
from twisted_sipua.wire.grammar import ParseError, to_text

KEY_SECONDS = 0.16
PAUSE_SECONDS = 2.0
# Some phones send each press both ways, the INFO when the key comes up.
TWIN_SECONDS = 1.0
_MOST_TYPED = 8 * MOST_QUEUED_DIGITS  # with their separators
_RELAY, _BARE = "application/dtmf-relay", "application/dtmf"
_SIGNAL = re.compile(r"(?i)signal[ \t]{0,9}=[ \t]{0,9}([0-9]{1,2}|[*#A-D])")


def _carries_keys(plan: StreamPlan) -> bool:
    return plan.dtmf_send is not None and plan.send


def _too_many() -> PhoneError:
    return PhoneError("too_many_digits", f"at most {MOST_QUEUED_DIGITS} keys can wait to be sent")


class Sender(Protocol):
    def __call__(self, method: str, *, body: tuple[str, bytes]) -> Exchange: ...


class Keypad:
    def __init__(
        self,
        status: CallStatus,
        runtime: Runtime,
        media: OfferAnswer,
        exchange: Sender,
        *,
        always_by_info: bool,
    ) -> None:
        self._status, self._runtime, self._media = status, runtime, media
        self._exchange, self._always_by_info = exchange, always_by_info
        self._unread: deque[str] = deque(maxlen=MOST_QUEUED_DIGITS)
        self._readers: Waiters[str] = Waiters(runtime.hub)
        self._unsent: deque[str] = deque()
        self._unpaired: deque[tuple[str, bool, float]] = deque(maxlen=16)

    def send(self, digits: str) -> None:
        if len(digits) > _MOST_TYPED:
            raise _too_many()
        try:
            digits = read_keys(digits)
        except ParseError as error:
            raise PhoneError("bad_digit", str(error)) from None
        stream, agreement = self._media.stream, self._media.agreement
        in_rtp = agreement is not None and _carries_keys(agreement.plan)
        if stream is not None and in_rtp and not self._always_by_info and not self._unsent:
            with media_errors():
                stream.send_dtmf(digits)
        elif self._status.state != "active":
            raise self._status.wrong_state("take keys")
        elif len(self._unsent) + len(digits) > MOST_QUEUED_DIGITS:
            raise _too_many()
        else:
            self._queue_as_info(digits)

    def send_after_answer(self, digits: str) -> None:

        async def send() -> None:
            while not self._status.was_answered:
                await self._status.progress.wait()
            try:
                self.send(digits)
            except PhoneError as error:
                self._status.report(error.reason, str(error))

        if self._status.end is None:
            self._status.tasks.start(send())

    def plan_changes(self, plan: StreamPlan) -> None:
        """Keys that RTP can no longer carry go as INFO, before any that are pressed later."""
        self._unpaired.clear()  # the peer may change its way too, and then a repeated key is no twin
        stream = self._media.stream
        if stream is None or self._status.state != "active" or _carries_keys(plan):
            return
        if digits := stream.withdraw_dtmf():
            self._queue_as_info(PAUSE + digits)  # or the first could pass for the twin of the last in RTP

    def _queue_as_info(self, digits: str) -> None:
        is_idle = not self._unsent
        self._unsent.extend(digits)
        if is_idle:
            self._status.tasks.start(self._send_as_info())

    async def _send_as_info(self) -> None:
        while self._unsent:
            digit = self._unsent[0]
            if digit != PAUSE:
                body = f"Signal={digit}\r\nDuration={KEY_SECONDS * 1000:.0f}\r\n".encode()
                response = await self._exchange("INFO", body=(_RELAY, body)).run()
                if not response.succeeded:
                    self._unsent.clear()
                    self._status.request_failed("dtmf_refused", "take the keys", response)
                    return
            await sleep(self._runtime.reactor, PAUSE_SECONDS if digit == PAUSE else KEY_SECONDS)
            self._unsent.popleft()

    def info_received(self, incoming: Incoming) -> None:
        request = incoming.request
        text = to_text(request.body[:1000]).strip()
        if text and request.content_type not in (_RELAY, _BARE):
            incoming.reply(415, headers=[("Accept", f"{_RELAY}, {_BARE}")])
            return
        incoming.reply(200)
        if signal := _SIGNAL.search(text if request.content_type == _RELAY else f"signal={text}"):
            # Some send the event's number (RFC 4733 section 3.2) in place of its key.
            code = signal[1].upper()
            if digit := DIGITS[int(code) : int(code) + 1] if code.isdigit() else code:
                self.pressed(digit, by_info=True)

    def pressed(self, digit: str, *, by_info: bool) -> None:
        agreement = self._media.agreement
        now = self._runtime.reactor.seconds()
        for twin in self._unpaired:
            if twin[:2] == (digit, not by_info) and now - twin[2] < TWIN_SECONDS:
                self._unpaired.remove(twin)
                return
        if agreement is not None and agreement.plan.receive:  # on hold, a key comes by INFO alone
            self._unpaired.append((digit, by_info, now))
        with self._runtime.hub:
            self._status.emit(CallDtmf, digit)
            self._readers.wake_first(digit) if self._readers else self._unread.append(digit)

    def next_digit(self) -> Deferred[str]:
        if self._unread:
            return succeed(self._unread.popleft())
        return self._readers.wait() if self._status.end is None else fail(self._status.ended_error())

    def close(self) -> None:
        if self._readers:
            self._readers.wake_all(self._status.ended_error())
