"""Ctrl-C as a terminal sends it, to the whole process group, at chosen moments."""

import os
import signal
import socket

import pytest

from harness.programs.daemon import TWISTD, Daemon
from harness.programs.processes import Process

SIPUA, TWIST = TWISTD.with_name("sipua"), TWISTD.with_name("twist")
LOOPBACK = ["--listen", "udp:127.0.0.1:0"]
# Python runs this as it starts. The signal comes at the first call of a function, or run of a module.
INTERRUPT = """
import os, signal, sys

file, name = os.environ["INTERRUPT_AT"].split(":")

def watch(frame, event, _):
    if event == "call" and frame.f_code.co_name == name and frame.f_code.co_filename.endswith(file):
        sys.setprofile(None)
        os.killpg(0, signal.SIGINT)

sys.setprofile(watch)
"""


def interrupted(folder, command, moment):
    (folder / "sitecustomize.py").write_text(INTERRUPT)
    variables = {
        "PYTHONPATH": os.pathsep.join(filter(None, [str(folder), os.environ.get("PYTHONPATH")])),
        "INTERRUPT_AT": moment,
        "XDG_RUNTIME_DIR": str(folder),
        "TMPDIR": str(folder),
    }
    process = Process(["env", "--default-signal", *command], folder / "terminal", variables)
    try:
        status = process.popen.wait(60)
    finally:
        process.stop()
    text = process.log_file.read_text()
    assert "Traceback" not in text and "KeyboardInterrupt" not in text, text
    assert not [*folder.glob("*.pid"), *folder.glob("sipua/*.sock"), *folder.glob("sipua-sandbox-*")]
    return status


@pytest.mark.parametrize(
    ("command", "moment"),
    [
        ([TWISTD, "-n"], "twisted_sipua/daemon/options.py:<module>"),
        ([TWIST], "twisted_sipua/daemon/options.py:postOptions"),
        ([TWISTD, "-n"], "twisted_sipua/daemon/service.py:bind"),
        ([TWIST], "twisted_sipua/daemon/service.py:announce"),
        ([TWISTD, "-n"], "twisted/internet/base.py:mainLoop"),
    ],
    ids=lambda value: value.rpartition("/")[2] if isinstance(value, str) else value[0].name,
)
def test_while_the_daemon_starts(tmp_path, command, moment):
    assert interrupted(tmp_path, [*command, "sipua", "--sandbox"], moment) == -signal.SIGINT


@pytest.mark.parametrize(
    ("words", "moment"),
    [
        (["ctl"], "cli/arguments.py:<module>"),
        (["events"], "twisted/internet/base.py:startRunning"),
        (["trace"], "cli/remote.py:reach"),
        (["verify", "-"], "cli/commands/verify.py:run"),
        (["answer", *LOOPBACK], "phone/phone.py:start"),
        (["call", "sip:bob@127.0.0.1:9", *LOOPBACK], "phone/account.py:dial"),
        (["check", "sip:bob@127.0.0.1:9", *LOOPBACK], "phone/phone.py:add_account"),
        (["demo"], "phone/phone.py:register"),
        (["demo"], "phone/call.py:answer"),
    ],
    ids=lambda value: value.rpartition(":")[2] if isinstance(value, str) else value[0],
)
def test_in_a_command(tmp_path, words, moment):
    assert interrupted(tmp_path, [SIPUA, *words], moment) == 130


@pytest.mark.parametrize("second", [signal.SIGINT, signal.SIGTERM, signal.SIGHUP], ids=lambda each: each.name)
def test_more_signals_do_not_disturb_the_stop(second):
    with socket.socket(type=socket.SOCK_DGRAM) as silent:
        silent.bind(("127.0.0.1", 0))
        config = {"account": [{"aor": "sip:alice@127.0.0.1", "register": False}]}
        with Daemon(config, prefix=["env", "--default-signal"]) as phone:
            # A call that nothing answers holds the stop up.
            call = phone.request("call.dial", to=f"sip:bob@127.0.0.1:{silent.getsockname()[1]}")
            os.killpg(phone.pid, signal.SIGINT)
            phone.wait_call(call, "ended")
            os.killpg(phone.pid, second)
            assert phone.stop() == -signal.SIGINT
            assert "Still ending calls" in phone.log() and "Traceback" not in phone.log()
            assert not phone.socket_path.exists()
