"""What a network client sends to a phone that has a call: lines, WebSocket messages or raw HTTP.

The client has the token. It can name no file, and the sound card is absent, so nothing leaves memory.
"""

import json
from types import SimpleNamespace

from twisted.internet.address import IPv4Address
from wsproto.frame_protocol import FrameProtocol

from tests.control.bench import Wire
from tests.control.support import request_line
from tests.fuzz.checks import judged_rig
from tests.fuzz.targets import sip
from twisted_sipua.control.access import Files
from twisted_sipua.control.notifications.events import EventPublisher
from twisted_sipua.control.request_handler import Shared
from twisted_sipua.control.transports.connection import Connections
from twisted_sipua.control.transports.lines import LineConnection
from twisted_sipua.control.transports.site import Site
from twisted_sipua.control.transports.websocket import WebConnection
from twisted_sipua.media.frames import MediaError

UPGRADE = (
    b"GET /rpc HTTP/1.1\r\nHost: localhost\r\nOrigin: http://localhost\r\nUpgrade: websocket\r\n"
    b"Connection: Upgrade\r\nSec-WebSocket-Version: 13\r\nSec-WebSocket-Key: AAAAAAAAAAAAAAAAAAAAAA==\r\n\r\n"
)
AUTH = request_line("auth", token="token")
_ACCOUNT = {
    "aor": "sip:carol@example.com",
    "password": "p",
    "display_name": "C",
    "auth_user": "c",
    "expires": 60,
}
_ROUTING = {
    "proxy": "sip:192.0.2.1;transport=tcp",
    "registrar": "sip:example.com",
    "trusted_hops": ["10.0.0.0/8"],
}
_TIMES = {"keepalive": 0.5, "ring_timeout": 1.5, "session_expires": 90, "max_calls": 2, "srtp": "optional"}
_REQUESTS = [
    [("subscribe", {"since": 0}), ("call.dial", {"to": "sip:bob@example.com", "headers": {"X-A": "b"}})],
    [
        ("account.add", _ACCOUNT | _ROUTING | _TIMES),
        ("call.dial", {"to": "+1 202", "account": _ACCOUNT["aor"]}),
    ],
    [("account.unregister", {}), ("account.register", {}), ("status", {}), ("account.remove", {})],
    [(f"call.{verb}", {"call": "$CALL"}) for verb in ("answer", "hold", "resume", "stats")],
    [("call.dtmf", {"call": "$CALL", "digits": "1,#"}), ("call.hangup", {"call": "$CALL", "status": 486})],
    [
        ("call.play", {"call": "$CALL", "source": "tone:440"}),
        ("call.record", {"call": "$CALL", "file": None}),
    ],
    [("call.stream", {"call": "$CALL", "rate": 16000}), ("call.audio", {"call": "$CALL", "pcm": "AAAAAAAA"})],
    [("call.transfer", {"call": "$CALL", "to": "tel:+1202"}), ("call.merge", {"calls": ["$CALL", "$CALL"]})],
    [("message.send", {"to": "bob", "text": "hi"}), ("call.mute", {"call": "$CALL", "muted": True})],
    [(f"watch.{verb}", {"uri": "sip:bob@example.com", "kind": "dialog"}) for verb in ("add", "remove")],
]
_LINES = [[request_line(method, **params) for method, params in requests] for requests in _REQUESTS]


def _frame(payload):
    return bytes(FrameProtocol(client=True, extensions=[]).send_data(payload.decode(errors="replace")))


SEEDS = [
    *(b"lines\n" + b"\n".join(lines) for lines in _LINES),
    b"lines\n[" + b",".join(_LINES[3]) + b"]",
    b"messages\n" + b"\n".join(_LINES[0]),
    b"http\n" + UPGRADE + b"\x01\x81\0\0\0\0[\x89\x80\0\0\0\0\x80\x81\0\0\0\0]\x88\x82\0\0\0\0\x03\xe8",
    b"http\nHEAD /?a=b HTTP/1.1\r\nHost: [::1]:80\r\n\r\n",
]
WORDS = [
    *b"null true [] {} 1e-320 1e308 echo silence Via Contact Route".split(),
    *rb"\ud800 \u0000 \r\n \u0085 \u2028".split(),
    *sip.WORDS,
]


class _NoCard:
    def __getattr__(self, name):
        raise MediaError("no_device", "There is no sound card.")

    async def close(self):
        pass


def run(data):
    kind, _, rest = data.partition(b"\n")
    with judged_rig() as rig:
        handset = rig.registered(media={"ports": "20000-20019"})
        handset.core.sound.card = _NoCard()
        call, _ = rig.incoming(handset)
        rest = rest.replace(b"$CALL", call.id.encode())
        shared = Shared(
            handset.phone, EventPublisher(handset.phone), Files(None), SimpleNamespace(matches="token".__eq__)
        )
        connections = Connections(handset.core.reactor)
        if kind == b"messages":
            kind, rest = b"http", UPGRADE + b"".join(map(_frame, [AUTH, *rest.split(b"\n")]))
        if kind == b"http":
            connection = WebConnection(connections, shared, Site(()))
        else:
            connection, rest = (
                LineConnection(connections, shared, trust_unix=False),
                b"%s\n%s\n" % (AUTH, rest),
            )
        wire = Wire(connection, IPv4Address("TCP", "127.0.0.1", 1))
        connection.dataReceived(rest)
        rig.advance(0.07)
        said = wire.value()
        connection.connectionLost()
    return said if kind == b"http" else [json.loads(line) for line in said.splitlines()]
