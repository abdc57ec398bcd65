"""Stopping a phone: its calls end, its accounts unregister, and its sockets and files close."""

from collections import deque
from collections.abc import Iterable, Mapping

from twisted.logger import Logger

from ..sip.hop import Hop
from ..sip.timers import within
from .account import Account
from .core import Core
from .errors import PhoneError
from .waiting import Tasks, sleep

FAREWELL_SECONDS = 3.2
# Beyond that, a stop goes on only while registrars keep confirming.
PATIENCE_SECONDS = 2.0
LONGEST_SECONDS = 24.0
_LEAVING_IN_10_MS = 40
_LEAVING_ONE_SERVER = 400

log = Logger(namespace="sipua")


async def shut_down(core: Core, accounts: Mapping[str, Account]) -> None:
    reactor = core.reactor
    latest = reactor.seconds() + LONGEST_SECONDS
    registrations = [account._line.registration for account in accounts.values()]
    active = [registration for registration in registrations if registration.state != "unregistered"]
    departures = _Departures(core, accounts.values())
    core.registration_pacer.per_period = len(accounts) + 1  # the departures keep their own pace
    try:
        goodbye = core.tasks.start(_say_goodbye(core, departures))
        seconds = FAREWELL_SECONDS
        while seconds > 0:
            await within(reactor, seconds, goodbye, None)
            if departures.are_over:
                break
            seconds = min(departures.confirmed_at + PATIENCE_SECONDS, latest) - reactor.seconds()
    finally:
        if left := sum(registration.may_be_held for registration in active):
            log.warn(
                "Could not unregister {left} of {count} accounts; the registrar will let them expire",
                left=left,
                count=len(active),
            )
        with core.hub:
            for account in accounts.values():
                account._give_up()
        await core.close()


async def _say_goodbye(core: Core, departures: "_Departures") -> None:
    with core.hub:
        for call in list(core.calls.values()):
            call.hangup(480)
        core.call_waiters.wake_all(PhoneError("stopped", "the phone has stopped"))
    await departures.run()
    await core.farewells.all_finished()


class _Departures:
    """Accounts leave as fast as their server answers, and a dead server holds up no other's."""

    def __init__(self, core: Core, accounts: Iterable[Account]) -> None:
        self.are_over = False
        self.confirmed_at = float("-inf")
        self._reactor = core.reactor
        by_server: dict[Hop | None, deque[Account]] = {}
        for account in accounts:
            flow = account._line.registration.flow
            by_server.setdefault(flow.hop if flow else None, deque()).append(account)
        self._servers = [(waiting, Tasks()) for waiting in by_server.values()]

    async def run(self) -> None:
        try:
            turns = deque(self._servers)
            while turns:
                self._start_some(turns)
                if turns:
                    await sleep(self._reactor, 0.01)
            for _, leaving in self._servers:
                await leaving.all_finished()
        finally:
            self.are_over = True

    def _start_some(self, turns: deque[tuple[deque[Account], Tasks]]) -> None:
        started, busy = 0, []
        while turns and started < _LEAVING_IN_10_MS:
            waiting, leaving = server = turns.popleft()
            if leaving.count >= _LEAVING_ONE_SERVER:
                busy.append(server)
                continue
            leaving.start(self._leave(waiting.popleft()))
            started += 1
            if waiting:
                turns.append(server)
        turns += busy

    async def _leave(self, account: Account) -> None:
        registration = account._line.registration
        was_held = registration.may_be_held
        await account._leave()
        if was_held and not registration.may_be_held:
            self.confirmed_at = self._reactor.seconds()
