"""Which hops an account believes (RFC 3325 section 8). Only a packet's source counts, never a header."""

import ipaddress
from typing import TYPE_CHECKING

from twisted.internet.defer import CancelledError, Deferred, DeferredList

from ..sip.flow import Flow
from ..sip.hop import Unreachable
from ..sip.timers import within
from ..wire.headers import Address
from ..wire.uri import Uri, ip_literal
from .settings import networks

if TYPE_CHECKING:
    from .line import Line


class TrustedHops:
    __slots__ = ("_line", "_networks")

    def __init__(self, line: "Line") -> None:
        self._line = line
        self._networks = networks(line.settings.trusted_hops)

    async def include(self, flow: Flow, *, or_domain: bool = False) -> bool:
        """`or_domain` counts the AOR's domain even where the account does not register there."""
        host = flow.hop.host
        if self._line.registration.is_server(host):
            return True
        if self._networks:
            address = ipaddress.ip_address(host)
            if any(address in network for network in self._networks):
                return True
        servers = self._servers(or_domain)
        if any(ip_literal(_host_of(server)) == host for server in servers):
            return True
        names = [server for server in servers if not ip_literal(_host_of(server))]
        if not names:
            return False
        core = self._line.core
        # The first match decides: one name that DNS is slow about must not hide another.
        found: Deferred[bool] = Deferred()
        lookups = [core.tasks.start(self._compare(name, host, found)) for name in names]
        DeferredList(lookups).addCallback(lambda _: None if found.called else found.callback(False))
        try:
            return await within(core.reactor, core.identity.timeout / 2, found, False)
        except CancelledError:
            for lookup in lookups:
                lookup.cancel()
            raise

    def are_named_by(self, uri: Uri) -> bool:
        """Whether `uri` names one of the account's servers, wherever DNS puts them just now."""
        return _host_of(uri) in (self._line.aor.host, *map(_host_of, self._servers(or_domain=True)))

    def _servers(self, or_domain: bool) -> list[Uri]:
        line = self._line
        servers = [line.proxy] if line.proxy else []
        if or_domain or line.settings.registrar or line.registration.wanted:
            servers.append(line.registrar)
        return servers + [Address.parse(hop).uri for hop in line.registration.binding.service_route[:1]]

    async def _compare(self, server: Uri, host: str, found: Deferred[bool]) -> None:
        try:
            hops = await self._line.core.stack.locator.locate(server)
        except Unreachable:
            return
        if not found.called and any(hop.host == host for hop in hops):
            found.callback(True)


def _host_of(server: Uri) -> str:
    return server.params.get("maddr") or server.host
