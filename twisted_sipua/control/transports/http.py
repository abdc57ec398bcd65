"""A server for one GET a connection.

twisted.web would store a stranger's request body of any size before asking us, and its WebSocket has
no limit on a message. So this sits directly on h11, the parser that its WebSocket support brings.
"""

from collections.abc import Iterable
from http import HTTPStatus

import h11

from twisted_sipua.control.transports.connection import Connection, Connections

# Browsers send the cookies of everything else that runs on localhost.
MAX_HEAD_BYTES = 2**15

Headers = Iterable[tuple[str, str]]


class HttpConnection(Connection):
    def __init__(self, connections: Connections) -> None:
        super().__init__(connections)
        self.parser = h11.Connection(h11.SERVER, max_incomplete_event_size=MAX_HEAD_BYTES)
        self._is_head = False

    def get(self, path: str, request: h11.Request) -> None:
        raise NotImplementedError

    def feed(self, data: bytes) -> None:
        self.parser.receive_data(data)

    def step(self) -> bool:
        try:
            request = self.parser.next_event()
        except h11.RemoteProtocolError as error:
            self.refuse(error.error_status_hint, "That is not a valid HTTP request.")
            return False
        if not isinstance(request, h11.Request):
            return False
        self._is_head = request.method == b"HEAD"
        if request.method == b"GET" or self._is_head:
            self.get(request.target.partition(b"?")[0].decode("latin-1"), request)
        else:
            self.refuse(405, "Only GET is served here.", [("Allow", "GET, HEAD")])
        return True

    def refuse(self, status: int, sentence: str, headers: Headers = ()) -> None:
        self.respond(status, "text/plain; charset=utf-8", sentence.encode() + b"\n", headers)

    def respond(self, status: int, content_type: str, body: bytes, headers: Headers = ()) -> None:
        fields = [
            ("Content-Type", content_type),
            ("Content-Length", str(len(body))),
            ("X-Content-Type-Options", "nosniff"),
            ("Connection", "close"),
            *headers,
        ]
        head = self.parser.send(
            h11.Response(status_code=status, headers=fields, reason=HTTPStatus(status).phrase)
        )
        self.write(head, b"" if self._is_head else body)
        self.close()
