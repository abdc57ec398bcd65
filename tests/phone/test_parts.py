"""What the parts of a call and of an account may touch."""

import ast

import pytest
from twisted.internet.task import Clock

from tests.support.docs import ROOT
from tests.test_project import imported_names
from twisted_sipua.phone.calls.session_timer import SessionTimer
from twisted_sipua.wire.message import Response

PHONE = ROOT / "twisted_sipua" / "phone"
SOURCES = {path.relative_to(PHONE).as_posix(): path.read_text() for path in PHONE.rglob("*.py")}


def importers_of(module):
    prefix = f"twisted_sipua.phone.{module}."
    return {
        file
        for file, text in SOURCES.items()
        if any(name.startswith(prefix) for name in imported_names(text))
    }


def test_only_the_phone_knows_its_wiring():
    assert importers_of("wiring") == {"phone.py"}


def test_no_part_of_a_call_takes_the_whole_call_or_account():
    above_the_parts = {"calls/invitations.py", "calls/table.py"}
    assert importers_of("calls.session") == {"call.py", *above_the_parts}
    in_calls = {file for file in importers_of("accounts.user_agent") if file.startswith("calls/")}
    assert in_calls == {"calls/session.py", *above_the_parts}


def writes_to_other_parts(text):
    """Assignments to `self._part.field`, or to a field of a name that stands for a part."""
    for node in ast.walk(ast.parse(text)):
        if isinstance(node, ast.Attribute) and isinstance(node.ctx, ast.Store):
            owner = ast.unparse(node.value).rpartition(".")[2].lstrip("_")
            if owner in ("status", "signalling", "media", "audio", "timer", "session", "party"):
                yield ast.unparse(node)


def test_each_part_of_a_call_changes_only_its_own_state():
    assert list(writes_to_other_parts("self._status.state = self._mine = 1")) == ["self._status.state"]
    files = [file for file in SOURCES if file.startswith("call")]
    assert [(file, write) for file in files for write in writes_to_other_parts(SOURCES[file])] == []


@pytest.mark.parametrize(
    ("refresher", "expected"),
    [("uac", [(60, "refresh"), (75, "refresh"), (88, "expire")]), ("uas", [(88, "expire")])],
)
def test_a_session_timer_needs_no_call(refresher, expected):
    clock, seen = Clock(), []

    def note(what):
        return lambda: seen.append((clock.seconds(), what))

    timer, answer = SessionTimer(clock, 1800, note("refresh"), note("expire")), Response(200, "OK")
    answer.add("Session-Expires", f"120;refresher={refresher}")
    timer.granted(answer)
    clock.pump([1] * 89)
    assert seen == expected
