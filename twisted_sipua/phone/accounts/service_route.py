"""The Service-Route (RFC 3608): the proxies that a registrar wants the account's requests to pass.

It is part of the `Binding`, so each 2xx to REGISTER replaces it, and it goes when the registration
does (section 6.1). Requests inside a dialog follow the dialog's own route set.
"""

from collections.abc import Sequence
from typing import NamedTuple

from twisted_sipua.sip.dialog import readable_routes
from twisted_sipua.sip.routing import loose_route_to
from twisted_sipua.wire.grammar import printable
from twisted_sipua.wire.headers import Address
from twisted_sipua.wire.message import Response
from twisted_sipua.wire.uri import Uri


class ServiceRoute(NamedTuple):
    hops: Sequence[str] = ()  # as the registrar wrote them

    @staticmethod
    def granted_by(response: Response) -> "ServiceRoute":
        return ServiceRoute(readable_routes(response, "service-route"))

    def preloaded(self, method: str, proxy: Uri | None) -> list[str]:
        """The route set of a request outside a dialog: the outbound proxy, then these hops.

        A REGISTER goes without them, since it is how a route that has died gets replaced.
        """
        route = [loose_route_to(proxy)] if proxy else []
        return route if method == "REGISTER" else [*route, *self.hops]

    @property
    def first_hop(self) -> Uri | None:
        return Address.parse(self.hops[0]).uri if self.hops else None

    def shown(self) -> list[str]:
        return [printable(hop) for hop in self.hops]
