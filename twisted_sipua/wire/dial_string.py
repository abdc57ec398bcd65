"""What a person dials: where the call goes, and the keys to press once it is answered."""

import ipaddress
import re
import string
import unicodedata
from typing import NamedTuple
from urllib.parse import quote, unquote

from twisted_sipua.wire.addresses import SIP_SCHEME, one_line, read_address, unwrapped
from twisted_sipua.wire.grammar import ParseError, excerpt
from twisted_sipua.wire.numbers import (
    FULL_NUMBER,
    SEPARATORS,
    count_digits,
    is_written_number,
    read_number,
    without_separators,
)
from twisted_sipua.wire.pasted import described, plain
from twisted_sipua.wire.uri import Uri, escape_user, ip_literal

_KEY = rf"[0-9*#A-Da-dPpWw,;{re.escape(SEPARATORS)}]"
_PAUSED = re.compile(rf"(.*?)((?:[,;])[ ,;]*+[0-9*#(+A-D](?:{_KEY}|\+)*)")
_PAUSED_BY_LETTER = re.compile(rf"([^A-Za-z]+)([PpWw][PpWw ,]*+[0-9*#]{_KEY}*)")
_EXTENSION_WORD = (
    "extension|extn?|ex|x|durchwahl|dw|poste|ramal|anexo|interno|int|\u0434\u043e\u0431|\u5185\u7dda"
)
_EXTENSION = re.compile(rf"(?i)(.*?[0-9)])[ ,;/(-]*+(?:{_EXTENSION_WORD})[ .:=#-]*+([0-9][0-9 ,*#-]*)\)?")
_HASH_EXTENSION = re.compile(r"(\+[^*#]+|[^*#]+ )#([0-9]+)")

_LABEL_WORD = "tel|telephone|telefon|phone|fon|ph|mobile?|mob|cell|office|work|home|direct|call|fax|[tpmo]"
_LABEL = re.compile(
    rf"(?i)(?:{_LABEL_WORD}|{_EXTENSION_WORD})(?:\.? ?:(?!//) *|\.? +(?=\(?[0-9+*#]))"
    r"|tel\.(?=[0-9(+]{5})"
    r"|tel;[^:]*:"  # a line of a vCard
    r"|(?!(?-i:[a-z]+):[^ ])[^0-9:@<>+]+(?:: +|:(?=[+(])| (?=\(?\+[0-9]))"  # any words, but no scheme
)
_NOTE = re.compile(r" \([^\W\d]+(?: [^\W\d]+)*\)$")
_LINK = re.compile(r"(?i)(?:tel|callto|telprompt) ?: *(?://)?")
_TEL_URI = re.compile(r"(?i)tel:(\+?(?:[0-9a-f*#().-]|%23)+)((?:;[a-z][a-z0-9-]*(?:=[^ ;,]+)?)*)")
_HOST_AND_MORE = re.compile(r"(?i)(?:\[.*:.*\]|[a-z0-9_.-]+(?=:[0-9]+(?:;|$)|;transport=))(?::[0-9]+)?(;.*)?")


class DialString(NamedTuple):
    uri: Uri
    keys: str = ""  # as `read_keys` gives them


def read_keys(text: str, *, pauses: bool = True) -> str:
    """0-9, *, #, A-D and a comma for each pause, without the separators that were typed among them."""
    keys = without_separators(plain(text)).upper()
    if pauses:
        keys = re.sub("[;PW]", ",", keys)
    wrong = re.search("[^0-9*#A-D,]" if pauses else "[^0-9*#A-D]", keys)
    if wrong or (text and not keys):
        fix = "use 0-9, *, #, A-D" + (", or a comma to pause" if pauses else "")
        raise ParseError(f"{described(wrong[0] if wrong else text[0])} is not a key: {fix}")
    return keys


