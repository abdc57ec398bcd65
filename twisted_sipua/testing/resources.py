"""All that one test has started: its phones, their ladders and the sandbox."""

from typing import Any

from twisted.internet.defer import Deferred, gatherResults
from twisted.internet.task import deferLater

from twisted_sipua.diagnostics.ladder import Ladder
from twisted_sipua.phone.phone import Phone
from twisted_sipua.phone.settings.tables import account_id
from twisted_sipua.sandbox import Sandbox
from twisted_sipua.sip.timers import Reactor
from twisted_sipua.testing.sip_phone import SipPhone
from twisted_sipua.testing.waits import Waiter

Keys = dict[str, Any]


class Resources:
    def __init__(self, reactor: Reactor, timeout: float) -> None:
        self._reactor = reactor
        self._waiter = Waiter(reactor, timeout)
        self._sandbox: Sandbox | None = None
        self._phones: list[Phone] = []
        self._ladders: list[tuple[str, Ladder]] = []
        self._waits_of_fixtures = 0
        self.was_cut_short = False

    def open_sandbox(self) -> Sandbox:
        self._sandbox = Sandbox(self._reactor)
        return self._sandbox

    def add_phone(
        self,
        aor: str | None = None,
        *,
        sip: Keys | None = None,
        media: Keys | None = None,
        identity: Keys | None = None,
        timeout: float | None = None,
        **account: Any,
    ) -> Deferred[SipPhone]:
        if aor is None:
            aor, account = f"sip:phone{len(self._phones) + 1}@sipua.invalid", {"register": False} | account
        # A phone whose proxy is on this machine has no reason to be open to the network.
        host = "127.0.0.1" if str(account.get("proxy")).startswith("sip:127.") else "0.0.0.0"
        trust = {} if self._sandbox is None else self._sandbox.identity | {"timeout": 10}
        phone = Phone(
            self._reactor,
            sip={"listen": [f"udp:{host}:0", f"tcp:{host}:0"]} | (sip or {}),
            media=media,
            identity=trust | (identity or {}),
        )
        ladder = Ladder(account_id(aor).partition(":")[2].partition("@")[0], self._reactor.seconds)
        phone.trace(ladder.add)
        self._phones.append(phone)
        self._ladders.append((aor, ladder))
        made = SipPhone(phone, phone.add_account(aor, **account), self._waiter)
        if not account.get("register", True):
            return self._waiter.until(f"{aor} to start", lambda: made, timeout, is_action=True)
        registered = self._waiter.outcome(f"{aor} to register", made.account.registered(), timeout)
        return registered.addCallback(lambda _: made)

    def begin_test(self) -> None:
        """What a fixture has begun to expect, it may await as late as its teardown."""
        self._waits_of_fixtures = len(self._waiter.unawaited.waits)

    def neglected_by_the_test(self) -> list[str]:
        return self._waiter.unawaited.take_complaints(self._waits_of_fixtures)

    def neglected_by_fixtures(self) -> list[str]:
        """Nothing after a failure or a skip, which leaves waits behind through no fault of theirs."""
        complaints = self._waiter.unawaited.take_complaints()
        return [] if self.was_cut_short else complaints

    def ladders(self) -> list[tuple[str, str]]:
        return [(f"SIP ladder of {aor}", "\n".join(ladder.lines())) for aor, ladder in self._ladders]

    def close(self) -> Deferred[None]:
        """Called from outside the reactor's greenlet, so the work is handed over to it."""
        turn: Deferred[None] = deferLater(self._reactor, 0)
        return turn.addCallback(lambda _: Deferred.fromCoroutine(self._close()))

    async def _close(self) -> None:
        self._waiter.close()
        try:
            # Calls first: a phone that has stopped would leave another's BYE waiting for its answer.
            await gatherResults(
                [call.hangup(480) for each in self._phones for call in [*each.calls.values()]]
            )
        finally:
            await gatherResults([phone.stop() for phone in self._phones])
            if self._sandbox is not None:
                await self._sandbox.stop()
