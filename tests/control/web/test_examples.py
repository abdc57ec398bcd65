"""examples/control_client.mjs, and the settings in docs/web-phone.md."""

import os
import subprocess

import pytest

from harness.programs.daemon import Daemon
from harness.programs.installed import need
from harness.programs.processes import free_port
from tests.control.web.browser import answer, direct_account, user_at
from tests.support.docs import ROOT, blocks
from twisted_sipua.daemon.config import check_tables, read_tables

SCRIPT = ROOT / "examples/control_client.mjs"


@pytest.fixture(scope="package")
def port():
    return free_port()


@pytest.fixture
def phone(running, port):
    control = {"listen": ["unix:phone.sock", f"tcp:{port}:interface=127.0.0.1"], "token_file": "token"}
    return running("node", lambda: Daemon({"account": [direct_account("node")], "control": control}))


@pytest.fixture
def node():
    processes = []

    def start(*arguments, token=""):
        command = [need("node"), SCRIPT, *arguments]
        output = {"stdout": subprocess.PIPE, "stderr": subprocess.STDOUT, "text": True}
        processes.append(subprocess.Popen(command, env=os.environ | {"SIPUA_TOKEN": token}, **output))
        return processes[-1]

    yield start
    for process in processes:
        process.kill()
        process.wait()


def outcome(process):
    output, _ = process.communicate(timeout=30)
    return process.returncode, output.splitlines()


def test_calls_presses_keys_and_hangs_up(node, phone, far):
    client = node(phone.socket_path, user_at(far), "1#")
    answer(far)
    assert [far.wait_event("call.dtmf")["digit"] for _ in range(2)] == ["1", "#"]
    code, lines = outcome(client)
    assert (code, lines[-3:-1]) == (0, ["answered, with opus", "ended by local: 200 Hung up"])
    assert int(lines[-1].split()[0]) > 20


def test_a_refused_call_over_tcp(node, phone, port, far):
    client = node(f"127.0.0.1:{port}", user_at(far), token=(phone.folder / "token").read_text())
    far.request("call.hangup", call=far.wait_event("call.incoming")["call"]["id"], status=486)
    code, lines = outcome(client)
    assert (code, lines[-1]) == (1, "ended by remote: 486 Busy Here")


def test_failures_take_one_line(node, phone, port, tmp_path):
    for client, expected_code, cause in [
        (node(), 2, "usage:"),
        (node(tmp_path / "none.sock", "echo"), 1, "ENOENT"),
        (node(f"127.0.0.1:{port}", "echo", token="wrong"), 1, "(unauthorized)"),
    ]:
        code, [line] = outcome(client)
        assert code == expected_code and cause in line


def test_the_manuals_command(node, sandbox):
    [command] = blocks("control.md", "sh")
    program, script, socket, *arguments = command.split()
    assert (program, ROOT / script) == ("node", SCRIPT)
    code, lines = outcome(node(sandbox.folder / socket, *arguments))
    assert code == 0 and "answered, with opus" in lines


def test_the_manuals_settings(tmp_path):
    (tmp_path / "phone.toml").write_text(*blocks("web-phone.md", "toml"))
    assert check_tables(read_tables(str(tmp_path / "phone.toml")), None, {}).control.http.startswith(
        "tcp:8088"
    )
