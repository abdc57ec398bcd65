"""A DNS cache: each question is asked once however many wait, and old answers outlive an outage."""

import re
import socket
from collections import OrderedDict
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

from twisted.internet.defer import Deferred
from twisted.names import dns

from twisted_sipua.sip.location.dns_query import Client, Query, Server

MAX_ENTRIES = 4096
MAX_QUESTIONS = 4096
MAX_RECORDS = 64
MAX_ALIASES = 8
MIN_TTL, MAX_TTL = 1, 3600
NEGATIVE_TTL, MAX_NEGATIVE_TTL = 30, 300
FAILURE_TTL = 2
STALE_TTL, MAX_STALE = 30, 86400  # RFC 8767 section 5
BRIEF_WAIT_SECONDS = 1.5

_NAME = re.compile(r"(?=.{1,253}\Z)[a-z0-9_-]{1,63}(\.[a-z0-9_-]{1,63})*")


class Service(NamedTuple):
    priority: int
    weight: int
    target: str
    port: int


class Pointer(NamedTuple):
    order: int
    preference: int
    flags: str
    service: str
    replacement: str


# None: no server answered. Otherwise addresses, Services or Pointers; empty if the name has none.
Records = tuple[Any, ...] | None


def _text(name: Any) -> str:
    return str(name.name.decode("latin-1").lower())


_READERS: dict[int, Callable[[Any], object]] = {
    dns.A: lambda record: socket.inet_ntop(socket.AF_INET, record.address),
    dns.AAAA: lambda record: socket.inet_ntop(socket.AF_INET6, record.address),
    dns.SRV: lambda record: Service(record.priority, record.weight, _text(record.target), record.port),
    dns.NAPTR: lambda record: Pointer(
        record.order,
        record.preference,
        record.flags.string.decode("latin-1").lower(),
        record.service.string.decode("latin-1").upper(),
        _text(record.replacement),
    ),
}


def is_special(name: str) -> bool:
    """RFC 6761 sections 6.3 and 6.4: these are never sent to a server."""
    return name.rpartition(".")[2] in ("localhost", "invalid")


class Lookup:
    """One name and record type: the last answer, and whoever waits for the next."""

    def __init__(self, resolver: "Resolver", name: str, kind: int) -> None:
        self._resolver = resolver
        self._name = name
        self._kind = kind
        self._records: Records = None
        self._expires = self._answered = float("-inf")
        self._query: Query | None = None
        self._brief_wait: Any = None
        self._waiting: list[tuple[Deferred[None], bool]] = []

    async def result(self, optional: bool = False) -> Records:
        """An `optional` answer, or one that has an old one to stand in, is waited for only briefly."""
        brief = optional or self._records is not None
        if self._query is not None and (self._brief_wait.active() or not brief):
            waiter: Deferred[None] = Deferred()  # its own, so that cancelling touches nobody else
            self._waiting.append((waiter, brief))
            await waiter
        return self._records

    def refresh(self, now: float) -> None:
        if self._query is None and now >= self._expires:
            if now > self._answered + MAX_STALE:
                self._records = None
            if len(self._resolver.asking) >= MAX_QUESTIONS:
                return
            self._brief_wait = self._resolver.reactor.callLater(BRIEF_WAIT_SECONDS, self._wake, False)
            self._ask(self._name, MAX_TTL, MAX_ALIASES)

    def settle(self, records: Records, ttl: float = 0) -> None:
        now = self._resolver.reactor.seconds()
        if records is not None:
            self._records, self._answered, self._expires = records, now, now + max(ttl, MIN_TTL)
        else:
            self._expires = now + (STALE_TTL if self._records else FAILURE_TTL)
        if self._query is not None:
            self._query.stop()
            self._query = None
            self._resolver.asking.pop((self._name, self._kind))
            if self._brief_wait.active():
                self._brief_wait.cancel()
            self._wake(True)

    def _wake(self, everyone: bool) -> None:
        waiting = self._waiting
        self._waiting = [] if everyone else [entry for entry in waiting if not entry[1]]
        for waiter, brief in waiting:
            if (everyone or brief) and not waiter.called:
                waiter.callback(None)

    def _ask(self, name: str, ttl: int, aliases_left: int) -> None:
        self._resolver.asking[self._name, self._kind] = self
        self._query = Query(
            self._resolver.client,
            self._resolver.servers(),
            dns.Query(name.encode(), self._kind),
            lambda reply: self._read(reply, name, ttl, aliases_left) if reply else self.settle(None),
        )

    def _read(self, reply: dns.Message, asked: str, ttl: int, aliases_left: int) -> None:
        aliases: dict[str, Any] = {_text(r.name): r for r in reply.answers if r.type == dns.CNAME}
        name = asked
        while alias := aliases.get(name):
            name, ttl, aliases_left = _text(alias.payload.name), min(ttl, alias.ttl), aliases_left - 1
            if aliases_left < 0:
                self.settle((), NEGATIVE_TTL)
                return
        found = [r for r in reply.answers if r.type == self._kind and _text(r.name) == name][:MAX_RECORDS]
        zones: list[Any] = [record for record in reply.authority if record.type == dns.SOA]
        if found:
            records = dict.fromkeys(_READERS[self._kind](record.payload) for record in found)
            self.settle(tuple(records), min(ttl, *(record.ttl for record in found)))
        elif zones:  # RFC 2308 section 5
            self.settle((), min(ttl, zones[0].ttl, zones[0].payload.minimum, MAX_NEGATIVE_TTL))
        elif name != asked and reply.rCode == dns.OK and can_ask(name):
            self._ask(name, ttl, aliases_left)  # the server left the alias for us to follow
        else:
            self.settle((), min(ttl, NEGATIVE_TTL))


def can_ask(name: str) -> bool:
    return _NAME.fullmatch(name) is not None and not is_special(name)


class Resolver:
    def __init__(self, reactor: Any, servers: Callable[[], Sequence[Server]]) -> None:
        self.reactor = reactor
        self.servers = servers
        self.client = Client(reactor)
        self.asking: dict[tuple[str, int], Lookup] = {}
        self._cache: OrderedDict[tuple[str, int], Lookup] = OrderedDict()
        self._closed = False

    def ask(self, name: str, kind: int) -> Lookup:
        """Start finding the records, unless they are known. `name` is in lower case, with no final dot."""
        key = (name, kind)
        lookup = self._cache.get(key) or self.asking.get(key)
        if lookup is None:
            lookup = Lookup(self, name, kind)
            if not can_ask(name):
                lookup.settle(())
                return lookup
        if not self._closed:
            self._cache[key] = lookup
            self._cache.move_to_end(key)
            if len(self._cache) > MAX_ENTRIES:
                self._cache.popitem(last=False)
            lookup.refresh(self.reactor.seconds())
        return lookup

    def close(self) -> None:
        self._closed = True
        for lookup in list(self.asking.values()):
            lookup.settle(None)
