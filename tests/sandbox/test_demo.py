import json
import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest
from pytest_twisted import ensureDeferred
from twisted.internet import reactor

from tests.support.docs import ROOT
from twisted_sipua.cli.commands import demo
from twisted_sipua.phone.call import Call
from twisted_sipua.sandbox import sandbox
from twisted_sipua.sandbox.servers import ingress


def test_the_script_prints_the_route_and_a_row_for_each_call(tmp_path):
    """In a copy whose environment is already made, so that nothing is downloaded."""
    shutil.copytree(ROOT / "scripts", tmp_path / "scripts")
    (tmp_path / ".venv").mkdir()
    (tmp_path / ".venv/bin").symlink_to(Path(sys.executable).parent)
    for name in ("setup.cfg", ".venv/installed-for-demo.cfg"):
        shutil.copy(ROOT / "setup.cfg", tmp_path / name)
    result = subprocess.run([tmp_path / "scripts/demo"], cwd="/", capture_output=True, text=True, timeout=90)
    assert (result.returncode, result.stderr) == (0, "")
    rows = [
        line.split()[:4] for line in result.stdout.splitlines() if line.endswith("440 Hz, 880 Hz          ok")
    ]
    assert rows == [
        ["verified", "sip:alice@atlanta.test", "verified", "identity"],
        ["asserted", "sip:bob@biloxi.test", "asserted", "pai"],
        ["forged", "sip:alice@atlanta.test", "suspect", "from"],
        ["anonymous", "(withheld)", "suspect", "from"],
    ]
    assert result.stdout.count("<sip:home@") == 4


def test_the_script_names_a_python_that_will_not_do(tmp_path):
    shutil.copytree(ROOT / "scripts", tmp_path / "scripts")
    environment = os.environ | {"PYTHON": "false"}
    result = subprocess.run([tmp_path / "scripts/demo"], env=environment, capture_output=True, text=True)
    assert result.returncode == 1 and "Python 3.11 or later" in result.stderr


@ensureDeferred
async def test_it_fails_if_a_forgery_gets_through(monkeypatch, capsys):
    monkeypatch.setattr(ingress, "remove_assertion", lambda request: None)
    assert await demo.run_demo(reactor, as_json=True) == 1
    report = json.loads(capsys.readouterr().out)
    problems = {call["case"]: call["problems"][0] for call in report["calls"] if call["problems"]}
    assert (report["ok"], problems) == (False, {"forged": "The trust should be suspect, not asserted."})


@pytest.mark.parametrize("fault", ["silence", "rejection"])
@ensureDeferred
async def test_it_fails_if_the_calls_do(monkeypatch, capsys, fault):
    if fault == "silence":
        play = Call.play
        monkeypatch.setattr(Call, "play", lambda call, source: play(call, "silence"))
        monkeypatch.setattr(demo, "_LISTEN_SECONDS", 0.1)
    else:
        monkeypatch.setattr(Call, "answer", lambda call: call.hangup(486))
    assert await demo.run_demo(reactor) == 1
    complaint = "440 Hz tone did not arrive" if fault == "silence" else "The call failed"
    assert capsys.readouterr().out.count(complaint) == 4


@ensureDeferred
async def test_it_passes_with_one_loopback_address_as_on_macos(monkeypatch, capsys):
    monkeypatch.setattr(sandbox, "_own_loopback_address", lambda index: "127.0.0.1")
    assert await demo.run_demo(reactor) == 0
    assert "<sip:home@127.0.0.1:" in capsys.readouterr().out