def read_dial_string(text: str, home: Uri) -> DialString:
    """A name or number goes to the domain of `home`. What could mean two things is refused."""
    was_typeset = not text.strip().isascii()
    text = unwrapped(one_line(text))
    if text[:4].lower() == "urn:":
        return DialString(_escaped(text))
    if not _TEL_URI.fullmatch(text):
        text = _without_label(text)
    if "@" not in text and not _TEL_URI.fullmatch(text) and re.search("%[0-9A-Fa-f]{2}", text):
        text = unwrapped(one_line(unquote(text, errors="surrogateescape")))
    text, keys = _split_off_keys(_NOTE.sub("", text))
    text = unwrapped(text)
    if home.host.endswith(".") and f"{text}.".lower().endswith(f"@{home.host}"):
        text += "."
    if not text:
        raise ParseError("there is no name or number to dial")
    uri, inner_keys = _destination(text, home, was_typeset)
    return DialString(uri, inner_keys + keys)


def _without_label(text: str) -> str:
    label = None if SIP_SCHEME.match(text) or _LINK.match(text) else _LABEL.match(text)
    return unwrapped(text[label.end() :]) if label else text


def _split_off_keys(text: str) -> tuple[str, str]:
    if "@" in text or SIP_SCHEME.match(text):
        # A semicolon or a letter is part of a URI, and so is a comma before its @.
        found = re.fullmatch(r"((?:.*@)?[^@,]*)(,[0-9*#A-Da-d, -]+)", text)
        return (found[1], read_keys(found[2])) if found else (text, "")
    if found := re.fullmatch(r"(?i)(.*);(?:ext|postd)=([^;]+)(.*)", text):  # RFC 3966 and RFC 2806
        return found[1] + found[3], "," + read_keys(unquote(found[2])).removeprefix(",")
    for form in (_EXTENSION, _HASH_EXTENSION, _PAUSED_BY_LETTER):
        prefix = link.end() if (link := _LINK.match(text)) else 0
        found = form.fullmatch(text, prefix)
        if found is None or not is_written_number(found[1]):
            continue
        # 12x34 and 100p1 can be names.
        if count_digits(found[1]) >= FULL_NUMBER or (form is not _HASH_EXTENSION and (link or " " in text)):
            return text[: found.end(1)], ("" if form is _PAUSED_BY_LETTER else ",") + read_keys(found[2])
    found = _PAUSED.fullmatch(text)
    if found is None or not re.search("[0-9*#]", found[2]):
        return text, ""
    if _is_another_number(found[2], found[1]):
        raise ParseError("this looks like more than one number: dial one, or put two commas before keys")
    return found[1], read_keys(unquote(found[2]))


def _is_another_number(rest: str, first: str) -> bool:
    if "+" in rest:
        return True
    if min(count_digits(first), count_digits(rest)) < FULL_NUMBER or re.search("[*#]|[,;] *[,;]", rest):
        return False
    is_formatted = without_separators(rest) != rest
    return is_formatted or (rest[0] == ";" and count_digits(rest) == count_digits(first))


def _destination(text: str, home: Uri, was_typeset: bool) -> DialString:
    if (tel := _TEL_URI.fullmatch(text)) and _needs_no_mending(tel[1], tel[2]):
        return DialString(_escaped("tel" + text[3:]))
    scheme = home.scheme
    if link := _LINK.match(text):
        text = unquote(text[link.end() :]).removesuffix("/")
        number, semicolon, params = text.partition(";")
        if semicolon and "@" not in text and (digits := read_number(number.strip())):
            return DialString(_escaped(f"tel:{digits};{params}"))
        if link[0][0] in "tT" and "@" not in text and read_number(text) is None:
            raise _not_a_number(text)
    elif found := SIP_SCHEME.match(text):
        rest = text[found.end() :]
        if ip_literal(rest) or not is_written_number(rest):
            return _address(text, scheme, was_typeset)
        scheme, text = "sips" if found[1].lower() == "sips" else scheme, rest
    if "@" in text or (not link and _is_a_host(text)):
        return _address(text, scheme, was_typeset)
    user = read_number(text) or _name(text)
    return DialString(Uri.build(user, home.host, home.port, scheme=scheme))


def _needs_no_mending(number: str, params: str) -> bool:
    """Whether a tel URI's number is the same to whoever ignores its separators (RFC 3966 section 5.1.1)."""
    number = unquote(number)
    return read_number(number) == without_separators(number) or (bool(params) and number.isalnum())


