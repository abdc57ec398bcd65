"""What a URI says about a party: its number, its canonical form, whether it is anonymous."""

import re
from urllib.parse import unquote

from twisted_sipua.wire.grammar import parse_params
from twisted_sipua.wire.headers import Address
from twisted_sipua.wire.message import Message
from twisted_sipua.wire.uri import Uri, format_host_port, ip_literal

ANONYMOUS = "sip:anonymous@anonymous.invalid"  # RFC 3323 section 4.1.1.3

_SIGNIFICANT_DIGITS = 7
_NUMBER = re.compile(r"\+?[0-9*#]{1,32}")
_SEPARATORS = str.maketrans("", "", "-.() ")
_ESCAPE = re.compile(r"%([0-9a-f]{2})")
_UNRESERVED = re.compile(r"[A-Za-z0-9._~-]")


def plain_number(text: str) -> str | None:
    """`text` without visual separators, if it is a telephone number. A leading + stays."""
    if text[:1].isalpha():
        return None
    if _NUMBER.fullmatch(text):
        return text
    number = text.translate(_SEPARATORS)
    return number if _NUMBER.fullmatch(number) else None


def number_of(uri: Uri) -> str | None:
    return plain_number(uri.user.partition(";")[0]) if uri.user else None


def parameter(uri: Uri, name: str) -> str | None:
    """A tel URI's parameter, which a SIP URI has in its user part or, less rightly, after its host."""
    value = uri.params.get(name)
    if not value and uri.user and ";" in uri.user:
        value = parse_params(uri.user).get(name)
    return value and unquote(value)


def canonical_number(uri: Uri) -> str | None:
    """RFC 8224 section 8.3. No country code is guessed."""
    number = number_of(uri)
    return number and number.lstrip("+")


def canonical_uri(uri: Uri) -> str:
    """RFC 8224 section 8.5."""
    if not uri.is_sip:
        return uri.text.lower()
    host = format_host_port(uri.host)
    if uri.user is None:
        return f"{uri.scheme}:{host}"
    user = uri.text.partition("@")[0].split(":")[1].lower()
    if "%" in user:
        user = _ESCAPE.sub(_normal_escape, user)
    return f"{uri.scheme}:{user}@{host}"


def _normal_escape(escape: re.Match[str]) -> str:
    character = chr(int(escape[1], 16))
    return character.lower() if _UNRESERVED.match(character) else escape[0].upper()


def is_same_party(one: Uri, other: Uri) -> bool:
    """Servers write one party with this host or that, as a SIP or a tel URI, with parameters or without."""
    number = canonical_number(one)
    if not number:
        return canonical_uri(one) == canonical_uri(other)
    # Two domains' extensions are two parties. A server's address may stand for its domain.
    domains = {uri.host for uri in (one, other) if uri.host and not ip_literal(uri.host)}
    return number == canonical_number(other) and (len(number) >= _SIGNIFICANT_DIGITS or len(domains) < 2)


def may_be_same_number(one: Uri, other: Uri) -> bool:
    """Whether one may be the national form of the other. It proves nothing."""
    if (one.user or "").startswith("+") and (other.user or "").startswith("+"):
        return canonical_number(one) == canonical_number(other) is not None
    short, long = sorted(((canonical_number(uri) or "").lstrip("0") for uri in (one, other)), key=len)
    return len(short) >= _SIGNIFICANT_DIGITS and long.endswith(short)


def privacy_wishes(message: Message) -> list[str]:
    """RFC 3323 section 4.2."""
    return [wish.strip() for line in message.lines("privacy") for wish in re.split("[;,]", line.lower())]


def is_anonymous(uri: Uri) -> bool:
    """Section 6 of the id-coexist draft, and the user name that RFC 3323 section 4.1.1.3 suggests."""
    return (
        uri.host == "anonymous.invalid"
        or (uri.params.get("user") or "").lower() == "anonymous"
        or (uri.user or "").lower() == "anonymous"
    )


def asserted_identities(message: Message) -> list[Address]:
    """The first SIP and the first tel value of P-Asserted-Identity, in that order (RFC 5876 section 4.5)."""
    if "p-asserted-identity" not in message.fields:
        return []
    addresses = message.addresses("p-asserted-identity")
    sip = [address for address in addresses if address.uri.is_sip]
    tel = [address for address in addresses if address.uri.scheme == "tel"]
    return sip[:1] + tel[:1]
