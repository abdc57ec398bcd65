"""Which hops an account believes (RFC 3325 section 8). Only a packet's source counts, never a header."""

import ipaddress
from typing import TYPE_CHECKING

from twisted_sipua.phone.settings.tables import networks
from twisted_sipua.sip.timers import first_found, within
from twisted_sipua.sip.transport.flow import Flow
from twisted_sipua.wire.headers import Address
from twisted_sipua.wire.uri import Uri, ip_literal

if TYPE_CHECKING:
    from twisted_sipua.phone.accounts.user_agent import Line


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
        servers = [_host_of(server) for server in self._servers(or_domain)]
        if any(ip_literal(server) == host for server in servers):
            return True
        core = self._line.core
        stack = core.stack
        surveys = [stack.surveys.of(name, stack.locator) for name in servers if not ip_literal(name)]
        if any(host in survey.addresses for survey in surveys):
            return True
        searches = [survey.includes(host) for survey in surveys if not survey.is_complete]
        if not searches:
            return False
        return await within(core.reactor, core.identity.timeout / 2, first_found(searches), False)

    def have_server_at(self, host: str) -> bool:
        """Whether the address is known, with no look-up, to be that of one of the account's servers."""
        surveys = self._line.core.stack.surveys
        names = map(_host_of, self._servers(or_domain=True))
        return self._line.registration.is_server(host) or any(
            ip_literal(name) == host or surveys.has_found(name, host) for name in names
        )

    def are_named_by(self, uri: Uri) -> bool:
        """Whether `uri` names one of the account's servers, wherever DNS puts them just now."""
        return _host_of(uri) in (self._line.aor.host, *map(_host_of, self._servers(or_domain=True)))

    def _servers(self, or_domain: bool) -> list[Uri]:
        line = self._line
        servers = [line.proxy] if line.proxy else []
        if or_domain or line.settings.registrar or line.registration.wanted:
            servers.append(line.registrar)
        return servers + [Address.parse(hop).uri for hop in line.registration.binding.service_route[:1]]


def _host_of(server: Uri) -> str:
    return server.params.get("maddr") or server.host
