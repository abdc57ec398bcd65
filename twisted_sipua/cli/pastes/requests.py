"""Finds SIP requests in text as people paste it, and undoes what the pasting did to them."""

import json
import re
from collections.abc import Callable
from contextlib import suppress
from itertools import takewhile
from typing import NamedTuple

from twisted_sipua.cli.pastes.packet_dumps import NOTE, dumped_requests
from twisted_sipua.cli.pastes.screen import off_the_screen, rows_of
from twisted_sipua.sip.trace import has_masked_keys
from twisted_sipua.textfile import encoding_of
from twisted_sipua.wire.grammar import ParseError, number, to_bytes
from twisted_sipua.wire.message import Request
from twisted_sipua.wire.parser import MAX_HEADER_LINES, MAX_MESSAGE_BYTES, complete, parse_head

_LINE = re.compile(r"([^\r\n]*)(\r*\n|\r|\Z)")
_LONGEST_START_LINE = 2000
_REQUEST_LINE = re.compile(r"(?<![A-Z])[A-Z]{3,20} +[A-Za-z]{3,10}:\S+ +SIP/2\.0\s*$")
_TCPDUMP_SUMMARY = re.compile(r"\d: SIP: |, length \d+: ")
_CSEQ = re.compile(r"cseq *: *\d+ +([A-Z]+)", re.IGNORECASE)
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


class _Entry(NamedTuple):
    """A request that is not written line by line."""

    text: Callable[[], str]
    was_sent: bool = False
    notes: tuple[str, ...] = ()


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
        spaced = [_spaced(line) for line, _ in self._lines]
        self._entries = {
            position: _Entry(text, notes=(NOTE.format(program),))
            for position, program, text in dumped_requests(spaced)
        }
        starts = []
        for position, line in enumerate(spaced, 1):
            if _starts_a_request(line) or _starts_a_wrapped_request(spaced[position - 1 : position + 1]):
                starts.append(position)
            elif entry := _request_in_json_log(self._lines[position - 1][0]):
                self._entries[position] = entry
        self.starts = sorted({*starts, *self._entries})

    def was_sent(self, start: int) -> bool:
        """By what our own trace, or Asterisk's, says of a message."""
        if entry := self._entries.get(start):
            return entry.was_sent
        return any(words in self._line_before(start) for words in ("] Sent to ", "Transmitting "))

    def request_at(self, start: int) -> Found:
        """Raises ParseError."""
        if entry := self._entries.get(start):
            return _request_in(entry.text(), start, entry.notes)
        lines = [line for line, _ in self._lines[start - 1 : start + MAX_HEADER_LINES * 4]]
        # A program that logs a message's own bytes ends its line before them in another way.
        is_verbatim = start > 1 and [end for _, end in self._lines[start - 2 : start]] == ["\n", "\r\n"]
        if not is_verbatim and (text := off_the_screen(self._line_before(start), lines)):
            return _request_in(text, start)
        return self._written_at(start)

    def _line_before(self, start: int) -> str:
        return self._lines[start - 2][0] if start > 1 else ""

    def _written_at(self, start: int) -> Found:
        first = _spaced(self._lines[start - 1][0])
        opening = _REQUEST_LINE.search(first)
        if opening is None:
            raise ParseError("its first line is broken")
        following = self._lines[start : start + MAX_HEADER_LINES * 4]
        margin = _margin(first[: opening.start()], following[0][0] if following else "")
        head = [opening[0]]
        for line, _ in following:
            # A line with no margin is the log's next entry, after a message with no blank line at its end.
            if (bare := _without(margin, line)) is None or not bare.strip() or bare.startswith("```"):
                break
            head.append(_spaced(bare))
        head[0] = _without_packet_headers(head)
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


def _request_in(text: str, line: int, notes: tuple[str, ...] = ()) -> Found:
    found = Paste(text.encode(errors="replace") + b"\n")._written_at(1)
    return Found(line, found.request, [*notes, *found.notes])


def _starts_a_request(line: str) -> bool:
    if "SIP/2.0" not in line or len(line) >= _LONGEST_START_LINE:
        return False
    return bool(_REQUEST_LINE.search(line)) and not _TCPDUMP_SUMMARY.search(line)


def _starts_a_wrapped_request(two_lines: list[str]) -> bool:
    if not two_lines[-1].rstrip().endswith("0") or len(rows := rows_of(two_lines)) < 2:
        return False
    return any(_starts_a_request(gap.join(rows)) for gap in ("", " "))


def _without_packet_headers(head: list[str]) -> str:
    """tcpdump -A prints a packet's own headers right before the method, and they can end in capitals."""
    method, _, rest = head[0].partition(" ")
    cseq = next(filter(None, map(_CSEQ.match, head)), None)
    return f"{cseq[1]} {rest}" if cseq and method.endswith(cseq[1]) else head[0]


def _request_in_json_log(line: str) -> _Entry | None:
    """`twist --log-format=json` writes each traced message as one object, after a record separator."""
    if '"way"' in line:
        with suppress(ValueError, LookupError, TypeError, RecursionError):
            entry = json.loads(line[line.index("{") :])
            if _REQUEST_LINE.match(re.split("[\r\n]", entry["text"], maxsplit=1)[0]):
                return _Entry(lambda: entry["text"], was_sent=entry["way"] == "Sent to")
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
