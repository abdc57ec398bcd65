"""Whom a server names as the other party: P-Asserted-Identity, or else the older Remote-Party-ID."""

from typing import Literal, NamedTuple

from ..wire.headers import Address
from ..wire.message import Message
from .names import asserted_identities, privacy_wishes
from .provider_word import ProviderWord, provider_word


class NamedParty(NamedTuple):
    addresses: list[Address]  # one, or a SIP and then a tel address
    source: Literal["pai", "rpid"]
    withheld: bool  # the party asked not to be shown
    word: ProviderWord


def names_a_party(message: Message) -> bool:
    return "p-asserted-identity" in message.fields or "remote-party-id" in message.fields


def named_party(message: Message, *, not_as: str | None = None) -> NamedParty | None:
    """`not_as` is the role in Remote-Party-ID that is ours, `calling` or `called`, where that is certain."""
    if not names_a_party(message):
        return None
    withheld = "id" in privacy_wishes(message)  # RFC 3325 section 9.3
    if asserted := asserted_identities(message):
        return NamedParty(asserted, "pai", withheld, provider_word(message, asserted))
    for address in message.addresses("remote-party-id"):
        role, privacy = _parameter(address, "party"), _parameter(address, "privacy")
        is_usable = address.uri.is_sip or address.uri.scheme == "tel"
        if is_usable and role in ("", "calling", "called") and role != not_as:
            shown = Address(address.uri, None if "name" in privacy else address.name, address.params)
            withheld |= "full" in privacy or "uri" in privacy
            return NamedParty([shown], "rpid", withheld, provider_word(message, [shown]))
    return None


def _parameter(address: Address, name: str) -> str:
    return (address.params.get(name) or "").strip('"').lower()
