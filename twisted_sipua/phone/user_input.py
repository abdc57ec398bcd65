"""Checks what a user puts into a request: its target, its extra headers and the types of values."""

import re
import string
from collections.abc import Mapping
from urllib.parse import quote

from ..sip.hop import TRANSPORTS
from ..wire.grammar import TOKEN, ParseError, excerpt
from ..wire.headers import Address, header_key
from ..wire.uri import Uri
from .errors import PhoneError

MAX_TARGET_CHARACTERS = 1024
MAX_HEADERS = 64
MAX_HEADER_CHARACTERS = 16384

_SCHEME = re.compile(r"(?i)(sips?|tel|urn):")
_WRITTEN_NUMBER = re.compile(r"\+?[0-9*#() -]+")
_NOT_TEXT = re.compile("[\x00-\x08\x0a-\x1f\x7f\x85\u2028\u2029\ud800-\udfff]")
_OWNED_HEADERS = frozenset(
    "via from to call-id cseq contact route record-route service-route path max-forwards content-type "
    "content-length content-encoding authorization proxy-authorization allow supported require "
    "session-expires min-se rseq rack".split()
)


def expect_type(name: str, value: object, *kinds: type) -> None:
    if not isinstance(value, kinds):
        wanted = " or ".join(kind.__name__ for kind in kinds)
        raise PhoneError("invalid_params", f"{name} must be {wanted}, not {type(value).__name__}")


def target_uri(text: str, aor: Uri) -> Uri:
    """A URI, or a user name or number in the domain of `aor`."""
    expect_type("an address", text, str)
    try:
        uri = _read_target(text.strip(), aor)
    except ParseError as error:
        raise PhoneError("bad_uri", f"{error}; write a name, a number or sip:bob@example.net") from None
    if uri.password is not None:
        raise PhoneError("bad_uri", "the address must not hold a password")
    if uri.headers:
        raise PhoneError("bad_uri", "the address must not hold ?headers")
    if uri.is_sip and (uri.params.get("transport") or "udp").lower() not in TRANSPORTS:
        raise PhoneError("bad_uri", "the transport must be udp, tcp or tls")
    return uri


def _read_target(text: str, aor: Uri) -> Uri:
    if not text or len(text) > MAX_TARGET_CHARACTERS or _NOT_TEXT.search(text):
        raise ParseError(f"{excerpt(text)} is not an address")
    if text.endswith(">"):
        text = Address.parse(text).uri.text
    if _SCHEME.match(text):
        return Uri.parse(_escaped(text))
    if "@" in text and ":" not in text.partition("@")[0]:
        return Uri.parse(_escaped(f"{aor.scheme}:{text}"))
    if _WRITTEN_NUMBER.fullmatch(text):
        text = re.sub(r"[() -]", "", text)
    if not text or re.search(r'[\s:<>"]', text):
        raise ParseError(f"{excerpt(text)} is not an address")
    return Uri.build(text, aor.host, aor.port, scheme=aor.scheme)


def _escaped(text: str) -> str:
    return quote(text, safe=string.punctuation.replace("#", "") + " ")


def extra_headers(headers: Mapping[str, str] | None) -> list[tuple[str, str]]:
    expect_type("headers", headers or {}, Mapping)
    pairs = list((headers or {}).items())
    for name, value in pairs:
        if not isinstance(name, str) or not TOKEN.fullmatch(name):
            raise PhoneError("bad_header", f"{excerpt(str(name))} is not a header name")
        if header_key(name) in _OWNED_HEADERS:
            raise PhoneError("bad_header", f"the phone writes the {name} header itself")
        if not isinstance(value, str) or _NOT_TEXT.search(value):
            raise PhoneError("bad_header", f"the value of {excerpt(name)} must be one line of text")
    if len(pairs) > MAX_HEADERS or sum(len(n) + len(v.encode()) for n, v in pairs) > MAX_HEADER_CHARACTERS:
        raise PhoneError(
            "bad_header", f"at most {MAX_HEADERS} headers of {MAX_HEADER_CHARACTERS} bytes in all"
        )
    return pairs
