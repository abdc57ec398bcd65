"""Following a certificate's URL: names, redirects and TLS, with the address guard at every step."""

import re
from collections.abc import Awaitable, Callable
from typing import Any, NamedTuple
from urllib.parse import urljoin, urlsplit

from twisted.internet.defer import CancelledError

from twisted_sipua.identity.certificates.chain import to_openssl
from twisted_sipua.identity.certificates.roots import Roots, system_certificates
from twisted_sipua.identity.fetching.address_guard import AddressGuard
from twisted_sipua.identity.fetching.http_get import MAX_BODY_BYTES, HttpError, Reply, Unreachable, http_get
from twisted_sipua.identity.fetching.jobs import Job, Waiting, in_thread
from twisted_sipua.wire.grammar import excerpt
from twisted_sipua.wire.uri import format_host_port, ip_literal

MAX_REDIRECTS = 3
MAX_ADDRESSES = 4

Resolve = Callable[[str], Awaitable[list[str]]]

_URL = re.compile(r"[!-~]{1,2048}")
_HOST_NAME = re.compile(r"[a-z0-9_-]{1,63}(\.[a-z0-9_-]{1,63}){0,30}\.?")
_PORTS = {"http": 80, "https": 443}


class Location(NamedTuple):
    secure: bool
    host: str
    port: int
    path: str

    @staticmethod
    def parse(url: str) -> "Location":
        unusable = HttpError(f"{excerpt(url)} is not a usable http or https URL")
        try:
            parts = urlsplit(url)
            host, port = parts.hostname or "", parts.port
        except ValueError:
            raise unusable from None
        if not _URL.fullmatch(url) or parts.scheme not in _PORTS or "@" in parts.netloc or port == 0:
            raise unusable
        if "%" in host or not (_HOST_NAME.fullmatch(host) or ip_literal(host)):
            raise unusable
        path = (parts.path or "/") + (f"?{parts.query}" if parts.query else "")
        return Location(parts.scheme == "https", host, port or _PORTS[parts.scheme], path)

    @property
    def host_header(self) -> str:
        return format_host_port(self.host, None if self.port == (443 if self.secure else 80) else self.port)


class Downloader:
    """HTTPS servers may chain to the system's roots or to `extra_roots`."""

    def __init__(
        self, reactor: Any, waiting: Waiting, guard: AddressGuard, resolve: Resolve, extra_roots: Roots | None
    ) -> None:
        self._reactor = reactor
        self._waiting = waiting
        self._guard = guard
        self._resolve = resolve
        self._extra_roots = extra_roots
        self._tls: Job[Callable[[str], object]] | None = None

    async def get(
        self, url: str, deadline: float, limit: int = MAX_BODY_BYTES, *, https_only: bool = False
    ) -> bytes:
        """Raises HttpError. The caller cancels it at the deadline."""
        for _ in range(MAX_REDIRECTS + 1):
            location = Location.parse(url)
            if https_only and not location.secure:
                raise HttpError("the server redirects from https to http")
            reply = await self._ask(location, deadline, limit)
            if reply.status == 200:
                return reply.body
            if reply.status not in (301, 302, 303, 307, 308) or reply.location is None:
                raise HttpError(f"the server answered {reply.status}")
            try:
                url = urljoin(url, reply.location)
            except ValueError:
                raise HttpError("the server redirects to something that is not a URL") from None
        raise HttpError(f"more than {MAX_REDIRECTS} redirects")

    async def _ask(self, location: Location, deadline: float, limit: int) -> Reply:
        addresses = await self._permitted_addresses(location.host)
        tls = await self._tls_for(location.host, deadline) if location.secure else None
        while True:
            # The connection goes to the very address that was judged: no second look-up can change it.
            share = (deadline - self._reactor.seconds()) / len(addresses)
            if share <= 0:
                raise CancelledError
            try:
                return await http_get(
                    self._reactor,
                    addresses.pop(0),
                    location.port,
                    host=location.host_header,
                    path=location.path,
                    tls=tls,
                    connect_timeout=share,
                    limit=limit,
                )
            except Unreachable:
                if not addresses:
                    raise

    async def _permitted_addresses(self, host: str) -> list[str]:
        literal = ip_literal(host)
        try:
            found = [literal] if literal else await self._resolve(host)
        except CancelledError:
            raise
        except Exception:
            found = []
        if not found:
            raise HttpError(f"the name {host} was not found")
        permitted = [address for address in found if self._guard.permits(address)]
        if not permitted:
            raise HttpError(f"{host} is not a public address, and is not in fetch_allow")
        return permitted[:MAX_ADDRESSES]

    async def _tls_for(self, host: str, deadline: float) -> object:
        if self._tls is None or self._tls.has_failed:
            self._tls = in_thread(self._reactor, self._load_tls)
        job = self._tls
        if not await self._waiting.for_any([job], deadline):
            raise CancelledError
        try:
            return job.result()(host.rstrip("."))
        except OSError as error:
            raise HttpError(f"TLS could not be set up: {error.strerror}") from None
        except ValueError:
            raise HttpError(f"{host} is not a name that TLS can check") from None

    def _load_tls(self) -> Callable[[str], object]:
        from twisted.internet import ssl

        roots = [*system_certificates(), *(self._extra_roots.certificates if self._extra_roots else ())]
        untyped: Any = ssl
        trust = untyped.trustRootFromCertificates(
            [untyped.Certificate(loaded) for root in roots if (loaded := to_openssl(root.der)) is not None]
        )
        return lambda host: ssl.optionsForClientTLS(host, trustRoot=trust)