def _is_a_host(text: str) -> bool:
    if re.fullmatch(r"[1-9][0-9]{0,2}(\.[0-9]{1,3}){3}", text) and int(text.partition(".")[0]) < 256:
        # Spain and Denmark write numbers such as 91.123.45.67.
        could_be_a_number = all(len(group) > 1 for group in text.split("."))
        if not ip_literal(text) or (could_be_a_number and ipaddress.ip_address(text).is_global):
            raise ParseError(
                f"{excerpt(text)} could be a number or an IP address: leave out the dots, or put sip: first"
            )
        return True
    if ":" in text and ip_literal(text):
        return True
    if not _HOST_AND_MORE.fullmatch(text):
        return False
    host = re.split("[:;]", text)[0]
    if is_written_number(host) and host[0] != "[":
        return ip_literal(host) is not None
    return (
        "." in host or "[" in host or re.fullmatch(r"[a-z][a-z0-9_-]*(:[0-9]{4,5})?(;.*)?", text) is not None
    )


def _address(text: str, scheme: str, was_typeset: bool) -> DialString:
    uri, keys = read_address(text, scheme), ""
    start, at = len(uri.scheme) + 1, uri.text.find("@")
    user = uri.text[start : at + 1]
    if is_written_number(uri.host) and not ip_literal(uri.host):
        raise ParseError(f"{excerpt(uri.host)} is not a host")
    if uri.user is not None:
        number, comma, rest = plain(uri.user).partition(",")
        # ASCII dashes and dots may be part of a name such as 100-1, and with user=phone they do no harm.
        as_written = "[0-9*#+./-]+" if uri.params.get("user") == "phone" else "[0-9*#][0-9*#+./-]*|[+0-9]+"
        if is_written_number(number) and (was_typeset or not re.fullmatch(as_written, uri.user)):
            user, keys = f"{escape_user(read_number(number) or number)}@", read_keys(comma + rest)
        elif _starts_as_a_number(number) and not number.isascii():
            raise _not_a_number(number)
    return DialString(_escaped(f"{uri.scheme}:{user}{uri.text[max(start, at + 1) :]}"), keys)


def _name(text: str) -> str:
    if scheme := re.match("[A-Za-z][A-Za-z0-9+.-]*:", text):
        raise ParseError(f"{excerpt(scheme[0])} is not a kind of address that can be dialled")
    if re.fullmatch(r"[0-9][.,][0-9]+[Ee]\+[0-9]+", text):
        raise ParseError(f"{excerpt(text)} is a number that a spreadsheet has rounded")
    if (
        re.match(r"[+(]+[0-9]|(0[589]00|1[38]00)-[A-Z]{3}", text)
        or (_starts_as_a_number(text) and not re.fullmatch(r"[A-Za-z0-9_.*#+=-]+", text))
        or (not any(map(str.isalpha, text)) and not re.fullmatch("[0-9*#+._-]*[0-9][0-9*#+._-]*", text))
    ):
        raise _not_a_number(text)
    for character in text:
        is_odd = not character.isascii() and unicodedata.category(character)[0] not in "LMC"
        if is_odd or character in ' :;<>"':
            raise ParseError(f"{excerpt(text)} is not a name or a number: it holds {described(character)}")
    return text


def _starts_as_a_number(text: str) -> bool:
    return re.match(r"\+[0-9]" if count_digits(text) < FULL_NUMBER else "[+0-9]", text) is not None


def _not_a_number(text: str) -> ParseError:
    odd = next((c for c in text if c not in SEPARATORS + "0123456789*#+"), None)
    if odd is None:
        return ParseError(f"{excerpt(text)} has no digits")
    fix = "write its digits alone, for letters too" if odd.isalpha() else "write its digits alone"
    return ParseError(f"{excerpt(text)} is not a number, since it holds {described(odd)}: {fix}")


def _escaped(text: str) -> Uri:
    return Uri.parse(quote(text, safe=string.punctuation.replace("#", "") + " "))
