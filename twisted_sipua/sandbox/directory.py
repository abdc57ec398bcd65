"""A domain's users, and the names that each may go by."""

import secrets
from collections.abc import Iterable
from dataclasses import dataclass, field

from twisted_sipua.identity.names import number_of
from twisted_sipua.wire.uri import Uri


@dataclass(slots=True, eq=False)
class User:
    name: str
    password: str = field(repr=False)
    anonymous_name: str = field(default_factory=lambda: f"anon-{secrets.token_hex(6)}")


class Directory:
    def __init__(self, domain: str) -> None:
        self.domain = domain
        self.users: dict[str, User] = {}
        self._owners: dict[str, User] = {}

    def enrol(self, name: str, password: str | None, aliases: Iterable[str]) -> User:
        """Add a user, or add to one."""
        user = self.users.get(name) or User(name, secrets.token_hex(8))
        names = [name, *aliases]
        for each in names:
            if not isinstance(each, str) or not each.isprintable() or not each or {"@", ":"} & set(each):
                raise ValueError(f"{each!r} is not a user name, such as 'alice' or '+12025550100'")
            if self._owners.get(each, user) is not user:
                raise ValueError(f"{each!r} already belongs to {self._owners[each].name!r}")
        if password is not None:
            user.password = password
        self.users[name] = user
        self._owners |= dict.fromkeys([*names, user.anonymous_name], user)
        return user

    def local_name(self, uri: Uri) -> str | None:
        """The user part of a URI in this domain, or the number of a tel URI."""
        if uri.scheme == "tel":
            return number_of(uri)
        return uri.user if uri.host == self.domain else None

    def owner(self, name: str | None) -> User | None:
        return self._owners.get(name or "")

    def uri(self, name: str) -> Uri:
        anonymous = name == self._owners[name].anonymous_name
        return Uri.build(name, self.domain, params={"user": "anonymous"} if anonymous else None)
