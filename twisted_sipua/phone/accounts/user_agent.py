"""An account's identity and route. Every request outside a dialog is built here."""

import socket
import uuid
from contextlib import suppress
from functools import cache
from os import urandom
from pathlib import Path as FilePath
from typing import TYPE_CHECKING

from twisted_sipua.phone.accounts.registration import Registration
from twisted_sipua.phone.accounts.trusted_hops import TrustedHops
from twisted_sipua.phone.capabilities import USER_AGENT
from twisted_sipua.phone.events import AccountChanged
from twisted_sipua.phone.settings.tables import AccountSettings
from twisted_sipua.phone.snapshots import AccountInfo
from twisted_sipua.sip.delivery import Path
from twisted_sipua.sip.digest import Credentials
from twisted_sipua.sip.exchange import CredentialSource
from twisted_sipua.sip.identifiers import new_call_id, new_tag
from twisted_sipua.sip.routing import apply_route, loose_route_to
from twisted_sipua.sip.transport.fingerprint import parse_fingerprint
from twisted_sipua.sip.transport.flow import Flow, HostPort
from twisted_sipua.wire.headers import Address
from twisted_sipua.wire.message import Request
from twisted_sipua.wire.uri import Uri, escape_user, format_host_port

if TYPE_CHECKING:
    from twisted_sipua.phone.calls.session import Session
    from twisted_sipua.phone.watches.subscription import Subscription
    from twisted_sipua.phone.wiring import Core


class Conversation:
    """What stays the same, and what counts up, while a request is retried or redirected."""

    __slots__ = ("call_id", "cseq", "sender", "tag", "to")

    def __init__(self, sender: str, to: Uri) -> None:
        self.call_id = new_call_id()
        self.tag = new_tag()
        self.sender = f"{sender};tag={self.tag}"
        self.to = f"<{to}>"
        self.cseq = 0

    def next_cseq(self) -> int:
        self.cseq += 1
        return self.cseq


