"""SIP addresses as people write them: of somebody to call, of an account, or of a server."""

import re
import unicodedata

from twisted_sipua.wire.grammar import ParseError, excerpt
from twisted_sipua.wire.numbers import is_written_number, read_number
from twisted_sipua.wire.pasted import described, plain
from twisted_sipua.wire.uri import Uri, format_host_port, ip_literal

MAX_CHARACTERS = 1024

SIP_SCHEME = re.compile(r"(?i)(sips?) ?: *(?://)?")
_QUOTES = "\"'`\u00ab\u00bb\u2018\u2019\u201a\u201c\u201d\u201e\u2039\u203a\u300c\u300d"
# With the override that shows digits in the reverse of their order.
_NOT_TEXT = re.compile("[\x00-\x08\x0e-\x1f\x7f-\x84\x86-\x9f\u202e\ud800-\udfff]")
_NAMED = re.compile(r'(?:"(?:[^"\\]|\\.)*+" *+|([^<>]*+))<([^<>]*+)>(?: *;[^<>]*)?')
_NAME_THEN_URI = re.compile(r"(?i)[^@:<>]+ (sips?:[^ ]+)|[^@:<>()]+ \(([^ ()]+@[^ ()]+)\)")


def one_line(text: str) -> str:
    """The plain form of what was typed. Its errors do not repeat the text, which may hold a password."""
    if len(text) > MAX_CHARACTERS and len(text := text.strip()) > MAX_CHARACTERS:
        raise ParseError(f"an address has at most {MAX_CHARACTERS} characters")
    if odd := _NOT_TEXT.search(text.strip()):
        raise ParseError(f"an address cannot hold {described(odd[0])}")
    text = plain(text)
    if len(text.splitlines()) > 1:
        raise ParseError("an address is one line, and this has more")
    return text.replace("\t", " ")


def unwrapped(text: str) -> str:
    """Without the quotes, brackets, name and punctuation that stood around it."""
    if text.endswith(("...", "\u2026")):
        raise ParseError("it ends in dots, so it may have been cut short")
    for _ in range(8):
        before = text
        text = text.rstrip(" .,;!?")
        if named := _NAMED.fullmatch(text):
            if re.search("@.*[,;]", named[1] or ""):
                raise ParseError("this is more than one address: give one of them")
            text = named[2]
        elif named := _NAME_THEN_URI.fullmatch(text):
            text = named[1] or named[2]
        elif re.fullmatch(r"\([^()]*\)|\[[^][]*\]", text) and not ip_literal(text):
            text = text[1:-1]
        elif text.endswith(")") and text.count(")") > text.count("("):
            text = text[:-1]
        elif "<" not in text or text[0] + text[-1] in ('""', "''", "\u201c\u201d"):
            text = text.strip(_QUOTES)
        if text and unicodedata.category(text[0]) == "So":  # a picture of a telephone
            text = text[1:]
        if (text := text.strip()) == before:
            break
    return text


def read_address(text: str, scheme: str = "sip") -> Uri:
    """A SIP URI, with `scheme` where it names none. One that is well formed keeps its spelling."""
    text = one_line(text)
    if uri := _well_formed(text):
        return uri
    text = unwrapped(text)
    if found := SIP_SCHEME.match(text):
        scheme, text = found[1], text[found.end() :]
    elif other := re.match(r"(?i)[a-z][a-z0-9+.-]*(?=://)|(mailto|tel|urn|xmpp)(?=:)", text):
        raise ParseError(f"{excerpt(other[0] + ':')} is not SIP")
    user, at, place = text.rpartition("@")
    if re.match("[^@]*[;?].*=", user.partition("@")[2]):  # the last @ is in a parameter or a header
        user, at, place = text.partition("@")
    if at and not user:
        raise ParseError("it names no user before the @")
    return Uri.parse(f"{scheme}:{_user(user.strip())}{at}{_place(place.strip())}")


def _well_formed(text: str) -> Uri | None:
    try:
        uri = Uri.parse(text)
    except ParseError:
        return None
    return (
        uri
        if uri.is_sip and uri.password is None and not text.startswith("//", len(uri.scheme) + 1)
        else None
    )


def _user(text: str) -> str:
    if ":" in text:
        raise ParseError("it must not hold a password")
    if re.search("@.*[ ,;/]", text):
        raise ParseError("this is more than one address: give one of them")
    if " " in text and is_written_number(text):
        return read_number(text) or text
    if odd := re.search('[ <>"]', text):
        raise ParseError(f"the user {excerpt(text)} cannot hold {described(odd[0])}")
    return text.replace("@", "%40")


def _place(text: str) -> str:
    host, semicolon, params = re.sub(" *([:;=]) *", r"\1", text).removesuffix("/").partition(";")
    if not host:
        raise ParseError("it names no host")
    if host.isdigit():
        raise ParseError(f"{excerpt(host)} is not a host")
    if not host.isascii():
        raise ParseError(f"the host {excerpt(host)} is not ASCII: write its xn-- form")
    if "[" not in host and ip_literal(host):
        host = format_host_port(host)
    return host + semicolon + params
