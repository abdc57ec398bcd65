"""Every address that a SIP domain's servers have, over all transports and priorities."""

from collections import OrderedDict
from collections.abc import Coroutine
from contextlib import suppress
from typing import Any

from twisted.internet.defer import Deferred, succeed

from twisted_sipua.sip.location.locator import Locator
from twisted_sipua.sip.timers import Reactor, spawn
from twisted_sipua.sip.transport.hop import Unreachable

MAX_SERVERS = 256
MAX_SURVEYS = 4096
# The records have a cache of their own. This only spares each call the walk through them.
FRESH_SECONDS = 1.0


class Survey:
    """Of one name. It answers as soon as it can: one server that DNS is slow about must not hide another."""

    def __init__(self, reactor: Reactor, locator: Locator, name: str) -> None:
        self.addresses: set[str] = set()
        self.expires = float("inf")
        self._reactor, self._locator = reactor, locator
        self._waiting: dict[str, list[Deferred[bool]]] = {}
        self._servers: set[str] = set()
        self._under_way = 0
        # Search domains may complete the name only where it leads nowhere as it stands.
        self._last_resort: str | None = name
        self._start(self._begin(name))

    @property
    def is_complete(self) -> bool:
        return not self._under_way

    def includes(self, address: str) -> Deferred[bool]:
        if address in self.addresses or self.is_complete:
            return succeed(address in self.addresses)
        waiter: Deferred[bool] = Deferred()
        self._waiting.setdefault(address, []).append(waiter)
        return waiter

    async def _begin(self, name: str) -> None:
        self._start(self._add_host(name if "." not in name else name.removesuffix(".") + "."))
        for service in self._locator.usual_services(name):
            self._start(self._add_service(service))
        for service in await self._locator.pointed_services(name):
            self._start(self._add_service(service))

    async def _add_service(self, service: str) -> None:
        for server in await self._locator.servers_of(service):
            if server not in self._servers and len(self._servers) < MAX_SERVERS:
                self._servers.add(server)
                self._start(self._add_host(server))

    async def _add_host(self, host: str) -> None:
        with suppress(Unreachable):
            for address in await self._locator.addresses(host):
                self.addresses.add(address)
                self._tell(address, True)

    def _start(self, work: Coroutine[Any, Any, None]) -> None:
        self._under_way += 1
        spawn(work).addCallback(self._finished)

    def _finished(self, _: None) -> None:
        self._under_way -= 1
        if self.is_complete and self._last_resort and not (self._servers or self.addresses):
            name, self._last_resort = self._last_resort, None
            self._start(self._add_host(name))
        elif self.is_complete:
            self.expires = self._reactor.seconds() + FRESH_SECONDS
            for address in list(self._waiting):
                self._tell(address, False)

    def _tell(self, address: str, is_included: bool) -> None:
        for waiter in self._waiting.pop(address, ()):
            if not waiter.called:
                waiter.callback(is_included)


class Surveys:
    """Shared by all accounts, since many have one provider."""

    def __init__(self, reactor: Reactor) -> None:
        self._reactor = reactor
        self._by_name: OrderedDict[str, Survey] = OrderedDict()

    def of(self, name: str, locator: Locator) -> Survey:
        survey = self._by_name.get(name)
        if survey is None or self._reactor.seconds() >= survey.expires:
            survey = self._by_name[name] = Survey(self._reactor, locator, name)
            self._by_name.move_to_end(name)
            if len(self._by_name) > MAX_SURVEYS:
                self._by_name.popitem(last=False)
        return survey

    def has_found(self, name: str, address: str) -> bool:
        """By the latest survey, with no look-up."""
        return name in self._by_name and address in self._by_name[name].addresses
