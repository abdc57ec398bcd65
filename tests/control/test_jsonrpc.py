"""Framing and errors, on a real socket."""

import json
import socket

import pytest

from harness.programs.daemon import ControlClient
from tests.control.support import TOKEN, get, refusal, request_line
from twisted_sipua.control import jsonrpc, limits

STATUS = request_line("status")


@pytest.mark.parametrize(
    ("line", "code", "reason", "words"),
    [
        (b"{nope", -32700, "parse_error", "one JSON value a line"),
        (b'"\xff"', -32700, "parse_error", "UTF-8"),
        (b'"\\ud800"', -32700, "parse_error", "JSON"),
        (b"[" * limits.MAX_VALUES, -32700, "parse_error", "JSON"),
        (b"[" + b"[]," * limits.MAX_VALUES + b"1]", -32600, "too_large", "brackets"),
        (b"1e999", -32700, "parse_error", "range"),
        (b"7", -32600, "invalid_request", "object"),
        (b"[]", -32600, "invalid_request", "empty"),
        (b'{"id": 1, "method": "status"}', -32600, "invalid_request", '"jsonrpc": "2.0"'),
        (b'{"jsonrpc": "2.0", "method": 1}', -32600, "invalid_request", "method"),
        (request_line("status", id=[]), -32600, "invalid_request", '"id"'),
        (b"[" + b",".join([STATUS] * (limits.MAX_BATCH + 1)) + b"]", -32600, "too_large", "batch"),
        (b"x" * (3 * limits.MAX_MESSAGE_BYTES), -32600, "too_large", "1048576"),
        (request_line("call.dail"), -32601, "no_such_method", "did you mean call.dial?"),
        (request_line("call.dial"), -32602, "invalid_params", "to: it is required"),
        (request_line("call.dial", to=1), -32602, "invalid_params", "to: it must be text"),
        (request_line("call.hangup", cal="1"), -32602, "invalid_params", "did you mean call?"),
        (request_line("call.stream", call="1", rate=44100), -32602, "invalid_params", "8000, 16000"),
        (request_line("call.audio", call="1", pcm="!"), -32602, "invalid_params", "base64"),
        (request_line("call.transfer", call="1"), -32602, "invalid_params", "either to or to_call"),
        (request_line("account.add", aor="alice"), -32602, "invalid_params", "aor: "),
        (STATUS.replace(b"{}", b"[1]"), -32602, "invalid_params", "by name"),
        (request_line("call.answer", call="none"), -32000, "no_such_call", "none"),
        (request_line("account.register", account="sip:x@y"), -32000, "no_such_account", "sip:x@y"),
    ],
    ids=lambda value: ascii(value)[:20],
)
def test_a_bad_request_gets_one_error_and_the_connection_goes_on(alice, line, code, reason, words):
    with alice.connect() as client:
        client.send(line)
        error = client.next_reply()["error"]
        assert (error["code"], error["data"]["reason"]) == (code, reason)
        assert words in error["message"]
        client.send(request_line("status", id="next"))
        assert client.next_reply()["id"] == "next"


def test_lines_as_shells_and_windows_send_them(alice):
    with alice.connect() as client:
        for byte in b"\xef\xbb\xbf" + STATUS + b"\r\n\r\n":
            client.write(bytes([byte]))
        client.write(request_line("status", id=2))
        client.inbox.connection.shutdown(socket.SHUT_WR)
        assert [client.next_reply()["result"]["accounts"][0]["aor"] for _ in range(2)] == [
            "sip:alice@127.0.0.1"
        ] * 2
        with pytest.raises(ConnectionError):
            client.next_reply()


def test_a_batch_is_answered_as_one_and_notifications_not_at_all(alice):
    notification = b'{"jsonrpc": "2.0", "method": "nothing"}'
    with alice.connect() as client:
        client.send(notification)
        client.send(b"[" + notification + b"]")
        client.send(b"[" + b",".join([STATUS, notification, b"3"]) + b"]")
        first, second = client.next_reply()
    assert (first["id"], "result" in first) == (1, True)
    assert (second["id"], second["error"]["code"]) == (None, -32600)


def test_a_flood_is_answered_in_order(alice):
    with alice.connect() as client:
        client.send(b"\n".join(request_line("status", id=id) for id in range(3000)))
        assert [client.next_reply()["id"] for _ in range(3000)] == list(range(3000))


def test_text_from_a_caller_stays_on_one_line():
    line = jsonrpc.notification("m", {"name": "a\n\x85\u2028b\udcff"}).decode()
    assert len(line.splitlines()) == 1
    assert json.loads(line)["params"]["name"] == "a\n\x85\u2028b?"


@pytest.mark.parametrize("headers", [{"X-A": "b\r\nVia: c"}, {"X-A\n": "b"}, {"Via": "b"}, {"f": "b"}])
def test_headers_cannot_be_forged(alice, bob, headers):
    assert refusal(alice, "call.dial", to=bob.contact, headers=headers).reason == "bad_header"


def test_tcp_needs_the_token(alice):
    with ControlClient(alice.line_port) as client:
        assert refusal(client, "status").code == -32001
        assert refusal(client, "auth", token=TOKEN[:-1]).reason == "unauthorized"
        assert refusal(client, "subscribe").reason == "unauthorized"
        assert client.request("auth", token=TOKEN) == {}
        assert client.request("status")["accounts"]


def test_guessing_ends_the_connection_even_in_a_batch(alice):
    guesses = [request_line("auth", token=token) for token in [*"a" * limits.STRANGER_MESSAGES, TOKEN]]
    with ControlClient(alice.line_port) as client:
        client.send(b"[" + b",".join(guesses) + b"]")
        assert [reply["error"]["code"] for reply in client.next_reply()] == [-32001] * len(guesses)
        with pytest.raises(ConnectionError):
            client.next_reply()


def test_a_browser_cannot_post_requests_to_the_line_port(alice):
    status, _, body = get(alice.line_port, "/", "POST")
    assert status == 400
    assert b"control.http" in body
