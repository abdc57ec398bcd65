"""Clients and phones for the control channel's tests. The clients share no code with the phone."""

import http.client
import json
import struct

import pytest

from harness.programs.daemon import ControlClient, Daemon, RpcError
from harness.programs.processes import free_port

TOKEN = "0123456789abcdef0123456789abcdef"
TEXT, BINARY, CLOSE, PING, PONG = 1, 2, 8, 9, 10


class OpenPhone(Daemon):
    """Listens in every way, and has one account for direct calls."""

    def __init__(self, user, *, media=None, **account):
        self.line_port = free_port(count=3)
        self.http_port, self.metrics_port = self.line_port + 1, self.line_port + 2
        super().__init__(
            {
                "account": [{"aor": f"sip:{user}@127.0.0.1", "register": False, **account}],
                "media": media or {},
                "metrics": {"listen": f"tcp:{self.metrics_port}:interface=127.0.0.1"},
                "control": {
                    "http": f"tcp:{self.http_port}:interface=127.0.0.1",
                    "origins": ["https://gui.test"],
                    "token_file": "token",
                    "files": "files",
                },
            }
        )
        self.config["control"]["listen"].append(f"tcp:{self.line_port}:interface=127.0.0.1")
        self.contact = self.uri(user)
        (self.folder / "files").mkdir()
        (self.folder / "token").touch(0o600)
        (self.folder / "token").write_text(TOKEN)

    def call(self, other):
        call = self.request("call.dial", to=other.contact)
        return self.wait_call(call, "active")["id"]


def refusal(client, method, **params):
    with pytest.raises(RpcError) as caught:
        client.request(method, **params)
    return caught.value


def request_line(method, id=1, **params):
    return json.dumps({"jsonrpc": "2.0", "id": id, "method": method, "params": params}).encode()


def get(port, path, method="GET", **headers):
    connection = http.client.HTTPConnection("127.0.0.1", port, timeout=15)
    try:
        connection.request(method, path, headers=headers)
        response = connection.getresponse()
        return response.status, response.headers, response.read()
    finally:
        connection.close()


class WebSocketClient(ControlClient):
    """RFC 6455. A control frame is read as {"opcode", "payload"}."""

    def __init__(self, port, tls=None, **headers):
        super().__init__(port)
        if tls:
            self.inbox.connection = tls.wrap_socket(self.inbox.connection, server_hostname="127.0.0.1")
        fields = {
            "Host": f"127.0.0.1:{port}",
            "Upgrade": "websocket",
            "Connection": "keep-alive, Upgrade",
            "Sec-WebSocket-Version": "13",
            "Sec-WebSocket-Key": "dGhlIHNhbXBsZSBub25jZQ==",  # The example of section 1.3.
        } | headers
        lines = ["GET /rpc HTTP/1.1", *(f"{name}: {value}" for name, value in fields.items()), "", ""]
        self.write("\r\n".join(lines).encode())
        self.head = b""
        while not self.head.endswith(b"\r\n\r\n") and (byte := self.inbox.connection.recv(1)):
            self.head += byte
        self.status = int(self.head.split()[1])

    def send(self, message, opcode=TEXT, final=True):
        size = len(message)
        if size < 126:
            length = bytes([128 | size])
        else:
            length = struct.pack("!BH", 254, size) if size < 2**16 else struct.pack("!BQ", 255, size)
        masked = message.translate(bytes(byte ^ 0x55 for byte in range(256)))
        self.write(bytes([128 * final | opcode]) + length + b"\x55" * 4 + masked)

    @staticmethod
    def cut(buffer):
        if len(buffer) < 2:
            return None
        start = {126: 4, 127: 10}.get(buffer[1], 2)
        end = start + (int.from_bytes(buffer[2:start]) if start > 2 else buffer[1])
        if len(buffer) < end:
            return None
        opcode, payload = buffer[0] & 15, bytes(buffer[start:end])
        del buffer[:end]
        return json.loads(payload) if opcode == TEXT else {"opcode": opcode, "payload": payload}
