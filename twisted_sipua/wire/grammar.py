"""The pieces that every SIP header is made of (RFC 3261 section 25.1). All run in linear time."""

import re
from collections.abc import Mapping

# Lower-case name to the value as written (quotes kept), or None for a bare name.
Params = dict[str, str | None]

TOKEN = re.compile(r"[A-Za-z0-9.!%*_+`'~-]+")
_QUOTED = r'"(?:[^"\\]|\\.)*+(?:"|\\?\Z)'
_PIECES = {
    ",": re.compile(rf'(?:[^,"<]++|{_QUOTED}|<[^>]*+>?)*+', re.DOTALL),
    ";": re.compile(rf'(?:[^;"<]++|{_QUOTED}|<[^>]*+>?)*+', re.DOTALL),
}
_ESCAPE = re.compile(r"\\(.)", re.DOTALL)
# Controls, line separators, and the bidirectional overrides that make one name read as another.
_UNPRINTABLE = re.compile("[\x00-\x1f\x7f-\x9f\u2028\u2029\u202a-\u202e\u2066-\u2069]")
_UNDECODED = re.compile("[\udc80-\udcff]+")


class ParseError(ValueError):
    """The one way in which parsing fails. `status` is the response that the sender deserves."""

    def __init__(self, message: str, status: int = 400) -> None:
        super().__init__(message)
        self.status = status


def excerpt(text: str) -> str:
    """Somebody's text, made safe and short enough for an error message."""
    return ascii(text if len(text) <= 60 else text[:60] + "...")


def split_outside_quotes(text: str, separator: str) -> list[str]:
    """Split at each `,` or `;` that is outside quotes and angle brackets. Empty pieces are kept."""
    if separator not in text:
        return [text.strip()]
    if '"' not in text and "<" not in text:
        return [piece.strip() for piece in text.split(separator)]
    pieces, position, piece = [], 0, _PIECES[separator]
    while position <= len(text):
        match = piece.match(text, position)
        assert match is not None
        pieces.append(match.group().strip())
        position = match.end() + 1
    return pieces


def parse_params(text: str, separator: str = ";") -> Params:
    params: Params = {}
    for piece in split_outside_quotes(text, separator) if separator in text else (text.strip(),):
        if piece:
            name, equals, value = piece.partition("=")
            params.setdefault(name.rstrip().lower(), value.lstrip() if equals else None)
    return params


def format_params(params: Mapping[str, str | None]) -> str:
    return "".join([f";{name}" if value is None else f";{name}={value}" for name, value in params.items()])


def split_value(text: str) -> tuple[str, Params]:
    """Read `value;name=x`, the shape of Content-Type, Event, Session-Expires and others."""
    value, _, rest = text.partition(";")
    return value.strip().lower(), parse_params(rest) if rest else {}


def quote(text: str) -> str:
    return '"' + _UNPRINTABLE.sub(" ", text).replace("\\", "\\\\").replace('"', '\\"') + '"'


def unquote(text: str) -> str:
    if len(text) >= 2 and text[0] == '"' == text[-1]:
        return _ESCAPE.sub(r"\1", text[1:-1])
    return text


def number(text: str | None) -> int | None:
    """A whole number, or None for anything else. Past 2**32-1 it is that (RFC 3261 section 10.2.1.1)."""
    if text is None:
        return None
    text = text.strip()
    if not (text.isascii() and text.isdigit()):
        return None
    return int(text) if len(text) < 10 else min(int(text.lstrip("0")[:11] or "0"), 2**32 - 1)


def printable(text: str) -> str:
    """Wire text for a person: bytes that were not UTF-8 are read as Windows-1252, and controls go."""
    if text.isascii() and text.isprintable():
        return text
    text = _UNDECODED.sub(lambda run: to_bytes(run.group()).decode("cp1252", "replace"), text)
    return _UNPRINTABLE.sub(" ", text)


def to_text(data: bytes) -> str:
    """Decode so that `to_bytes` gives the same bytes back, whatever their encoding."""
    return data.decode("utf-8", "surrogateescape")


def to_bytes(text: str) -> bytes:
    return text.encode("utf-8", "surrogateescape")
