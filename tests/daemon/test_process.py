"""The real twistd and twist, in a folder outside the checkout."""

import glob
import os
import re
import signal
import socket
import subprocess
import time
from contextlib import ExitStack, suppress
from pathlib import Path

import pytest

from harness.programs.daemon import TWISTD, ControlClient, Daemon
from harness.programs.installed import missing
from harness.programs.lab import ATLANTA, Lab
from harness.programs.processes import Process, free_port

TWIST = TWISTD.with_name("twist")
FOREGROUND = [TWISTD, "-n", "sipua"]
LOOPBACK = ["--listen", "udp:127.0.0.1:0"]


def direct(user, **more):
    return {"account": [{"aor": f"sip:{user}@127.0.0.1", "register": False, **more}]}


@pytest.fixture(scope="module")
def bob():
    with Daemon(direct("bob", auto_answer=True, srtp="optional")) as phone:
        yield phone


def call_bob(phone, bob):
    """The ids of the call at each end."""
    ours = phone.request("call.dial", to=bob.uri("bob"))["id"]
    phone.wait_event("call.changed", lambda e: (e["call"]["id"], e["call"]["state"]) == (ours, "active"))
    return ours, bob.wait_event("call.incoming")["call"]["id"]


@pytest.mark.parametrize(
    ("command", "stop"),
    [(FOREGROUND, signal.SIGINT), (FOREGROUND, signal.SIGHUP), ([TWIST, "sipua"], signal.SIGTERM)],
    ids=["twistd-int", "twistd-hup", "twist-term"],
)
def test_flags_alone_make_a_call_and_a_signal_ends_it(tmp_path, bob, command, stop):
    flags = [*LOOPBACK, "--account", "sip:alice@127.0.0.1", "--no-register"]
    process = Process(
        ["env", "--default-signal", *command, *flags], tmp_path / "log", {"XDG_RUNTIME_DIR": str(tmp_path)}
    )
    path = tmp_path / "sipua/control.sock"
    try:
        with process.wait_until(lambda: ControlClient(path), "the default socket opens") as client:
            client.request("subscribe")
            _, theirs = call_bob(client, bob)
            process.popen.send_signal(stop)
            assert client.wait_event("call.ended")["call"]["end"]["by"] == "local"
        assert bob.wait_call(theirs, "ended")["end"]["by"] == "remote"
        assert process.popen.wait(10) == -(signal.SIGTERM if stop == signal.SIGHUP else stop)
    finally:
        process.stop()
    assert not path.exists()
    assert "Traceback" not in (tmp_path / "log").read_text()


def test_in_the_background(tmp_path, bob):
    flags = [*LOOPBACK, "--account", "sip:alice@127.0.0.1", "--no-register", "--control", "unix:s"]
    subprocess.run([TWISTD, "sipua", *flags], cwd=tmp_path, check=True, timeout=30)
    with ExitStack() as stack:
        pid = int((tmp_path / "twistd.pid").read_text())
        stack.enter_context(suppress(ProcessLookupError))
        stack.callback(os.kill, pid, signal.SIGTERM)
        with ControlClient(tmp_path / "s") as client:
            client.request("subscribe")
            ours, theirs = call_bob(client, bob)
            client.request("call.record", call=ours, file="a.wav")  # Threads work after the fork.
    assert bob.wait_call(theirs, "ended")["end"]["by"] == "remote"
    assert (tmp_path / "a.wav").exists()


@pytest.mark.parametrize(
    ("command", "settings", "words"),
    [
        (FOREGROUND, "sip.max_call = 1", "did you mean max_calls?"),
        (FOREGROUND, "sip.ca_file = 'absent.pem'", "absent.pem"),
        (FOREGROUND, "sip.cert_file = 'absent.pem'", "sip.cert_file: "),
        (FOREGROUND, "identity.shaken_ca_file = 'absent.pem'", "identity.shaken_ca_file: "),
        (FOREGROUND, "media.source = 'file:absent.wav'", "absent.wav"),
        (FOREGROUND, "metrics.listen = 'tcp:PORT:interface=127.0.0.1'", "metrics.listen: "),
        ([*FOREGROUND, "--listen", "tcp:127.0.0.1:PORT"], "", "PORT"),
        ([TWISTD, "sipua", "--listen", "tcp:127.0.0.1:PORT"], "", "PORT"),
        (
            [TWIST, "sipua"],
            "control.http = 'tcp:PORT:interface=127.0.0.1'",
            "PORT:interface=127.0.0.1: it is in use",
        ),
    ],
)
def test_a_failed_start_is_one_line_and_leaves_nothing(tmp_path, command, settings, words):
    with socket.create_server(("127.0.0.1", free_port())) as busy:
        port = str(busy.getsockname()[1])
        (tmp_path / "phone.toml").write_text(settings.replace("PORT", port))
        flags = [*LOOPBACK, "--config", "phone.toml", "--control", "unix:s"]
        result = subprocess.run(
            [str(word).replace("PORT", port) for word in [*command, *flags]],
            cwd=tmp_path,
            env=os.environ | {"XDG_RUNTIME_DIR": str(tmp_path)},
            capture_output=True,
            text=True,
            timeout=30,
        )
    assert result.returncode == 1
    (line,) = (result.stdout + result.stderr).splitlines()
    assert words.replace("PORT", port) in line
    assert {path.name for path in tmp_path.iterdir()} <= {"phone.toml", "sipua"}


