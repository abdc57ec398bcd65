"""Finds SIP requests in text as people paste it, and undoes what the pasting did to them."""

import json
import re
from contextlib import suppress
from itertools import takewhile
from typing import NamedTuple

from ..sip.trace import has_masked_keys
from ..textfile import encoding_of
from ..wire.grammar import number, to_bytes
from ..wire.message import Request
from ..wire.parser import MAX_HEADER_LINES, MAX_MESSAGE_BYTES, complete, parse_head

_LINE = re.compile(r"([^\r\n]*)(\r*\n|\r|\Z)")
_LONGEST_START_LINE = 2000
_REQUEST_LINE = re.compile(r"(?<![A-Z])[A-Z]{3,20} +[A-Za-z]{3,10}:\S+ +SIP/2\.0\s*$")
_HEADER_LINE = re.compile(r"[A-Za-z][\w.!%*+`'~-]*[ \t]*:")
_SDP_LINE = re.compile(r"[a-z]=")
_COLOUR = re.compile(r"\x1b\[[0-9;]{0,20}m")

RESTORED = (
    "The body's line ends had been changed, as editors and logs do. They were restored to {} before "
    "checking, which agrees with Content-Length."
)


class Found(NamedTuple):
    line: int  # counted from 1
    request: Request
    notes: list[str]


class _JsonEntry(NamedTuple):
    was_sent: bool
    text: str


class Paste:
    def __init__(self, data: bytes) -> None:
        """Raises ValueError. Bytes that are not UTF-8 are kept as they are, since signatures cover them."""
        if data[:4] in (b"\xd4\xc3\xb2\xa1", b"\xa1\xb2\xc3\xd4", b"\x4d\x3c\xb2\xa1", b"\n\r\r\n"):
            raise ValueError("it is a packet capture; copy the request out of it as text")
        encoding = encoding_of(data)
        try:
            text = data.decode(encoding, "surrogateescape")
        except UnicodeDecodeError:
            raise ValueError(f"it starts like {encoding.upper()} text, and is not") from None
        if not _REQUEST_LINE.match(text[:_LONGEST_START_LINE].partition("\n")[0]):
            text = _COLOUR.sub("", text)  # a terminal's log; in a bare message they are the sender's own
        self._lines: list[tuple[str, str]] = _LINE.findall(text.lstrip("\ufeff"))
        self.starts: list[int] = []
        self._json_entries: dict[int, _JsonEntry] = {}
        for position, (line, _) in enumerate(self._lines, 1):
            if _starts_a_request(line):
                self.starts.append(position)
            elif entry := _request_in_json_log(line):
                self.starts.append(position)
                self._json_entries[position] = entry

    def was_sent(self, start: int) -> bool:
        """By what our own trace says of a message."""
        if entry := self._json_entries.get(start):
            return entry.was_sent
        return start > 1 and "] Sent to " in self._lines[start - 2][0]

    def request_at(self, start: int) -> Found:
        """Raises ParseError."""
        if entry := self._json_entries.get(start):
            return Paste(entry.text.encode(errors="replace") + b"\n").request_at(1)._replace(line=start)
        first = _spaced(self._lines[start - 1][0])
        opening = _REQUEST_LINE.search(first)
        assert opening is not None
        following = self._lines[start : start + MAX_HEADER_LINES * 4]
        margin = _margin(first[: opening.start()], following[0][0] if following else "")
        head = [opening[0]]
        for line, _ in following:
            # A line with no margin is the log's next entry, after a message with no blank line at its end.
            if (bare := _without(margin, line)) is None or not bare.strip() or bare.startswith("```"):
                break
            head.append(_spaced(bare))
        raw_head = to_bytes("\r\n".join(head))
        request = parse_head(raw_head)
        assert isinstance(request, Request)
        is_intact = self._lines[start - 1][1] == "\r\n"
        body, notes = _body(request, self._body_lines(start + len(head), margin), is_intact)
        if has_masked_keys(body):
            notes.append("The trace has masked keys in the body, so a signature over the body cannot match.")
        complete(request, raw_head + b"\r\n\r\n" + body, len(raw_head) + 4)
        return Found(start, request, notes)

    def _body_lines(self, index: int, margin: re.Pattern[str]) -> list[tuple[bytes, bytes]]:
        lines, size = [], 0
        for line, end in self._lines[index : index + MAX_MESSAGE_BYTES]:
            if (bare := _without(margin, line)) is None or size > MAX_MESSAGE_BYTES or not line + end:
                break
            lines.append((to_bytes(bare), end.encode()))
            size += len(bare) + 1
        return lines


