"""Whom a server names as the other party: P-Asserted-Identity, or else the older Remote-Party-ID."""

from typing import Literal, NamedTuple

from ..wire.headers import Address
from ..wire.message import Message
from ..wire.uri import Uri
from .names import asserted_identities, canonical_number, canonical_uri


class NamedParty(NamedTuple):
    addresses: list[Address]  # one, or a SIP and then a tel address
    source: Literal["pai", "rpid"]
    withheld: bool  # the party asked not to be shown


def names_a_party(message: Message) -> bool:
    return "p-asserted-identity" in message.fields or "remote-party-id" in message.fields


def named_party(message: Message, *, not_as: str | None = None) -> NamedParty | None:
    """`not_as` is the role in Remote-Party-ID that is ours, `calling` or `called`, where that is certain."""
    if asserted := asserted_identities(message):
        return NamedParty(asserted, "pai", _asks_for_privacy(message))
    for address in message.addresses("remote-party-id"):
        role, privacy = _parameter(address, "party"), _parameter(address, "privacy")
        is_usable = address.uri.is_sip or address.uri.scheme == "tel"
        if is_usable and role in ("", "calling", "called") and role != not_as:
            shown = Address(address.uri, None if "name" in privacy else address.name, address.params)
            withheld = "full" in privacy or "uri" in privacy or _asks_for_privacy(message)
            return NamedParty([shown], "rpid", withheld)
    return None


def is_same_party(one: Uri, other: Uri) -> bool:
    """Servers write one party with this host or that, as a SIP or a tel URI, with parameters or without."""
    number = canonical_number(one)
    return number == canonical_number(other) if number else canonical_uri(one) == canonical_uri(other)


def _parameter(address: Address, name: str) -> str:
    return (address.params.get(name) or "").strip('"').lower()


def _asks_for_privacy(message: Message) -> bool:
    """RFC 3325 section 9.3."""
    wishes = ";".join(message.lines("privacy")).lower().replace(",", ";").split(";")
    return "id" in map(str.strip, wishes)