def test_sigterm_unregisters_and_the_trace_holds_no_secret(bob):
    with Lab([ATLANTA]) as lab:
        config = lab.config(lab.account("alice"), *direct("carol", srtp="required")["account"])
        with Daemon(config, args=["--trace"]) as phone:
            phone.wait_account(f"sip:alice@{ATLANTA}")
            call = phone.request("call.dial", to=bob.uri("bob"), account="sip:carol@127.0.0.1")
            bob.wait_event("call.incoming")
            assert phone.wait_call(call, "active")["encrypted"]
            assert phone.stop() == -signal.SIGTERM
            log = phone.log()
        # The registrar's own word that the binding has gone.
        with Daemon(lab.config(lab.account("dave"))) as caller:
            caller.wait_account()
            call = caller.request("call.dial", to="alice")
            assert caller.wait_call(call, "ended")["end"]["status"] in (404, 480)
    assert "BYE sip:" in log
    assert set(re.findall(r'response="(.)', log)) == set(re.findall(r"inline:(.)", log)) == {"*"}
    assert "secret" not in log


def test_sigterm_does_not_wait_for_peers_that_have_gone():
    with (
        Lab([ATLANTA]) as lab,
        Daemon(lab.config(lab.account("alice"), *direct("carol")["account"])) as phone,
        Daemon(direct("bob", auto_answer=True)) as bob,
    ):
        phone.wait_account()
        call = phone.request("call.dial", to=bob.uri("bob"), account="sip:carol@127.0.0.1")
        phone.wait_call(call, "active")
        lab.stop()
        os.kill(bob.pid, signal.SIGSTOP)
        try:
            assert phone.stop(grace=15) == -signal.SIGTERM  # An unanswered request would take 32 s.
        finally:
            bob.kill()
        assert len(phone.events("call.ended")) == 1


def test_a_restart_after_kill_9_takes_over_the_socket():
    with Daemon(direct("alice")) as phone:
        before = phone.request("status")
        phone.kill()
        assert phone.socket_path.is_socket()
        phone.start()
        assert phone.request("status")["instance"] != before["instance"]


def test_the_descriptor_limit_is_raised():
    with Daemon(prefix=["sh", "-c", 'ulimit -Sn 64 && ulimit -Hn 1000 && exec "$@"', "sh"]) as phone:
        assert re.search(r"Max open files +1000 +1000", Path(f"/proc/{phone.pid}/limits").read_text())


def test_a_step_of_the_wall_clock_neither_fires_nor_stalls_timers(tmp_path, bob):
    libraries = glob.glob("/usr/lib/*/faketime/libfaketimeMT.so.1") or missing("libfaketime is not installed")
    offset = tmp_path / "offset"
    offset.write_text("+0")
    env = {
        "LD_PRELOAD": libraries[0],
        "FAKETIME_TIMESTAMP_FILE": str(offset),
        "FAKETIME_NO_CACHE": "1",
        "FAKETIME_DONT_FAKE_MONOTONIC": "1",
    }
    with Daemon(direct("alice"), env=env) as phone:
        ours, theirs = call_bob(phone, bob)
        for step in (86400, -86400):
            (tmp_path / "next").write_text(f"{step:+}")
            (tmp_path / "next").replace(offset)
            # Key presses are sent and heard by the media clock.
            phone.request("call.dtmf", call=ours, digits="1")
            bob.wait_event("call.dtmf")
            bob.request("call.dtmf", call=theirs, digits="2")
            assert phone.wait_event("call.dtmf")["time"] - time.time() == pytest.approx(step, abs=60)
        phone.request("call.hangup", call=ours)
        assert phone.wait_call(ours, "ended")["end"]["by"] == "local"
