"""Cuts a TCP or TLS byte stream into messages (RFC 3261 section 18.3) and keep-alives (RFC 5626)."""

import enum
from collections.abc import Iterator

from twisted_sipua.wire.message import Request, Response
from twisted_sipua.wire.parser import (
    BLANK_LINE,
    MAX_MESSAGE_BYTES,
    BadMessage,
    complete,
    content_length,
    parse_head,
    refusal,
)


class KeepAlive(enum.Enum):
    PING = b"\r\n\r\n"
    PONG = b"\r\n"


class Framer:
    def __init__(self) -> None:
        self._buffer = bytearray()
        self._searched = 0
        self._half_ping = False
        # A message whose head has been read: it, where its body starts, and its whole length.
        self._awaiting_body: tuple[Request | Response, int, int] | None = None

    @property
    def in_mid_message(self) -> bool:
        return bool(self._buffer)

    def feed(self, data: bytes) -> Iterator[Request | Response | KeepAlive | BadMessage]:
        """A bad message of known length is yielded. One that loses us our place in the stream is raised."""
        buffer = self._buffer
        buffer += data
        while buffer:
            if self._awaiting_body is None:
                if buffer[0] in b"\r\n":
                    yield from self._keep_alives()
                    continue
                self._half_ping = False
                self._awaiting_body = self._read_head()
            if self._awaiting_body is None or len(buffer) < self._awaiting_body[2]:
                return
            message, body_start, length = self._awaiting_body
            raw = bytes(buffer[:length])
            del buffer[:length]
            self._awaiting_body, self._searched = None, 0
            try:
                complete(message, raw, body_start)
            except BadMessage as error:
                yield error
            else:
                yield message

    def _keep_alives(self) -> Iterator[KeepAlive]:
        end = 0
        while end < len(self._buffer) and self._buffer[end] in b"\r\n":
            end += 1
        line_ends = self._buffer.count(b"\n", 0, end)
        del self._buffer[:end]
        if line_ends:
            # A ping can arrive in two halves, and its first half looks like a pong.
            is_ping = line_ends + self._half_ping >= 2
            self._half_ping = not is_ping
            yield KeepAlive.PING if is_ping else KeepAlive.PONG

    def expect_pong(self) -> None:
        """We sent a ping: the next line end answers it, and does not complete a ping of the peer's."""
        self._half_ping = False

    def _read_head(self) -> tuple[Request | Response, int, int] | None:
        blank = BLANK_LINE.search(self._buffer, max(self._searched - 2, 0), MAX_MESSAGE_BYTES)
        too_large = f"larger than {MAX_MESSAGE_BYTES} bytes"
        if blank is None:
            self._searched = len(self._buffer)
            if len(self._buffer) > MAX_MESSAGE_BYTES:
                raise refusal(parse_head(bytes(self._buffer[:MAX_MESSAGE_BYTES])), too_large, 513)
            return None
        message = parse_head(bytes(self._buffer[: blank.start()]))
        length = blank.end() + (content_length(message) or 0)
        if length > MAX_MESSAGE_BYTES:
            raise refusal(message, too_large, 513)
        return message, blank.end(), length
