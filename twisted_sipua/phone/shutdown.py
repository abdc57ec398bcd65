"""Stopping a phone: its calls end, and its accounts unregister."""

from collections import defaultdict, deque
from collections.abc import Iterable, Mapping

from twisted.internet.defer import Deferred
from twisted.logger import Logger

from twisted_sipua.phone.account import Account
from twisted_sipua.phone.call import Call
from twisted_sipua.phone.calls.table import CallTable
from twisted_sipua.phone.errors import PhoneError
from twisted_sipua.phone.runtime import Runtime
from twisted_sipua.phone.waiting import Tasks, sleep
from twisted_sipua.sip.timers import Reactor, within
from twisted_sipua.sip.transport.hop import Hop

GOODBYE_SECONDS = 3.2
# Beyond that, a stop goes on only while registrars keep confirming.
QUIET_SECONDS = 2.0
LONGEST_SECONDS = 59.0
_STEP_SECONDS = 0.1
_LEAVING_IN_10_MS = 40
# At once: the least, and one more for each recent confirmation. A longer queue would breed retransmissions.
_LEAST_LEAVING_ONE_SERVER, _LEAVING_ONE_SERVER = 100, 400
_RECENT_SECONDS = 0.25

log = Logger(namespace="sipua")


async def shut_down(runtime: Runtime, calls: CallTable[Call], accounts: Mapping[str, Account]) -> None:
    """Tell the peers, for as long as that is worth waiting for."""
    began = runtime.reactor.seconds()
    active = [account._status for account in accounts.values() if account._status.state != "unregistered"]
    departures = _Departures(runtime.reactor, accounts.values())
    try:
        goodbye = runtime.tasks.start(_say_goodbye(runtime, calls, departures))
        await _wait(runtime.reactor, goodbye, departures, began)
    finally:
        if left := sum(status.may_be_held for status in active):
            log.warn(
                "Could not unregister {left} of {count} accounts; the registrar will let them expire",
                left=left,
                count=len(active),
            )
        with runtime.hub:
            for account in accounts.values():
                account._give_up()


async def _wait(reactor: Reactor, goodbye: Deferred[None], departures: "_Departures", began: float) -> None:
    quiet, confirmed = QUIET_SECONDS, 0
    while not (departures.are_over or goodbye.called):
        limit = LONGEST_SECONDS if quiet < QUIET_SECONDS else GOODBYE_SECONDS
        before = reactor.seconds()
        if before >= began + limit - 0.001:
            return
        await within(reactor, min(_STEP_SECONDS, began + limit - before), goodbye, None)
        # While this process is held up, answers wait unread, which is no fault of the registrar's.
        quiet += min(reactor.seconds() - before, 2 * _STEP_SECONDS)
        if departures.confirmed > confirmed:
            quiet, confirmed = 0, departures.confirmed
    await within(reactor, began + GOODBYE_SECONDS - reactor.seconds(), goodbye, None)


async def _say_goodbye(runtime: Runtime, calls: CallTable[Call], departures: "_Departures") -> None:
    with runtime.hub:
        for call in list(calls.by_id.values()):
            call.hangup(480)
        calls.waiters.wake_all(PhoneError("stopped", "the phone has stopped"))
    await departures.run()
    await runtime.last_requests.all_finished()


class _Server:
    def __init__(self) -> None:
        self.waiting: deque[Account] = deque()
        self.leaving = Tasks()
        self.confirmations: deque[float] = deque()

    def has_room(self, now: float) -> bool:
        while self.confirmations and self.confirmations[0] < now - _RECENT_SECONDS:
            self.confirmations.popleft()
        return self.leaving.count < min(
            _LEAST_LEAVING_ONE_SERVER + len(self.confirmations), _LEAVING_ONE_SERVER
        )


class _Departures:
    """Accounts leave as fast as their server answers, and a dead server holds up no other's."""

    def __init__(self, reactor: Reactor, accounts: Iterable[Account]) -> None:
        self.are_over = False
        self.confirmed = 0
        self._reactor = reactor
        self._servers: dict[Hop | None, _Server] = defaultdict(_Server)
        for account in accounts:
            flow = account._status.flow
            self._servers[flow.hop if flow else None].waiting.append(account)

    async def run(self) -> None:
        try:
            turns = deque(self._servers.values())
            while turns:
                self._start_some(turns)
                if turns:
                    await sleep(self._reactor, 0.01)
            for server in self._servers.values():
                await server.leaving.all_finished()
        finally:
            self.are_over = True

    def _start_some(self, turns: deque[_Server]) -> None:
        started, busy, now = 0, [], self._reactor.seconds()
        while turns and started < _LEAVING_IN_10_MS:
            server = turns.popleft()
            if not server.has_room(now):
                busy.append(server)
                continue
            server.leaving.start(self._leave(server.waiting.popleft(), server))
            started += 1
            if server.waiting:
                turns.append(server)
        turns += busy

    async def _leave(self, account: Account, server: _Server) -> None:
        status = account._status
        was_held = status.may_be_held
        await account._leave()
        if was_held and not status.may_be_held:
            self.confirmed += 1
            server.confirmations.append(self._reactor.seconds())
