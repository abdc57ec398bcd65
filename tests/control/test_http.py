"""The WebSocket, the web phone's files and the metrics."""

import ssl
import subprocess

import pytest
from prometheus_client.parser import text_string_to_metric_families

from harness.programs.daemon import ControlClient
from harness.programs.installed import need
from tests.control.support import (
    BINARY,
    CLOSE,
    PING,
    PONG,
    TOKEN,
    OpenPhone,
    WebSocketClient,
    get,
    refusal,
    request_line,
)
from twisted_sipua.control import limits
from twisted_sipua.control.transports import site


@pytest.fixture
def web(alice):
    with WebSocketClient(alice.http_port) as client:
        client.request("auth", token=TOKEN)
        yield client


def test_the_handshake_of_rfc_6455_and_then_the_token(alice):
    with WebSocketClient(alice.http_port) as client:
        assert b"s3pPLMBiTxaQ9kYGzzhZRbK+xOo=" in client.head
        assert refusal(client, "call.dial", to="bob").reason == "unauthorized"
        client.request("auth", token=TOKEN)
        assert client.request("status")["accounts"]


@pytest.mark.parametrize(
    ("headers", "status"),
    [
        ({"Origin": "http://127.0.0.1:{}"}, 101),
        ({"Origin": "http://localhost:{}", "Host": "localhost:{}"}, 101),
        ({"Origin": "http://[::1]:{}", "Host": "[::1]:{}"}, 101),
        ({"Origin": "https://gui.test"}, 101),
        ({"Origin": "https://gui.test", "Host": "gui.test"}, 101),
        ({"Origin": "http://gui.test"}, 403),
        ({"Origin": "http://gui.test", "Host": "gui.test"}, 403),
        ({"Origin": "https://gui.test.other.test"}, 403),
        ({"Origin": "http://127.0.0.1:1"}, 403),
        ({"Origin": "null"}, 403),
        ({"Origin": "http://rebound.test:{}", "Host": "rebound.test:{}"}, 403),
        ({"Sec-WebSocket-Version": "8"}, 400),
    ],
)
def test_only_our_page_and_listed_origins_may_connect(alice, headers, status):
    headers = {name: value.format(alice.http_port) for name, value in headers.items()}
    with WebSocketClient(alice.http_port, **headers) as client:
        assert client.status == status


def test_fragments_with_a_ping_between_them(web):
    line = request_line("status", id="whole")
    web.send(line[:9], final=False)
    web.send(b"there?", PING)
    web.send(line[9:], opcode=0)
    assert web.next_reply() == {"opcode": PONG, "payload": b"there?"}
    assert web.next_reply()["id"] == "whole"


def test_a_message_past_the_limit_is_refused_and_the_socket_goes_on(web):
    web.send(b"x" * (2 * limits.MAX_MESSAGE_BYTES))
    assert web.next_reply()["error"]["data"]["reason"] == "too_large"
    assert web.request("status")["accounts"]


@pytest.mark.parametrize(
    ("opcode", "payload", "code"),
    [(BINARY, b"{}", 1003), (1, b"\xff", 1007), (3, b"", 1002), (CLOSE, b"\3\xe8", 1000)],
)
def test_the_close_frame_gives_the_cause(web, opcode, payload, code):
    web.send(payload, opcode)
    reply = web.next_reply()
    assert (reply["opcode"], int.from_bytes(reply["payload"][:2])) == (CLOSE, code)


def test_events_come_as_frames(web, alice, bob):
    web.request("subscribe")
    call = web.request("call.dial", to=bob.uri("nobody"))
    ended = web.wait_event("call.ended", lambda event: event["call"]["id"] == call["id"])
    assert ended["call"]["end"]["status"] == 404


@pytest.mark.parametrize(
    ("method", "path", "status"),
    [("GET", "/../site.py", 404), ("GET", "/%2e%2e/site.py", 404), ("GET", "/rpc", 400), ("POST", "/", 405)],
)
def test_nothing_else_is_served(alice, method, path, status):
    assert get(alice.http_port, path, method)[0] == status


