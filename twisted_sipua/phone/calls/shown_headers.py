"""The headers of a call that its user gets to see: no secrets, and nothing that a party withheld."""

from collections.abc import Iterable

from twisted_sipua.identity.caller_id import CallerId, Forwarder
from twisted_sipua.identity.named_party import named_party
from twisted_sipua.identity.names import is_anonymous, number_of
from twisted_sipua.wire.grammar import printable
from twisted_sipua.wire.message import Message, Request, Response

_SECRET_HEADERS = ("authorization", "proxy-authorization")
_FORWARDING_HEADERS = ("diversion", "history-info", "identity")
_IDENTIFYING_HEADERS = (
    "p-asserted-identity",
    "p-preferred-identity",
    "remote-party-id",
    "identity",
    "p-charge-info",
)


def shown_headers(
    message: Message, caller_id: CallerId | None, forwarded_by: Iterable[Forwarder]
) -> dict[str, list[str]]:
    is_withheld = caller_id is not None and caller_id.anonymous
    if isinstance(message, Response) and (named := named_party(message)):
        is_withheld |= named.withheld
    hidden: tuple[str, ...] = _SECRET_HEADERS + _IDENTIFYING_HEADERS if is_withheld else _SECRET_HEADERS
    if is_withheld and isinstance(message, Request):
        hidden += tuple(key for key in ("from", "contact") if _shows_a_number(message, key))
    if any(forwarder.anonymous for forwarder in forwarded_by):
        hidden += _FORWARDING_HEADERS
    headers = message.fields.copy()
    for key in hidden:
        headers.pop(key, None)
    text = "".join(map("".join, headers.values()))
    if not (text.isascii() and text.isprintable()):
        headers = {key: list(map(printable, lines)) for key, lines in headers.items()}
    return headers


def _shows_a_number(message: Message, key: str) -> bool:
    return any(number_of(address.uri) and not is_anonymous(address.uri) for address in message.addresses(key))
