"""An account, as a program sees it."""

from collections.abc import Callable, Mapping

from twisted.internet.defer import CancelledError, Deferred, DeferredLock, gatherResults

from twisted_sipua.phone.accounts.user_agent import Line
from twisted_sipua.phone.call import Call, place_call
from twisted_sipua.phone.errors import PhoneError
from twisted_sipua.phone.events import AccountRemoved
from twisted_sipua.phone.messages import encoded_text, send_message
from twisted_sipua.phone.settings.tables import account_id
from twisted_sipua.phone.snapshots import AccountInfo, WatchInfo, WatchKind
from twisted_sipua.phone.user_input import dial_string, extra_headers, target_uri
from twisted_sipua.phone.waiting import awaiting, sleep
from twisted_sipua.phone.watches.packages import PACKAGES
from twisted_sipua.phone.watches.subscription import Subscription
from twisted_sipua.wire.uri import Uri

MAX_WATCHES = 1000
MAX_WAITING_MESSAGES = 1000
# Messages, and the last requests of ended calls and watches, in the whole phone.
MAX_UNANSWERED = 20_000


class Account:
    """Made by `Phone.add_account`. In its methods, an address is a URI, or a name or number in its domain."""

    def __init__(self, line: Line, forget: Callable[[str], object]) -> None:
        self._line = line
        self._forget = forget
        self._outboxes: dict[str, DeferredLock] = {}

    def __repr__(self) -> str:
        return f"<Account {self.aor} {self._line.registration.state}>"

    @property
    def aor(self) -> str:
        return self._line.id

    def info(self) -> AccountInfo:
        return self._line.info()

    def register(self) -> None:
        """Register, or refresh the registration at once."""
        self._usable().registration.register()

    def registered(self) -> Deferred[AccountInfo]:
        """Fires once the registration under way has succeeded. It fails if that does, and retries go on."""

        def judge(_: None) -> AccountInfo:
            info = self.info()
            if info.state == "registered":
                return info
            if info.error is None:
                raise PhoneError("not_registered", f"{self.aor} is not registering")
            raise PhoneError("registration_failed", f"{self.aor}: {info.error.message}", info.error.status)

        return self._line.registration.settled().addCallback(judge)

    def unregister(self) -> Deferred[None]:
        """Fires when the registrar has answered, or after 3 s."""
        return self._line.registration.unregister()

    def remove(self) -> Deferred[None]:
        """End the account's calls and watches, unregister it and forget it."""
        line, hub = self._line, self._line.core.hub
        with hub:
            calls = [line.core.calls[session.id] for session in line.sessions]
            leaving = [call.hangup(480) for call in calls]
            leaving.append(line.core.farewells.start(awaiting(self._leave())))
            if not line.removed:
                line.removed = True
                line.registration.discard_now()
                line.core.directory.remove(line)
                self._forget(line.id)
                hub.emit(AccountRemoved, line.info())
        return gatherResults(leaving).addCallback(lambda _: None)

    def _leave(self) -> Deferred[None]:
        self._stop_watching()
        return self.unregister()

    def _give_up(self) -> None:
        self._stop_watching()
        self._line.registration.close()

    def _stop_watching(self) -> None:
        for subscription in list(self._line.subscriptions.values()):
            subscription.stop()

    def dial(self, to: str, *, headers: Mapping[str, str] | None = None, anonymous: bool = False) -> Call:
        """The INVITE waits for a registration that is under way. Keys after a comma wait for the answer."""
        line = self._with_room()
        (target, keys), extra = dial_string(to, line.aor), extra_headers(headers)
        if len(line.core.calls) >= line.core.sip.max_calls:
            raise PhoneError("too_many_calls", f"sip.max_calls allows {line.core.sip.max_calls} at once")
        if line.settings.max_calls is not None and len(line.sessions) >= line.settings.max_calls:
            raise PhoneError(
                "too_many_calls", f"the account's max_calls allows {line.settings.max_calls} at once"
            )
        call = place_call(line, target, extra, anonymous)
        if keys:
            call._session.keypad.send_after_answer(keys)
        return call

    def send_message(self, to: str, text: str) -> Deferred[int]:
        """The result is the SIP status of the answer: 408 or 503 where there was none."""
        line = self._with_room()
        target, body = target_uri(to, line.aor), encoded_text(text)
        # RFC 3428 section 8: one at a time for each address, which also keeps them in order.
        outbox = self._outboxes.setdefault(target.text, DeferredLock())
        if len(outbox.waiting) >= MAX_WAITING_MESSAGES:
            raise PhoneError(
                "too_many_messages", f"{MAX_WAITING_MESSAGES} messages to this address are waiting"
            )
        status: Deferred[int] = Deferred()

        async def send() -> None:
            has_to_wait = outbox.locked
            outcome: int | PhoneError = 0
            try:
                async with outbox:
                    if has_to_wait:
                        # Otherwise a queue of messages that fail at once would overflow the stack.
                        await sleep(line.core.reactor, 0)
                    if line.removed:
                        outcome = PhoneError("no_such_account", f"{self.aor} has been removed")
                    elif not status.called:  # or it was cancelled while it waited
                        outcome = await send_message(line, target, body)
            except CancelledError:
                status.errback(PhoneError("stopped", "the phone stopped before the message was answered"))
                return
            if not outbox.locked:
                self._outboxes.pop(target.text, None)
            status.errback(outcome) if isinstance(outcome, PhoneError) else status.callback(outcome)

        line.core.farewells.start(send())
        return status

    def watch(self, uri: str, kind: WatchKind) -> None:
        """Follow presence, a busy lamp or voicemail; the states arrive as `watch.changed` events."""
        line = self._with_room()
        target = self._watch_target(uri, kind)
        subscription = line.subscriptions.get((target.text, kind))
        if subscription is None and len(line.subscriptions) >= MAX_WATCHES:
            raise PhoneError("too_many_watches", f"an account can have {MAX_WATCHES} watches")
        subscription = subscription or Subscription(line, target, kind)
        if not subscription.started:
            subscription.start()

    def unwatch(self, uri: str, kind: WatchKind) -> None:
        target = self._watch_target(uri, kind)
        subscription = self._line.subscriptions.get((target.text, kind))
        if subscription is None:
            raise PhoneError("no_such_watch", f"there is no {kind} watch on {target}")
        subscription.stop()

    def watches(self) -> list[WatchInfo]:
        return [subscription.info() for subscription in self._line.subscriptions.values()]

    def _watch_target(self, uri: str, kind: WatchKind) -> Uri:
        if kind not in PACKAGES:
            raise PhoneError("bad_kind", f"kind must be presence, dialog or voicemail, not {kind!r}")
        return self._line.aor if account_id(uri) == self.aor else target_uri(uri, self._line.aor)

    def _with_room(self) -> Line:
        line = self._usable()
        if line.core.farewells.count >= MAX_UNANSWERED:
            raise PhoneError("too_many_requests", f"{MAX_UNANSWERED} messages and goodbyes await an answer")
        return line

    def _usable(self) -> Line:
        if self._line.core.stopping:
            raise PhoneError("stopped", "the phone has stopped")
        if self._line.removed:
            raise PhoneError("no_such_account", f"{self.aor} has been removed")
        return self._line