class Line:
    def __init__(self, core: "Core", settings: AccountSettings, password: str | None) -> None:
        self.core = core
        self.settings = settings
        self.id = settings.aor.strip()
        written = Uri.parse(self.id)
        self.user = written.user or ""
        kind = {"user": written.params["user"]} if "user" in written.params else None  # phone or anonymous
        self.aor = Uri.build(self.user, written.host, written.port, kind, written.scheme)
        self._written_user = escape_user(self.user)
        self.proxy = Uri.parse(settings.proxy.strip()) if settings.proxy else None
        self.registrar = _server(Uri.parse(settings.registrar.strip()) if settings.registrar else written)
        self._pin = parse_fingerprint(settings.tls_fingerprint) if settings.tls_fingerprint else b""
        if self._pin and self.proxy:
            self.proxy = _tls_by_default(self.proxy)
        elif self._pin:
            self.registrar = _tls_by_default(self.registrar)
        self.credentials = (
            None if password is None else Credentials(settings.auth_user or self.user, password)
        )
        # RFC 5626 section 4.1: the same after a restart, and different for another phone on this machine.
        seed = " ".join([_machine(), self.id, *map(str, core.stack.transports.listening)])
        self.instance = uuid.uuid5(uuid.NAMESPACE_URL, seed)
        # In our Contact, to tell apart accounts that share a user name.
        self.token = self.instance.hex[-10:]
        self.registration = Registration(self)
        self.trusted_hops = TrustedHops(self)
        self.sessions: dict[Session, None] = {}
        self.subscriptions: dict[tuple[str, str], Subscription] = {}  # by URI and kind
        self.removed = False
        self.warned_of_bare_keys = False
        self._challengers: tuple[str, ...] = ()  # the latest hosts that were given a digest

    def info(self) -> AccountInfo:
        registration = self.registration
        return AccountInfo(
            self.id,
            registration.state,
            registration.binding.expires or None,
            registration.binding.id_coexist,
            registration.binding.shown_route(),
            registration.error,
        )

    def changed(self) -> None:
        if not self.removed:
            self.core.hub.emit(AccountChanged, self.info())

    def reconnected(self, old: Flow | None, new: Flow) -> None:
        """We are registered anew, perhaps at another address, and servers may have forgotten us."""
        for session in list(self.sessions):
            session.flow_replaced(old, new)
        for subscription in list(self.subscriptions.values()):
            subscription.restore()

    @property
    def domain_vouches(self) -> bool:
        return self.settings.trust_pai or self.registration.binding.id_coexist

    def conversation(self, to: Uri, *, anonymous: bool = False) -> Conversation:
        if anonymous:
            # Section 6 of the id-coexist draft.
            uri = f"{self.aor.scheme}:{urandom(6).hex()}@anonymous.invalid;user=anonymous"
            return Conversation(f'"Anonymous" <{uri}>', to)
        return Conversation(str(Address(self.aor, self.settings.display_name)), to)

    def request(self, method: str, target: Uri, conversation: Conversation) -> tuple[Request, Path]:
        """RFC 3261 section 8.1.1, with the Service-Route after the proxy (RFC 3608 section 6.1)."""
        request = Request(method, target)
        request.fields["max-forwards"] = ["70"]
        route = [loose_route_to(self.proxy)] if self.proxy else []
        if method != "REGISTER":
            route += self.registration.binding.service_route
        next_hop = apply_route(request, route)
        if not route and self._is_at_home(target):
            next_hop = self.registrar
        request.fields |= {
            "from": [conversation.sender],
            "to": [conversation.to],
            "call-id": [conversation.call_id],
            "cseq": [f"{conversation.next_cseq()} {method}"],
            "user-agent": [USER_AGENT],
        }
        secure = "sips" in (self.aor.scheme, target.scheme)
        path = Path(next_hop, self.registration.flow, secure=secure, domain=self.aor.host)
        # Where a name has many servers, often only the one that we registered with takes our requests.
        is_registered = method != "REGISTER" and self.registration.binding.expires > 0
        path.sticky = is_registered and _server(next_hop).text == _server(self.proxy or self.registrar).text
        if self._pin and (route or self._is_own_server(next_hop)):
            path.pin = self._pin
        if route:
            self.keep_on_tls(path)
        return request, path

    def keep_on_tls(self, path: Path) -> None:
        """For a next hop that the network chose. Where the user asked for TLS and it does not, stay put."""
        if self.proxy is None and self.registrar.transport == "tls" and path.next_hop.transport != "tls":
            path.secure = path.insist = True
            path.pin = self._pin

    def _is_own_server(self, uri: Uri) -> bool:
        return self.trusted_hops.are_named_by(uri) or self.trusted_hops.have_server_at(uri.host)

    def pin_for(self, flow: Flow) -> bytes:
        """For a dialog that the peer begins: our pin, unless the peer is not one of our servers."""
        if not self._pin or flow.hop.pin == self._pin:
            return self._pin
        return self._pin if self.trusted_hops.have_server_at(flow.hop.host) else b""

    def may_move(self, old: Flow, new: Flow) -> bool:
        """A dialog that began over TLS stays there."""
        return new.hop.transport == "tls" or old.hop.transport != "tls"

    def _is_at_home(self, target: Uri) -> bool:
        if not target.is_sip:
            return True
        return (target.host, target.port) == (self.aor.host, self.aor.port) and not (
            {"transport", "maddr"} & target.params.keys()
        )

    def contact_uri(self, address: HostPort, flow: Flow, *, sips: bool, anonymous: bool = False) -> str:
        transport = flow.hop.transport
        sips = sips and transport == "tls"
        user, line = ("anonymous", "") if anonymous else (self._written_user, f";line={self.token}")
        params = "" if sips or transport == "udp" else f";transport={transport}"
        return f"{'sips' if sips else 'sip'}:{user}@{format_host_port(*address)}{params}{line}"

    def contact(self, flow: Flow, *, sips: bool, anonymous: bool = False) -> str:
        """Our Contact in a dialog. On the registration's flow it is the address that the server sees."""
        registration = self.registration
        if flow != registration.flow:
            # All UDP flows of one socket have the same mapping in most NATs.
            shares_socket = not flow.reliable and registration.public and flow.local == registration.local
            address = (shares_socket and registration.seen_by(flow)) or flow.listening
            return f"<{self.contact_uri(address, flow, sips=sips, anonymous=anonymous)}>"
        uri = self.contact_uri(registration.public or flow.local, flow, sips=sips, anonymous=anonymous)
        return f"<{uri};ob>" if registration.binding.outbound else f"<{uri}>"

    @property
    def has_server(self) -> bool:
        settings = self.settings
        return bool(settings.register or settings.proxy or settings.registrar or self.registration.wanted)

    def credentials_for(self, chosen: Path | None = None) -> CredentialSource:
        """A digest lets its reader guess at the password, so a stranger cannot make us send one elsewhere.

        `chosen` is the path of an initial request whose target the user chose, perhaps to call somebody back.
        """
        if chosen is not None and (not self.has_server or self.trusted_hops.are_named_by(chosen.next_hop)):
            return self._credentials
        return self._credentials_if_trusted

    async def _credentials(self, flow: Flow) -> Credentials | None:
        self._challengers = (flow.hop.host, *(h for h in self._challengers if h != flow.hop.host))[:32]
        return self.credentials

    async def _credentials_if_trusted(self, flow: Flow) -> Credentials | None:
        return self.credentials if self.credentials is None or await self.is_served_by(flow) else None

    async def is_served_by(self, flow: Flow) -> bool:
        """Whether the hop is a trusted one, the account's domain, or one that has had a digest already."""
        return flow.hop.host in self._challengers or await self.trusted_hops.include(flow, or_domain=True)

    async def may_be_sent_on_by(self, *flows: Flow) -> bool:
        """A redirect or a transfer places a call at the account's cost, which no stranger may ask for."""
        if self.credentials is None and not self.has_server:
            return True
        for flow in flows:
            if await self.is_served_by(flow):
                return True
        return False


def _server(uri: Uri) -> Uri:
    kept = {name: uri.params[name] for name in ("transport", "maddr") if name in uri.params}
    return Uri.build(None, uri.host, uri.port, kept, uri.scheme)


def _tls_by_default(server: Uri) -> Uri:
    """A pin would protect nothing if DNS could choose UDP."""
    return server if server.transport else Uri.parse(f"{server.without_headers()};transport=tls")


@cache
def _machine() -> str:
    with suppress(OSError):
        return FilePath("/etc/machine-id").read_text(errors="replace") + socket.gethostname()
    return socket.gethostname()
