"""Whom a server names as the other party: P-Asserted-Identity, or else the older Remote-Party-ID."""

from typing import Literal, NamedTuple

from twisted_sipua.identity.names import asserted_identities, privacy_wishes
from twisted_sipua.identity.provider_word import ProviderWord, provider_word
from twisted_sipua.wire.headers import Address
from twisted_sipua.wire.message import Message

# RFC 3325 section 9.3 has the first. Mobile networks hide a caller for any of them.
_PRIVATE = frozenset(["id", "user", "header"])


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
    withheld = not _PRIVATE.isdisjoint(privacy_wishes(message))
    older = [each for each in message.addresses("remote-party-id") if _is_usable(each, not_as)][:1]
    privacy = _parameter(older[0], "privacy") if older else ""
    withheld |= "full" in privacy or "uri" in privacy
    asserted = asserted_identities(message)
    word = provider_word(message, asserted + older)
    if asserted:
        return NamedParty(asserted, "pai", withheld, word)
    if not older:
        return None
    shown = Address(older[0].uri, None if "name" in privacy else older[0].name)
    return NamedParty([shown], "rpid", withheld, word)


def _is_usable(address: Address, not_as: str | None) -> bool:
    role = _parameter(address, "party")
    return (
        address.uri.scheme in ("sip", "sips", "tel") and role in ("", "calling", "called") and role != not_as
    )


def _parameter(address: Address, name: str) -> str:
    return (address.params.get(name) or "").strip('"').lower()