def _starts_a_request(line: str) -> bool:
    return "SIP/2.0" in line and len(line) < _LONGEST_START_LINE and bool(_REQUEST_LINE.search(_spaced(line)))


def _request_in_json_log(line: str) -> _JsonEntry | None:
    """`twist --log-format=json` writes each traced message as one object, after a record separator."""
    if '"way"' in line:
        with suppress(ValueError, LookupError, TypeError, RecursionError):
            entry = json.loads(line[line.index("{") :])
            if _REQUEST_LINE.match(re.split("[\r\n]", entry["text"], maxsplit=1)[0]):
                return _JsonEntry(entry["way"] == "Sent to", entry["text"])
    return None


def _spaced(line: str) -> str:
    """Web pages and mail turn spaces into no-break ones."""
    return line.replace("\u00a0", " ")


def _margin(before_start: str, second_line: str) -> re.Pattern[str]:
    """What stands before every line: indentation, mail quoting, or a log's stamp with changing numbers."""
    stamp = re.compile(re.sub(r"\d+", r"\\d+", re.escape(before_start)))
    second_line = _spaced(second_line)
    if (found := stamp.match(second_line)) and _HEADER_LINE.match(second_line, found.end()):
        return stamp
    return re.compile(re.escape(second_line[: len(second_line) - len(second_line.lstrip(" \t>"))]))


def _without(margin: re.Pattern[str], line: str) -> str | None:
    """None for a line that does not have the margin. An empty line may have lost the end of it."""
    if found := margin.match(_spaced(line)):
        return line[found.end() :]
    is_empty = not line.strip(" \t>\u00a0") or any(margin.match(line + end) for end in (" ", "\t", " \t"))
    return "" if is_empty else None


def _body(request: Request, lines: list[tuple[bytes, bytes]], is_intact: bool) -> tuple[bytes, list[str]]:
    """The reading of the lines that has the length which Content-Length gives."""
    length = number(request.get("content-length"))
    if length == 0 or (length is None and "content-type" not in request):
        return b"", []
    is_sdp = request.content_type == "application/sdp"
    if is_sdp:
        while lines and not lines[0][0].strip():
            del lines[0]
        lines = list(takewhile(lambda line: _SDP_LINE.match(line[0][:2].decode("latin-1")), lines))
    as_saved = b"".join(line + end for line, end in lines)
    with_crlf = b"".join(line + b"\r\n" for line, _ in lines)
    # RFC 4566 section 5.3: a session with no name is "s= ", which editors trim.
    trimmed = b"".join(line.rstrip() + b"\r\n" for line, _ in lines).replace(b"\ns=\r", b"\ns= \r")
    readings = [
        (with_crlf, RESTORED.format("CRLF")),
        # Before LF, since a stray space and LF are as long as CRLF.
        (trimmed, RESTORED.format("CRLF with the original spaces")),
        (b"".join(line + b"\n" for line, _ in lines), RESTORED.format("LF")),
        (with_crlf + b"\r\n", RESTORED.format("CRLF")),
    ]
    if is_intact:
        readings.insert(0, (as_saved, ""))
    if is_sdp:  # its end is known, so an exact fit is better than one that cuts white space
        readings.sort(key=lambda reading: len(reading[0]) != length)
    for body, note in readings:
        rest = body[length:] if length is not None else b""
        body = body[:length]
        ends_well = not rest.strip() if is_sdp else body.endswith(b"\n") or rest[:1] in b"\r\n"
        if length in (None, len(body)) and ends_well and not (body.endswith(b"\r") and rest):
            return body, [] if as_saved.startswith(body) else [note]
    if is_intact and length is not None and len(as_saved) >= length and not is_sdp:
        return as_saved[:length], []
    return with_crlf, [
        f"Content-Length is {length}, but the body has {len(with_crlf)} bytes with CRLF line ends. It was "
        "cut or changed, so a signature over the body cannot match."
    ]
