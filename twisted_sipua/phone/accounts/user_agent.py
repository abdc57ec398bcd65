"""Puts the parts of one account together."""

from collections.abc import Callable

from twisted.logger import Logger

from twisted_sipua.identity.verifier import Verifier
from twisted_sipua.phone.accounts.authentication import Authentication
from twisted_sipua.phone.accounts.keepalive import KeepAlives
from twisted_sipua.phone.accounts.profile import Profile
from twisted_sipua.phone.accounts.registration import Registration
from twisted_sipua.phone.accounts.requests import Requests
from twisted_sipua.phone.accounts.screening import Screening
from twisted_sipua.phone.accounts.status import AccountStatus
from twisted_sipua.phone.accounts.trusted_hops import TrustedHops
from twisted_sipua.phone.runtime import Runtime
from twisted_sipua.phone.settings.tables import AccountSettings
from twisted_sipua.phone.waiting import Pacer
from twisted_sipua.sip.digest import Credentials
from twisted_sipua.sip.stack import Stack
from twisted_sipua.sip.transport.flow import Flow

log = Logger(namespace="sipua")


class UserAgent:
    def __init__(
        self,
        runtime: Runtime,
        stack: Stack,
        settings: AccountSettings,
        password: str | None,
        *,
        verifier: Verifier,
        identity_seconds: float,
        pacer: Pacer,
        keep_alives: KeepAlives,
        on_reconnect: Callable[["UserAgent", Flow | None, Flow], None],
        on_unbind: Callable[["UserAgent"], None],
    ) -> None:
        self.stack, self.settings = stack, settings
        self.profile = profile = Profile(settings, stack.transports.listening)
        self.status = status = AccountStatus(profile.id, runtime.hub)
        self.trusted_hops = hops = TrustedHops(profile, status, stack, identity_seconds / 2)
        credentials = None if password is None else Credentials(settings.auth_user or profile.user, password)
        self.authentication = Authentication(credentials, hops)
        self.requests = Requests(stack, profile, status, hops, self.authentication)
        self.screening = Screening(runtime, profile, status, hops, verifier)
        self.registration = Registration(
            runtime,
            profile,
            status,
            self.requests,
            pacer=pacer,
            keep_alives=keep_alives,
            verifier=verifier,
            listener=self,
        )
        self._on_reconnect, self._on_unbind = on_reconnect, on_unbind
        self._has_warned = False

    def reconnected(self, old: Flow | None, new: Flow) -> None:
        self._on_reconnect(self, old, new)

    def unbound(self) -> None:
        self._on_unbind(self)

    def warn_of_bare_keys(self) -> None:
        if not self._has_warned:
            self._has_warned = True
            log.warn(
                "{aor} sends SRTP keys without TLS: whoever reads the SIP can listen in", aor=self.profile.id
            )
