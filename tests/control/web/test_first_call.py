"""The README's recipe: flags alone, the printed address, and a call through a registrar that is heard."""

import re

from playwright.sync_api import expect

from harness.programs.daemon import TWISTD, Daemon
from harness.programs.lab import ATLANTA, Lab
from harness.programs.processes import Process
from tests.control.web.browser import FAR_HZ, answer, assert_audio_both_ways


def test_the_printed_address_leads_to_a_call_that_is_heard_and_hung_up(open_window, tmp_path):
    with Lab([ATLANTA]) as lab:
        alice, config = lab.account("alice"), lab.config(lab.account("bob"))
        flags = ["--account", alice["aor"], "--proxy", alice["proxy"], "--listen", "udp:127.0.0.1:0", "--web"]
        variables = {"SIPUA_PASSWORD": alice["password"], "XDG_RUNTIME_DIR": str(tmp_path)}
        phone = Process([TWISTD, "-n", "sipua", *flags], tmp_path / "terminal", variables)
        try:
            with Daemon(config | {"media": {"source": f"tone:{FAR_HZ}"}}) as bob:
                bob.wait_account()
                phone.wait_until(lambda: " registered" in phone.log_file.read_text(), "it registers")
                window = open_window(None, url=re.search(r"http\S+#token=\S+", phone.log_file.read_text())[0])
                window.wait_online()
                window.dial("bob")
                call = answer(bob)
                assert_audio_both_ways(window, bob, call)
                window.press("Hang up")
                assert bob.wait_call(call, "ended")["end"]["by"] == "remote"
                expect(window.ended).to_be_visible()
        finally:
            phone.stop()
