"""Reads a registrar's answer: what was granted, or what went wrong in plain words."""

import ipaddress
from typing import NamedTuple

from twisted_sipua.phone.accounts.service_route import ServiceRoute
from twisted_sipua.sip.transactions.client import LocalResponse
from twisted_sipua.sip.transport.flow import HostPort
from twisted_sipua.wire.grammar import number, printable, unquote
from twisted_sipua.wire.message import Response
from twisted_sipua.wire.uri import Uri, ip_literal

_LOCAL_IPV4 = "10.0.0.0/8 100.64.0.0/10 127.0.0.0/8 169.254.0.0/16 172.16.0.0/12 192.168.0.0/16"
_LOCAL_NETWORKS = [ipaddress.ip_network(text) for text in f"{_LOCAL_IPV4} ::1 fc00::/7 fe80::/10".split()]


class Binding(NamedTuple):
    """All of it is replaced by each 2xx, and all of it goes when the registration does."""

    expires: int = 0
    service_route: ServiceRoute = ServiceRoute()
    id_coexist: bool = False
    outbound: bool = False
    flow_timer: int | None = None

    @staticmethod
    def granted(response: Response, contact: Uri, instance: str, asked: int) -> "Binding":
        return Binding(
            _expiry(response, contact, instance, asked),
            ServiceRoute.granted_by(response),
            "id-coexist" in response.tokens("supported"),
            "outbound" in response.tokens("require"),
            response.number("flow-timer"),
        )


UNBOUND = Binding()


def _expiry(response: Response, contact: Uri, instance: str, asked: int) -> int:
    """RFC 3261 section 10.2.4. The list holds other devices too, and a NAT helper may have rewritten ours."""
    listed = response.addresses("contact")
    same_address = [c for c in listed if (c.uri.host, c.uri.port or 5060) == (contact.host, contact.port)]
    ours = (
        [c for c in listed if c.uri.equivalent(contact)]
        or [c for c in listed if instance in (c.params.get("+sip.instance") or "").lower()]
        or [c for c in listed if c.uri.params.get("line") == contact.params["line"]]
        or [c for c in same_address if c.uri.user == contact.user]
    )
    stated = [number(unquote(c.params.get("expires") or "")) for c in ours] + [response.number("expires")]
    if not ours and len(listed) == 1:
        # It may be ours past recognition. Refreshing too early costs little.
        stated.append(min(number(listed[0].params.get("expires")) or asked, asked))
    return next((seconds for seconds in stated if seconds is not None), asked)


def seen_from_outside(response: Response, local: HostPort) -> HostPort | None:
    """Our address as the server saw it (RFC 3581), if a NAT has changed it."""
    via = response.via
    if via.received is None and via.rport is None:
        return None
    seen = (via.received or local[0], via.rport or local[1])
    if seen == local:
        return None
    # A private address in place of our public one is that of a balancer in front of the server.
    if ipaddress.ip_address(local[0]).is_global and ipaddress.ip_address(seen[0]).is_private:
        return None
    return seen


def local_network_of(host: str) -> ipaddress.IPv4Network | ipaddress.IPv6Network | None:
    """None for a public address, and for a name."""
    if not (literal := ip_literal(host)):
        return None
    address = ipaddress.ip_address(literal)
    return next((network for network in _LOCAL_NETWORKS if address in network), None)


def is_passing(response: Response) -> bool:
    """Trouble at the server or on the way to it, as opposed to a refusal."""
    return response.status in (408, 480) or 500 <= response.status < 600


def diagnosis(
    response: Response, *, has_password: bool, sent_password: bool, is_refresh: bool
) -> tuple[str, str]:
    """The step that failed, and a sentence about it."""
    if isinstance(response, LocalResponse):
        return response.failure.step, str(response.failure)
    answer = f"{response.status} {printable(response.reason)[:200]}".strip()
    if response.status in (401, 407) and not has_password:
        return "auth", f"the server asks for a password, and none is set ({answer})"
    if response.status in (401, 407) and not sent_password:
        return "auth", f"the server asks for a kind of authentication that is not supported ({answer})"
    if response.status in (401, 407) or (response.status == 403 and sent_password):
        return "auth", f"the server did not accept the user name or password ({answer})"
    if is_refresh and is_passing(response):
        return "register", f"the server could not renew the registration ({answer})"
    if response.status in (404, 604):
        return "register", f"the server does not know this user or domain ({answer})"
    if response.status < 300:
        return "register", f"the server kept no registration ({answer})"
    if response.status < 400 and response.contact is not None:
        elsewhere = printable(response.contact.uri.text)[:200]
        return "register", f"the server says to use {elsewhere} as the registrar ({answer})"
    return "register", f"the server refused the registration ({answer})"
