"""Undoes what a screen such as sngrep's does to a request: a panel beside a diagram, and wrapped lines."""

import re
from collections.abc import Callable
from itertools import takewhile

_OPENING = re.compile(r"(^[ \t>]*|│)[A-Z]{3,20} [A-Za-z]{3,10}:\S")
_SNGREP_PACKET = re.compile(r"[ \t>]*(\d{4}/\d\d/\d\d [\d:.]+ \S+ ->.*)")
_ANY_HEADER = re.compile(r"[A-Za-z][\w.!%*+`'~-]*[ \t]*:|[ \t]|```")
_TIDY_HEADER = re.compile(r"[A-Za-z][\w-]*:( |$)")
_NARROWEST = 30


def rows_of(lines: list[str]) -> list[str]:
    """The request's own part of each line, if the first starts one at the edge of the screen or a panel."""
    if not (opening := _OPENING.search(lines[0][:2000])):
        return []
    edge, column = opening[1], opening.end(1)
    if edge == "│":
        lines = list(takewhile(lambda line: line[column - 1 : column] == edge, lines))
    else:
        lines = list(takewhile(lambda line: line.startswith(edge) or not line.strip(" \t>"), lines))
    return [line[column:].rstrip() for line in lines]


def off_the_screen(line_before: str, lines: list[str]) -> str | None:
    """The request that starts `lines`, or None if nothing shows that a screen has changed it."""
    if not (rows := rows_of(lines)):
        return None
    in_panel = "│" in lines[0].partition(rows[0])[0]
    top = _SNGREP_PACKET.match(line_before)
    is_sngrep = in_panel or top is not None
    rows = list(takewhile(lambda row: not _SNGREP_PACKET.match(row), rows))
    head = list(takewhile(bool, rows))
    body = rows[len(head) + 1 :]
    is_sdp = body[:1] == ["v=0"]
    if is_sdp:
        body = list(takewhile(bool, body))
    # sngrep cuts its own line at the edge of the screen, so no screen is narrower than that line.
    width = max(map(len, [*head, *body, top[1].rstrip() if top else ""] if is_sngrep else head), default=0)
    if width < _NARROWEST or not (
        is_sngrep or _joined(head, width, lambda _, row: _ANY_HEADER.match(row)) != head
    ):
        return None
    whole_head, whole_body = _joined(head, width, lambda _, row: _TIDY_HEADER.match(row)), body
    if is_sdp:
        whole_body = _joined(body, width, _starts_an_sdp_line)
    elif whole_head != head:  # or the longest line of any text would pass for a full row
        whole_body = _joined(body, width, lambda _, row: False)
    if not in_panel and (whole_head, whole_body) == (head, body):
        return None
    return "\n".join([*whole_head, "", *whole_body, ""])


def _starts_an_sdp_line(line_before: str, row: str) -> object:
    """RFC 4566 section 5: attributes come last in their section."""
    return re.match("[am]=" if line_before.startswith("a=") else "[a-z]=", row)


def _joined(rows: list[str], width: int, starts_a_line: Callable[[str, str], object]) -> list[str]:
    """A full row goes on in the next. So does one that is a character short, which was a space."""
    lines: list[str] = []
    for before, row in zip(["", *rows], rows, strict=False):
        if row and width - 1 <= len(before) <= width and not starts_a_line(lines[-1], row):
            lines[-1] += " " * (width - len(before)) + row
        else:
            lines.append(row)
    return lines
