"""Stopping a phone: its calls end, its accounts unregister, and its sockets and files close."""

from collections.abc import Mapping

from twisted.internet.defer import DeferredList

from ..sip.timers import within
from .account import Account
from .core import Core
from .errors import PhoneError
from .waiting import sleep

FAREWELL_SECONDS = 3.2
_UNREGISTRATIONS_IN_10_MS = 20


async def shut_down(core: Core, accounts: Mapping[str, Account]) -> None:
    core.registration_pacer.per_period = _UNREGISTRATIONS_IN_10_MS
    try:
        await within(core.reactor, FAREWELL_SECONDS, core.tasks.start(_say_goodbye(core, accounts)), None)
    finally:
        with core.hub:
            for account in accounts.values():
                account._give_up()
        await core.close()


async def _say_goodbye(core: Core, accounts: Mapping[str, Account]) -> None:
    """Accounts leave a few at a time, so that those that begin can finish. The rest expire."""
    with core.hub:
        for call in list(core.calls.values()):
            call.hangup(480)
        core.call_waiters.wake_all(PhoneError("stopped", "the phone has stopped"))
    leaving = []
    for account in list(accounts.values()):
        leaving.append(account._leave())
        if len(leaving) % _UNREGISTRATIONS_IN_10_MS == 0:
            await sleep(core.reactor, 0.01)
    await DeferredList(leaving, consumeErrors=True)
    await core.farewells.all_finished()
