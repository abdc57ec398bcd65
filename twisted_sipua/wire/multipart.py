"""MIME multipart bodies (RFC 2046 section 5.1, RFC 5621)."""

import re

from twisted_sipua.wire.grammar import ParseError, split_value, to_bytes, unquote
from twisted_sipua.wire.message import Message
from twisted_sipua.wire.parser import BLANK_LINE, parse_fields

MAX_DEPTH = 4
MAX_PARTS = 32

# One pattern for all boundaries: compiling one for each would let a nested body cost a fifth of a second.
_DASHED_LINE = re.compile(rb"^--(.*)\n?", re.MULTILINE)


def split_parts(message: Message) -> list[Message]:
    """The parts of a multipart message. Each `raw` holds the exact bytes that a signature would cover."""
    boundary = unquote(split_value(message.get("content-type") or "")[1].get("boundary") or "")
    if not 0 < len(boundary) <= 200:
        raise ParseError("the multipart body has no usable boundary")
    between = to_bytes(boundary).rstrip()
    closing = between + b"--"
    parts: list[Message] = []
    start = None
    for match in _DASHED_LINE.finditer(message.body):
        line = match[1].rstrip(b" \t\r\0")
        if line not in (between, closing):
            continue
        if start is not None:
            # The line end before a delimiter belongs to the delimiter.
            parts.append(_part(message.body[start : match.start()].removesuffix(b"\n").removesuffix(b"\r")))
        if line == closing:
            return parts
        if len(parts) >= MAX_PARTS:
            raise ParseError(f"more than {MAX_PARTS} body parts", 413)
        start = match.end()
    if start is not None:
        parts.append(_part(message.body[start:]))
    return parts


def _part(raw: bytes) -> Message:
    blank = BLANK_LINE.search(b"\n" + raw)
    head_end, body_start = (max(blank.start() - 1, 0), blank.end() - 1) if blank else (len(raw), len(raw))
    part = parse_fields(raw[:head_end])
    part.raw, part.body = raw, raw[body_start:]
    return part


def find_part(message: Message, *content_types: str, depth: int = 0) -> Message | None:
    """The message itself or its first part, at any depth, that has one of these types."""
    if not message.body:
        return None
    content_type = message.content_type
    if content_type in content_types:
        return message
    if not content_type.startswith("multipart/"):
        return None
    if depth >= MAX_DEPTH:
        raise ParseError(f"multipart bodies nested more than {MAX_DEPTH} deep", 413)
    for part in split_parts(message):
        found = find_part(part, *content_types, depth=depth + 1)
        if found is not None:
            return found
    return None
