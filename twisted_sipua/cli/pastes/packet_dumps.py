"""Rebuilds SIP requests from what ngrep and tcpdump print: packets, with dots for what cannot be shown."""

import re
from bisect import bisect_right
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from functools import partial
from itertools import accumulate, takewhile

from twisted_sipua.wire.parser import MAX_MESSAGE_BYTES

_WIDEST_SCREEN = 500
_ADDRESS = r"[\w.:\[\]-]{3,60}"
_MARGIN = r"(?P<margin>[ \t>]{0,40})"
_REQUEST_LINE = r"[A-Z]{3,20} [A-Za-z]{3,10}:\S{1,2000} SIP/2\.0"
_NGREP_PACKET = re.compile(
    rf"{_MARGIN}#*(?P<protocol>[UT])(?:\(\d+\))? (?:[\d/]+ [\d:.]+ |\+[\d.]+ )?"
    rf"(?P<flow>{_ADDRESS} -> {_ADDRESS})(?: \[[A-Z]*\])?(?: #\d+)?(?: (?P<payload>.*))?$"
)
_NGREP_BARE = re.compile(rf"{_MARGIN}{_REQUEST_LINE}\.")  # copied without the packet's first line
_TCPDUMP_PACKET = re.compile(rf"{_MARGIN}(?:[\d-]+ )?[\d:.]{{8,}} (?:\S+ +\w+ +)?IP6? ")
_TCPDUMP_SEGMENT = re.compile(rf" ({_ADDRESS} > {_ADDRESS}): Flags \[.*, length (\d{{1,6}})")
_START = re.compile(_REQUEST_LINE + r"(?=[.\r\n])")
_DOTTED_START = re.compile(r"SIP/2\.0\.\.[A-Za-z]")
_NAME = r"[A-Za-z][\w-]{0,60} ?:"

NOTE = (
    "The request was rebuilt from {}'s output, which has a dot for each byte that is not printable ASCII. If "
    "the body had such bytes, other than line ends, a signature over the body cannot match."
)

# Its line, counted from 1; the program that printed it; and what gives its text.
DumpedRequest = tuple[int, str, Callable[[], str]]


@dataclass
class _Packet:
    first_line: int
    margin: str
    is_bare: bool = False
    lines: list[str] = field(default_factory=list)

    def add(self, line: str) -> None:
        self.lines.append(line.removeprefix(self.margin) if line.strip() != self.margin.strip() else "")


def dumped_requests(lines: list[str]) -> Iterator[DumpedRequest]:
    if all(line.endswith(" ") for line in lines[:-2] if line):  # no sniffer prints that
        lines = [line.removesuffix(" ") for line in lines]
    yield from _from_ngrep(lines)
    yield from _from_tcpdump(lines)


def _from_ngrep(lines: list[str]) -> Iterator[DumpedRequest]:
    streams: dict[object, list[_Packet]] = {}
    packet = None
    for number, line in enumerate(lines, 1):
        if " -> " in line and (found := _NGREP_PACKET.match(line)):
            payload = (found["payload"] or "").strip()
            packet = _Packet(number + (not payload), found["margin"], lines=[payload] if payload else [])
            streams.setdefault(found["flow"] if found["protocol"] == "T" else number, []).append(packet)
            continue
        if (not packet or packet.is_bare) and "SIP/2.0." in line and (found := _NGREP_BARE.match(line)):
            is_dotted = line.startswith(".", found.end())
            packet = _Packet(number, found["margin"].removesuffix("  " if is_dotted else ""), is_bare=True)
            streams[number] = [packet]
        if packet:
            packet.add(line)
    for packets in streams.values():
        pieces = _unwrapped(packets)
        if any(_DOTTED_START.search(text) for _, text in pieces):
            yield from _requests_in(pieces, "ngrep", _from_dots)
        else:
            pieces = [piece for packet in packets for piece in _numbered(packet, _by_line(packet.lines))]
            yield from _requests_in(pieces, "ngrep", _from_dotted_lines)


def _unwrapped(packets: list[_Packet]) -> list[tuple[int, str]]:
    """Rows are indented and of one width, but a paste may have lost or gained spaces at their ends."""
    rows = {}
    for packet in packets:
        indented = takewhile(lambda line: line.startswith("  "), packet.lines[1:])
        rows[packet.first_line] = [row.removeprefix("  ").rstrip() for row in (*packet.lines[:1], *indented)]
    width = min(max((len(row) for each in rows.values() for row in each), default=0), _WIDEST_SCREEN)
    return [
        (number, "".join(row.ljust(width) for row in takewhile(bool, each)).rstrip())
        for number, each in rows.items()
    ]


def _by_line(lines: list[str]) -> list[str]:
    """With -W byline, a packet is followed by a line end, and then by # marks or an empty line."""
    if lines and not lines[-1].strip("# "):
        lines = lines[:-1]
    return [line.rstrip() if line.rstrip().endswith(".") else line for line in lines]


