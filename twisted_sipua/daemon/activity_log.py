"""The daemon's log of registrations and calls."""

from typing import Any

from twisted.internet.interfaces import IDelayedCall
from twisted.logger import Logger

from twisted_sipua.phone.events import (
    AccountChanged,
    AccountRemoved,
    CallEnded,
    CallError,
    CallIncoming,
    Event,
)
from twisted_sipua.phone.exposure import exposure
from twisted_sipua.phone.phone import Phone
from twisted_sipua.phone.snapshots import AccountInfo

GATHER_SECONDS = 1.0
LINES_AT_ONCE = 5
MOST_EXPOSURE_WARNINGS = 5

log = Logger(namespace="sipua")


class ActivityLog:
    """A log entry costs far more than a line in it, so on a busy phone a second's calls share one."""

    def __init__(self, reactor: Any, phone: Phone) -> None:
        self._reactor, self._phone = reactor, phone
        self._exposed: set[str] = set()
        self._accounts: dict[str, object] = {}
        self._gathered: list[str] = []
        self._allowance = LINES_AT_ONCE
        self._timer: IDelayedCall | None = None
        self._unsubscribe = phone.subscribe(self._on_event)

    def close(self) -> None:
        self._unsubscribe()
        if self._timer is not None:
            self._timer.cancel()
        self._flush()

    def _on_event(self, event: Event) -> None:
        if isinstance(event, CallIncoming):
            call = event.call
            trust = call.caller_id.trust if call.caller_id else "suspect"
            caller = call.caller_id.uri if call.caller_id else call.remote
            self._note(f"Call {call.id} to {call.account} from {caller!r}, {trust}")
        elif isinstance(event, CallEnded):
            call = event.call
            if call.end is not None:
                way = "from" if call.direction == "incoming" else "to"
                end = f"{call.end.by}, {call.end.status} {call.end.reason!r}"
                self._note(f"Call {call.id} {way} {call.remote!r} ended: {end}")
        elif isinstance(event, AccountChanged):
            self._on_account(event.account)
            self._warn_if_exposed(event.account.aor)
        elif isinstance(event, AccountRemoved):
            self._accounts.pop(event.account.aor, None)
            log.info("{aor} removed", aor=event.account.aor)
        elif isinstance(event, CallError):
            log.warn("Call {call}: {problem!r}", call=event.call.id, problem=event.message)

    def _on_account(self, account: AccountInfo) -> None:
        """Refreshes, and retries that fail in the same way, are not news."""
        news = (account.state, account.error and account.error.message, account.service_route)
        is_new = account.aor not in self._accounts
        if self._accounts.setdefault(account.aor, None) == news or account.state == "registering":
            return
        self._accounts[account.aor] = news
        if is_new and account.state == "unregistered":
            log.info("{aor} takes direct calls, without registering", aor=account.aor)
        elif account.error is not None:
            log.warn(
                "{aor} {state}: {why!r}", aor=account.aor, state=account.state, why=account.error.message
            )
        elif account.service_route:
            route = ", ".join(account.service_route)
            log.info(
                "{aor} {state}, Service-Route {route!r}", aor=account.aor, state=account.state, route=route
            )
        else:
            log.info("{aor} {state}", aor=account.aor, state=account.state)

    def _warn_if_exposed(self, aor: str) -> None:
        if len(self._exposed) < MOST_EXPOSURE_WARNINGS and aor not in self._exposed:
            account = self._phone.accounts.get(aor)
            if account is not None and (warning := exposure(account)):
                self._exposed.add(aor)
                log.warn("{aor} {warning}", aor=aor, warning=warning)

    def _note(self, line: str) -> None:
        if self._timer is None:
            self._timer = self._reactor.callLater(GATHER_SECONDS, self._next_period)
        if self._allowance:
            self._allowance -= 1
            log.info("{line}", line=line)
        else:
            self._gathered.append(line)

    def _next_period(self) -> None:
        is_busy = bool(self._gathered)
        self._flush()
        self._allowance = 0 if is_busy else LINES_AT_ONCE
        if is_busy:
            self._timer = self._reactor.callLater(GATHER_SECONDS, self._next_period)

    def _flush(self) -> None:
        self._timer = None
        lines, self._gathered = self._gathered, []
        if lines:
            log.info("{lines}", lines="\n".join(lines))
