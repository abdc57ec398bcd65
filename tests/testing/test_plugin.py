"""The plugin, in pytest runs of their own."""

import os
import re
import subprocess
import sys

from tests.support import docs

# As if it were not installed: its plugin is not loaded, and importing it fails.
WITHOUT_PYTEST_TWISTED = "import sys\nsys.modules['pytest_twisted'] = None\n"


def run_pytest(folder, tests, *flags):
    (folder / "test_it.py").write_text(tests)
    (folder / "pytest.ini").write_text("")
    environment = {name: value for name, value in os.environ.items() if not name.startswith("PYTEST_")}
    command = [sys.executable, "-m", "pytest", "-p", "no:hypothesispytest", *flags]
    return subprocess.run(command, cwd=folder, env=environment, capture_output=True, text=True).stdout


def test_an_unrelated_run_is_untouched_and_needs_no_pytest_twisted(tmp_path):
    tests = """
def test_unrelated(pytestconfig):
    assert pytestconfig.pluginmanager.has_plugin("sipua")
    assert not {"twisted", "numpy", "msgspec", "cryptography", "greenlet"} & set(sys.modules)
    ours = {name for name in sys.modules if name.startswith("twisted_sipua")}
    assert ours == {"twisted_sipua", "twisted_sipua.testing", "twisted_sipua.testing.plugin"}

def test_ours(sip_phone):
    pass
"""
    out = run_pytest(tmp_path, WITHOUT_PYTEST_TWISTED + tests, "-p", "no:twisted")
    assert "1 passed, 1 error" in out, out
    assert "pip install 'twisted-sipua[testing]'" in out and "warning" not in out


def test_a_failure_shows_the_ladder_and_everything_is_cleaned_up(tmp_path, make_sipp):
    callee = make_sipp("uas")
    tests = f"""
import os, threading
from pytest_twisted import ensureDeferred

def leftovers():
    from twisted.internet import reactor
    sockets = [name for name in os.listdir("/dev/fd") if "socket" in os.path.realpath("/dev/fd/" + name)]
    return len(sockets), len(reactor.getReaders()), reactor.getDelayedCalls()

kept = {{}}

def test_before():
    kept["before"] = leftovers()

@ensureDeferred
async def test_fails(sip_phone, sip_domain, sip_sandbox):
    kept["roots"] = sip_sandbox.identity["ca_file"]
    alice = await sip_phone(**sip_domain.account("alice", transport="tcp"), timeout=30)
    await sip_phone(**sip_domain.account("bob"), timeout=30)
    await alice.dial("bob").expect_ringing(timeout=30)
    alice.expect_message()
    call = (await sip_phone()).dial("{callee.uri()}")
    await call.expect_answer(timeout=30)
    await call.expect_tone(440)

def test_after():
    assert leftovers() == kept["before"]
    assert not os.path.exists(kept["roots"])
"""
    out = run_pytest(tmp_path, tests, "-o", "sip_timeout=0.3")
    assert "1 failed, 2 passed" in out, out
    assert (
        ">       await call.expect_tone(440)\nE       AssertionError: Expected 0.2 s of 440 Hz within 0.3 s"
        in out
    )
    assert re.search(r"(?s)SIP ladder of sip:alice@example.test.*REGISTER.*<-- 180 Ringing", out)
    assert re.search(rf"(?s)SIP ladder of sip:phone3@sipua.invalid.*udp:{callee.address}.*-- ACK -+>", out)
    assert "defer.py" not in out
    assert "BYE sip:" in callee.wait()


def test_the_ivr_example_and_the_manuals(tmp_path):
    (tmp_path / "test_manual.py").write_text("\n".join(docs.blocks("testing.md", "python")))
    out = run_pytest(tmp_path, (docs.ROOT / "examples/test_ivr.py").read_text(), "-o", "sip_timeout=30")
    assert re.search(r"= 5 passed in ", out), out
