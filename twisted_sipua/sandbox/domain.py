"""One SIP domain, as its user sees it."""

from collections.abc import Sequence
from typing import Any, Literal

from twisted_sipua.sandbox.directory import Directory
from twisted_sipua.sandbox.servers.edge import Edge
from twisted_sipua.sandbox.servers.home import Home
from twisted_sipua.sandbox.switches import require_choice


class Domain:
    """Made by `Sandbox.add_domain`."""

    def __init__(self, directory: Directory, edge: Edge, home: Home) -> None:
        self._directory, self._edge, self._home = directory, edge, home

    def __repr__(self) -> str:
        return f"<Domain {self.name} at {self.proxy}>"

    @property
    def name(self) -> str:
        return self._directory.domain

    @property
    def proxy(self) -> str:
        """The outbound proxy of this domain's phones. It takes UDP and TCP."""
        return str(self._edge.uri())

    @property
    def ingress(self) -> str:
        """Where anybody outside the domain sends requests for its users, with no password."""
        return str(self._home.uri())

    def account(
        self,
        user: str,
        *,
        password: str | None = None,
        transport: Literal["udp", "tcp"] = "udp",
        aliases: Sequence[str] = (),
        anonymous: bool = False,
    ) -> dict[str, Any]:
        """A phone's account settings for `user`, who is created if new.

        `aliases` are further names or numbers of the user's. With `anonymous`, the address is the anonymous
        URI that the domain keeps for the user, and will sign for.
        """
        require_choice("transport", transport, ("udp", "tcp"))
        enrolled = self._directory.enrol(user, password, [aliases] if isinstance(aliases, str) else aliases)
        proxy = str(self._edge.uri(transport=transport))
        return {
            "aor": str(self._directory.uri(enrolled.anonymous_name if anonymous else user)),
            "auth_user": user,
            "password": enrolled.password,
            "proxy": proxy,
            "registrar": proxy,  # or the phone would look the domain up, to know its trusted hops
        }