def _numbered(packet: _Packet, lines: list[str], end: str = "\n") -> list[tuple[int, str]]:
    return [(packet.first_line + n, line + end * (n < len(lines) - 1)) for n, line in enumerate(lines)]


def _from_tcpdump(lines: list[str]) -> Iterator[DumpedRequest]:
    """Only TCP needs rebuilding, since its segments cut a request anywhere."""
    streams: dict[str, list[tuple[_Packet, int]]] = {}
    margin, packet = None, None
    for number, line in enumerate(lines, 1):
        if " IP" in line and (found := _TCPDUMP_PACKET.match(line)):
            margin, packet = found["margin"], None
        if packet:
            packet.add(line)
        elif margin is not None and ": Flags [" in line and (found := _TCPDUMP_SEGMENT.search(line[:500])):
            packet = _Packet(number + 1, margin)
            streams.setdefault(found[1], []).append((packet, int(found[2])))
    for segments in streams.values():
        pieces = [piece for packet, length in segments if length for piece in _payload(packet, length)]
        yield from _requests_in(pieces, "tcpdump", lambda text: text.replace("\r\n", "\n"))


def _payload(packet: _Packet, length: int) -> list[tuple[int, str]]:
    """The IP and TCP headers are printed too, and the CR of each line end is not."""
    # RFC 4566 section 5.3: a session with no name is "s= ", which editors trim.
    pieces = _numbered(packet, ["s= " if line == "s=" else line for line in packet.lines], "\r\n")
    surplus = sum(len(text) for _, text in pieces) - length
    for index, (number, text) in enumerate(pieces):
        if surplus < len(text) or _START.search(text):
            return [(number, text if _START.search(text) else text[max(surplus, 0) :]), *pieces[index + 1 :]]
        surplus -= len(text)
    return []


def _requests_in(
    pieces: list[tuple[int, str]], program: str, mend: Callable[[str], str]
) -> Iterator[DumpedRequest]:
    """`pieces` are the parts of one stream, each with the line on which it starts."""
    stream = "".join(text for _, text in pieces)
    ends = list(accumulate(len(text) for _, text in pieces))

    def text_at(start: int) -> str:
        return mend(stream[start : start + MAX_MESSAGE_BYTES])

    latest = 0
    for found in _START.finditer(stream):
        # Requests that share a packet each need a number of their own.
        latest = max(pieces[bisect_right(ends, found.start())][0], latest + 1)
        yield latest, program, partial(text_at, found.start())


def _from_dotted_lines(text: str) -> str:
    """With -W byline, LF is kept and CR is a dot."""
    head, _, body = (text + "\n").partition(".\n.\n")
    head = head.replace(".\n", "\r\n").replace("\n.", "\n\t")
    body = body[: _content_length(head)]
    if body.count(".\n") == body.count("\n") or "multipart/" in head.lower():
        body = body.replace(".\n", "\r\n")
    return f"{head}\r\n\r\n{body}"


def _from_dots(text: str) -> str:
    """CRLF is two dots like any others, so what follows them has to tell."""
    end = _end_of_head(text)
    head = re.sub(rf'\.\.(?={_NAME}|  )|(?<=[,;"])\.\.(?= )', "\r\n", text[:end])
    head = re.sub(r"(?<=[,;])\.\.\.(?=\S)", "\r\n\t", head)
    body = text[end + 4 :][: _content_length(head)]
    if not body.startswith("v=0."):
        body = re.sub(r"\.{2,}( ?)", _line_ends_in_text, body)
    elif body.startswith("v=0.."):
        body = re.sub(r"\.\.(?=[a-z]=|(\.\.)?$)", "\r\n", body)
    else:
        body = re.sub(r"\.(?=[a-z]=|$)", "\n", body)
    return f"{head}\r\n\r\n{body}"


def _end_of_head(text: str) -> int:
    length = re.search(r"\.\.(?:content-length|l) ?: *\d+", text, re.IGNORECASE)
    start = length.end() if length else 0
    if length and text.startswith("....", start):
        return start
    # Dots between quotes are a name in another script, and those before a header end a value.
    for found in re.compile(rf'"[^"]{{0,200}}"|(?<!\.)(\.{{4,}}+)(?!{_NAME})').finditer(text, start):
        if found[1]:
            return found.start() + len(found[1]) % 2
    return len(text)


def _line_ends_in_text(dots: re.Match[str]) -> str:
    if dots[0] == "... ":
        return dots[0]
    pairs, odd = divmod(len(dots[0].rstrip()), 2)
    return "." * odd + "\r\n" * pairs + dots[1]


def _content_length(head: str) -> int | None:
    found = re.search(r"\n(?:content-length|l) ?: *(\d{1,9})", head, re.IGNORECASE)
    return int(found[1]) if found else None