def test_pages_have_their_type_and_a_strict_policy(bench, tmp_path, monkeypatch):
    (tmp_path / "index.html").write_text("<p>page")
    (tmp_path / "app.js").write_text("script")
    monkeypatch.setattr(site, "WEB_FOLDER", tmp_path)
    page = bench.fetch(b"GET /?a=b HTTP/1.1\r\nHost: localhost\r\n\r\n")
    assert page.endswith(b"\r\n\r\n<p>page")
    for words in (b"text/html", b"default-src 'self'", b"frame-ancestors 'none'", b"nosniff"):
        assert words in page
    assert b"unsafe" not in page
    head = bench.fetch(b"HEAD /app.js HTTP/1.1\r\nHost: localhost\r\n\r\n")
    assert b"text/javascript" in head
    assert head.endswith(b"\r\n\r\n")
    assert bench.fetch(b"GET / HTTP/1.1\r\nHost: rebound.test\r\n\r\n").startswith(b"HTTP/1.1 403")
    assert bench.fetch(b"GET / HTTP/1.1\r\nCookie: " + b"x" * 40_000).startswith(b"HTTP/1.1 431")


def scrape(phone):
    families = text_string_to_metric_families(get(phone.metrics_port, "/metrics")[2].decode())
    return {(s.name, *sorted(s.labels.values())): s.value for family in families for s in family.samples}


def test_metrics_follow_a_call(alice, bob):
    before, bobs_before = scrape(alice), scrape(bob)
    call = alice.call(bob)
    assert scrape(alice)["sipua_calls", "active"] == before["sipua_calls", "active"] + 1
    alice.request("call.hangup", call=call)
    alice.wait_call(call, "ended")
    after = scrape(alice)
    ended = ("sipua_calls_ended_total", "false", "local", "outgoing")
    suspect = ("sipua_caller_ids_total", "suspect")
    assert after[ended] == before[ended] + 1
    assert scrape(bob)[suspect] == bobs_before[suspect] + 1
    assert after["sipua_accounts", "unregistered"] == 1
    assert ("sipua_late_ticks_total",) in after


def test_the_channel_over_tls(tmp_path):
    key, certificate = tmp_path / "key.pem", tmp_path / "cert.pem"
    subject = ["-subj", "/CN=localhost", "-addext", "subjectAltName=IP:127.0.0.1"]
    make = [need("openssl"), "req", "-x509", "-newkey", "rsa:2048", "-nodes", *subject]
    subprocess.run([*make, "-keyout", key, "-out", certificate], check=True, capture_output=True)
    context = ssl.create_default_context(cafile=certificate)
    phone = OpenPhone("carol")
    options = f"interface=127.0.0.1:privateKey={key}:certKey={certificate}"
    phone.config["control"]["listen"][1] = f"ssl:{phone.line_port}:{options}"
    phone.config["control"]["http"] = f"ssl:{phone.http_port}:{options}"
    with phone, ControlClient(phone.line_port) as lines, WebSocketClient(phone.http_port, context) as web:
        lines.inbox.connection = context.wrap_socket(lines.inbox.connection, server_hostname="127.0.0.1")
        for client in (lines, web):
            assert refusal(client, "status").reason == "unauthorized"
            client.request("auth", token=TOKEN)
            client.send(b"x" * (2 * limits.MAX_MESSAGE_BYTES))
            assert client.next_reply()["error"]["data"]["reason"] == "too_large"
            for _ in range(300):
                client.send(request_line("rpc.discover"))
            assert all(client.next_reply()["result"]["openrpc"] for _ in range(300))
        phone.stop()
        assert web.next_reply() == {"opcode": CLOSE, "payload": (1001).to_bytes(2)}
        assert f"https://127.0.0.1:{phone.http_port}/" in phone.log()
        assert "Traceback" not in phone.log()
