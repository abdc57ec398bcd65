"""What the example's README tells a user to type, with only the address changed."""

import re
import shlex
import shutil
import sys
import tomllib

from harness.programs.asterisk import EXAMPLE_ADDRESS, PASSWORD, need_asterisk
from harness.programs.daemon import Daemon
from harness.programs.processes import Process
from tests.interop.asterisk.office import Desk
from tests.support.docs import ROOT, blocks


def example(language, address):
    (block,) = blocks("../examples/asterisk/README.md", language)
    return block.replace(EXAMPLE_ADDRESS, address)


def echo(phone):
    call = Desk(None, phone, phone.wait_account()["aor"]).reach(600)
    call.say(700)
    call.hears(700)
    return call


def test_the_command_reaches_an_asterisk_started_by_hand(make_daemon, tmp_path):
    need_asterisk()
    command = [sys.executable, "-B", "-m", "harness.programs.asterisk"]
    by_hand = Process(command, tmp_path / "output", {"PYTHONPATH": str(ROOT)})
    try:
        said = by_hand.wait_until(
            lambda: re.search(r"sip:101@(\S+),", by_hand.log_file.read_text()), "it runs"
        )
        variable, *words = shlex.split(example("sh", said[1]))
        assert words[:3] == ["twistd", "-n", "sipua"]
        phone = make_daemon(args=words[3:], env=dict([variable.split("=")]))
        echo(phone)
        phone.stop()
    finally:
        status = by_hand.stop()
    assert status == 0


def test_the_tls_account_has_encrypted_audio(pbx):
    phone = Daemon(tomllib.loads(example("toml", pbx.address)), env={"SIPUA_PASSWORD": PASSWORD})
    shutil.copy(pbx.ca_file, phone.folder / "ca.crt")
    with phone:
        assert echo(phone).info["encrypted"]
