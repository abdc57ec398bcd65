"""Names that the system can resolve and DNS cannot: those of mDNS, a VPN or another NSS module."""

import socket
import threading
from collections import OrderedDict, deque
from contextlib import suppress

from twisted.internet.defer import Deferred, succeed

from twisted_sipua.sip.location.dns import MAX_RECORDS, MAX_STALE, can_ask
from twisted_sipua.sip.timers import Reactor, within

MAX_THREADS = 4
MAX_QUEUED = 64
MAX_ENTRIES = 1024
FOUND_SECONDS, NOT_FOUND_SECONDS = 30.0, 2.0


class _Name:
    def __init__(self, text: str) -> None:
        self.text = text
        self.addresses: list[str] = []
        self.expires = self.found_at = float("-inf")
        self.waiters: list[Deferred[list[str]]] | None = None  # None while nobody is asking


class SystemNames:
    """getaddrinfo cannot be interrupted, so it runs in threads that the process does not wait for."""

    def __init__(self, reactor: Reactor) -> None:
        self._reactor = reactor
        self._names: OrderedDict[str, _Name] = OrderedDict()
        self._queue: deque[_Name] = deque()
        self._running: set[_Name] = set()
        self._closed = False

    def addresses(self, host: str, seconds: float) -> Deferred[list[str]]:
        """IPv4 first, and none if it takes over `seconds`. An old answer serves while a new one is sought."""
        if self._closed or not can_ask(host.removesuffix(".")) or _is_numeric(host):
            return succeed([])
        name = self._names.setdefault(host, _Name(host))
        self._names.move_to_end(host)
        if len(self._names) > MAX_ENTRIES:
            self._names.popitem(last=False)
        if name.waiters is None and self._reactor.seconds() >= name.expires and len(self._queue) < MAX_QUEUED:
            name.waiters = []
            self._queue.append(name)
            self._start_threads()
        if name.addresses or name.waiters is None:
            return succeed(name.addresses)
        waiters = name.waiters
        waiter: Deferred[list[str]] = Deferred()
        waiters.append(waiter)

        def forget(outcome: list[str]) -> list[str]:
            if not waiter.called:
                waiters.remove(waiter)
            return outcome

        return within(self._reactor, seconds, waiter, []).addBoth(forget)

    def close(self) -> None:
        self._closed = True
        names = [*self._queue, *self._running]
        self._queue.clear()
        for name in names:
            self._answered(name, None)

    def _start_threads(self) -> None:
        while self._queue and len(self._running) < MAX_THREADS:
            name = self._queue.popleft()
            self._running.add(name)
            try:
                threading.Thread(target=self._ask, args=(name,), name="sipua-names", daemon=True).start()
            except RuntimeError:  # the system allows no more threads
                self._answered(name, None)

    def _ask(self, name: _Name) -> None:
        found = _look_up(name.text)
        if not self._closed:
            self._reactor.callFromThread(self._answered, name, found)

    def _answered(self, name: _Name, found: list[str] | None) -> None:
        now = self._reactor.seconds()
        if found is not None or now > name.found_at + MAX_STALE:
            name.addresses, name.found_at = found or [], now
        name.expires = now + (FOUND_SECONDS if found else NOT_FOUND_SECONDS)
        waiters, name.waiters = name.waiters or [], None
        self._running.discard(name)
        self._start_threads()
        while waiters:
            waiters.pop(0).callback(name.addresses)


def _look_up(host: str) -> list[str] | None:
    """None where the system could not tell."""
    try:
        results = socket.getaddrinfo(host, None, type=socket.SOCK_DGRAM)
    except OSError as error:
        return [] if error.errno == socket.EAI_NONAME else None
    # A link-local IPv6 address is of no use without its interface, which a hop does not have.
    usable = (str(address[0]) for *_, address in results if not str(address[0]).startswith("fe80:"))
    return sorted(dict.fromkeys(usable), key=lambda address: ":" in address)[:MAX_RECORDS]


def _is_numeric(host: str) -> bool:
    """The C library would take a mistyped "10.1", or a telephone number, for an address."""
    with suppress(OSError):
        return bool(socket.inet_aton(host.removesuffix(".")))
    return False
