"""The real daemon runs out of descriptors or RTP ports, says so, and goes on once it has some again."""

import os
import resource
import socket
import sys
import time
from collections import Counter
from contextlib import contextmanager, suppress
from pathlib import Path

import pytest

from harness.programs.daemon import Daemon
from harness.programs.processes import free_port
from harness.signed_requests import ok
from tests.faults.caller import HOST, WAIT_SECONDS, Caller, is_closed
from tests.faults.support import CA, SIGNER
from twisted_sipua.identity.signatures.signing import sign_passport
from twisted_sipua.wire.parser import parse_message

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="needs prlimit and /proc")


@contextmanager
def calling(*, media=(), env=None):
    """The phone listens on every address, as by default: it then needs a socket to learn its own."""
    account = {"aor": f"sip:alice@{HOST}", "register": False, "auto_answer": True}
    media = {"source": "tone:440", "rtp_timeout": 0, **dict(media)}
    phone = Daemon({"account": [account], "media": media, "identity": {"fetch_allow": [HOST]}}, env=env)
    phone.config["sip"]["listen"] = [f"udp:0.0.0.0:{phone.port}", f"tcp:{phone.address}"]
    with phone, Caller(phone) as caller:
        yield caller
        assert phone.request("status")["calls"] == []
        seen = {e["call"]["id"] for name in ("call.incoming", "call.changed") for e in phone.events(name)}
        assert Counter(event["call"]["id"] for event in phone.events("call.ended")) == Counter(seen)
        assert "Traceback" not in phone.log()


@contextmanager
def no_descriptors(phone):
    before = resource.prlimit(phone.pid, resource.RLIMIT_NOFILE)
    taken = set(map(int, os.listdir(f"/proc/{phone.pid}/fd")))
    first_free = min(set(range(len(taken) + 1)) - taken)
    resource.prlimit(phone.pid, resource.RLIMIT_NOFILE, (first_free, before[1]))
    yield
    resource.prlimit(phone.pid, resource.RLIMIT_NOFILE, before)


def cpu_seconds(phone):
    fields = Path(f"/proc/{phone.pid}/stat").read_text().rpartition(")")[2].split()
    return (int(fields[11]) + int(fields[12])) / os.sysconf("SC_CLK_TCK")


def assert_calls_are_refused(caller, why):
    refused = caller.invite()
    assert (refused.status, refused.get("retry-after")) == (503, "10") and why in refused.get("warning")
    call = caller.phone.request("call.dial", to=f"sip:bob@{HOST}:{caller.sip.getsockname()[1]}")
    end = caller.phone.wait_call(call, "ended")["end"]
    assert end["status"] == 503 and why in end["reason"]


def test_descriptors_used_up():
    with calling() as caller:
        phone, answer = caller.phone, caller.invite()
        since = caller.next_audio()
        with no_descriptors(phone):
            with suppress(ConnectionResetError):
                assert is_closed(caller.connect())
            with phone.connect() as client:
                client.inbox.connection.settimeout(WAIT_SECONDS)
                assert is_closed(client.inbox.connection)
            cpu, lines = cpu_seconds(phone), phone.log().count("\n")
            time.sleep(1.2)
            assert cpu_seconds(phone) - cpu < 0.5 and phone.log().count("\n") - lines < 10, "it spins"
            assert_calls_are_refused(caller, "Too many open files")
            assert caller.invite(after=answer, cseq=2).status == 200
            with Caller(phone, "127.0.0.2") as stranger:
                assert stranger.invite().status == 503
            # A codec's library is loaded when it is first needed.
            opus = caller.offer("111", "a=rtpmap:111 opus/48000/2")
            assert caller.invite(after=answer, cseq=3, body=opus).status == 503
            caller.assert_audio_went_on(since)
        assert caller.invite(after=answer, cseq=4, body=opus).status == 200
        assert caller.hang_up(answer) == caller.hang_up(caller.invite()) == 200
        connection = caller.connect()
        connection.sendall(caller.request("OPTIONS"))
        assert connection.recv(12) == b"SIP/2.0 200 "
        with phone.connect() as client:
            assert client.request("status")["accounts"]


@pytest.mark.parametrize("loaded", ["nothing", "the checker"])
def test_signatures_verify_though_the_first_came_without_descriptors(tmp_path, loaded):
    roots = {"SSL_CERT_FILE": str(CA.write_root(tmp_path / "ca.pem")), "SSL_CERT_DIR": str(tmp_path)}
    with calling(env=roots) as caller, socket.create_server((HOST, 0)) as web:
        web.settimeout(WAIT_SECONDS)

        def signed(page):
            request = parse_message(caller.request("MESSAGE", "Content-Type: text/plain", body=b"hi"))
            sign_passport(request, SIGNER, f"http://{HOST}:{web.getsockname()[1]}/{page}", now=time.time())
            return request.encode()

        def trust():
            return caller.phone.wait_event("message.received")["caller_id"]["trust"]

        if loaded == "the checker":
            caller.ask(caller.request("MESSAGE", "Identity: a.b.c"))
            assert trust() == "suspect"
        with no_descriptors(caller.phone):
            assert (caller.ask(signed("first")).status, trust()) == (200, "suspect")
        # Loading may outlast one check's time on a busy machine, so the first after the fault proves nothing.
        caller.ask(caller.request("MESSAGE", "Identity: a.b.c"))
        assert trust() == "suspect"
        caller.send(signed("second"))
        with web.accept()[0] as visit:
            visit.recv(4096)
            visit.sendall(ok(SIGNER.pem))
        assert trust() == "verified"


def test_rtp_ports_used_up():
    port = free_port(count=2)
    with calling(media={"ports": f"{port}-{port + 1}"}) as caller:
        answer = caller.invite()
        since = caller.next_audio()
        assert_calls_are_refused(caller, "No pair of media ports is free")
        caller.assert_audio_went_on(since)
        assert caller.hang_up(answer) == caller.hang_up(caller.invite()) == 200
