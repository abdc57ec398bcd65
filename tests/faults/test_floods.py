"""The real daemon, under a memory cap and with a call running, is taken past its real limits."""

import resource
import socket
import sys
import time
from contextlib import suppress
from pathlib import Path

import pytest

from harness.programs.daemon import Daemon
from tests.faults.caller import HOST, Caller, is_closed
from tests.faults.support import SIGNER
from twisted_sipua.control import limits
from twisted_sipua.identity.fetching.credential_cache import MAX_FETCHES_PER_SERVER
from twisted_sipua.identity.signatures.signing import sign_passport
from twisted_sipua.phone.dispatch import MAX_WAITING_REQUESTS
from twisted_sipua.phone.settings.tables import SipSettings
from twisted_sipua.sip.stack import MAX_SERVER_TRANSACTION_BYTES
from twisted_sipua.sip.transport.transports import MAX_ACCEPTED_CONNECTIONS
from twisted_sipua.wire.parser import parse_message

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="needs prlimit and /proc")

HEADROOM = 400 * 2**20
PADDING = ";x=" + "x" * 60_000


@pytest.fixture
def caller():
    accounts = [
        {"aor": f"sip:alice@{HOST}", "register": False, "auto_answer": True},
        {"aor": f"sip:ringing@{HOST}", "register": False},
    ]
    config = {
        "account": accounts,
        "media": {"source": "tone:440", "rtp_timeout": 0},
        "identity": {"fetch_allow": [HOST], "timeout": 30},
    }
    # glibc would set 64 MiB of address space aside for each thread.
    with Daemon(config, env={"MALLOC_ARENA_MAX": "1"}, subscribe=False) as phone, Caller(phone) as made:
        cap = int(Path(f"/proc/{phone.pid}/statm").read_text().split()[0]) * resource.getpagesize() + HEADROOM
        resource.prlimit(phone.pid, resource.RLIMIT_AS, (cap, cap))
        answer = made.invite()
        since = made.next_audio()
        yield made
        made.assert_audio_went_on(since)
        assert made.hang_up(answer) == 200
        assert "Traceback" not in phone.log()
        phone.kill()


def need_descriptors(count):
    if resource.getrlimit(resource.RLIMIT_NOFILE)[1] in range(count + 500):
        pytest.skip(f"needs {count} descriptors")
    soft, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
    resource.setrlimit(resource.RLIMIT_NOFILE, (max(soft, count + 500), hard))


def assert_overloaded(response, why):
    assert (response.status, response.get("retry-after")) == (503, "10")
    assert why in response.get("warning")


def test_messages_too_large_or_too_deep(caller):
    for request in (
        caller.request("MESSAGE", body=b"x" * 70_000),
        caller.request("OPTIONS", "X: " + "x" * 70_000),
    ):
        connection = caller.connect()
        connection.sendall(request)
        assert connection.recv(65535).startswith(b"SIP/2.0 513 ") and is_closed(connection)
    nested = b"".join(
        b"--%d\r\nContent-Type: multipart/mixed;boundary=%d\r\n\r\n" % (n, n + 1) for n in range(900)
    )
    multipart = "Content-Type: multipart/mixed;boundary=0"
    for _ in range(20):
        assert caller.ask(caller.request("OPTIONS", *["X: y"] * 9000)).status == 513
        assert caller.invite(multipart, body=nested).status == 413
        assert caller.invite(multipart, body=b"--0\r\n\r\nx\r\n" * 5000).status == 413
        assert caller.invite(body=caller.offer("0", *["m=audio 0 RTP/AVP 0"] * 2500)).status == 488


def test_control_requests_too_large_or_too_deep(caller):
    with caller.phone.connect() as client:
        for line, reason in [
            (b"x" * 20 * limits.MAX_MESSAGE_BYTES, "too_large"),
            (b"[" + b"{}," * limits.MAX_BATCH + b"{}]", "too_large"),
            (b"[" * 500_000, "too_large"),
            (b"[" * 19_000, "parse_error"),
        ]:
            client.send(line)
            assert client.next_reply()["error"]["data"]["reason"] == reason
        assert len(client.request("status")["calls"]) == 1


def test_connections_that_each_hold_half_a_message(caller):
    need_descriptors(MAX_ACCEPTED_CONNECTIONS)
    connections = []
    for _ in range(MAX_ACCEPTED_CONNECTIONS):
        connections.append(caller.connect())
        connections[-1].sendall(b"\r\n\r\n")
        if len(connections) % 100 == 0:  # no more at once than the listener's backlog holds
            assert [connection.recv(2) for connection in connections[-100:]] == [b"\r\n"] * 100
    with suppress(ConnectionResetError):  # it can come before connect returns
        assert is_closed(caller.connect())
    for connection in connections:
        connection.sendall(caller.request("OPTIONS", via=PADDING)[:-10])
    connections[-1].sendall(b"gth: 0\r\n\r\n")
    assert connections[-1].recv(12) == b"SIP/2.0 200 "


def test_a_peer_that_never_reads(caller):
    connection = caller.connect()
    with pytest.raises(ConnectionError):
        for _ in range(2000):
            connection.sendall(caller.request("OPTIONS", via=PADDING))


def test_transactions(caller):
    for _ in range(2 * MAX_SERVER_TRANSACTION_BYTES // len(PADDING)):
        response = caller.ask(caller.request("OPTIONS", via=PADDING))
        if not response.succeeded:
            break
    assert_overloaded(response, "too many transactions")


def test_calls(caller):
    need_descriptors(2 * SipSettings().max_calls)
    for _ in range(SipSettings().max_calls - 1):
        assert caller.invite(user="ringing", least=180).status == 180
    assert_overloaded(caller.invite(), "max_calls")


def test_signed_calls_whose_certificate_server_hangs(caller):
    web = caller.enter_context(socket.create_server((HOST, 0)))

    def call(page, least):
        request = parse_message(caller.request("INVITE", user="ringing", body=caller.offer(), via=PADDING))
        sign_passport(request, SIGNER, f"http://{HOST}:{web.getsockname()[1]}/{page}", now=time.time())
        return caller.ask(request.encode(), least)

    for page in range(MAX_FETCHES_PER_SERVER):
        assert call(page, 100).status == 100
    assert call("one-too-many", 180).status == 180
    assert "being fetched" in str(caller.phone.request("status")["calls"][-1]["caller_id"])
    for _ in range(MAX_WAITING_REQUESTS - MAX_FETCHES_PER_SERVER):
        assert call(0, 100).status == 100
    assert_overloaded(call(0, 100), "await their checks")
    assert caller.invite(user="ringing", least=180).status == 180
