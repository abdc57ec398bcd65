"""The two phones under test, answering every call with a tone, and what the system says that they use."""

import ctypes
import os
import re
import tempfile
import threading
import time
from contextlib import suppress
from pathlib import Path

from harness.programs.baresip import MODULES
from harness.programs.daemon import Daemon
from harness.programs.installed import need
from harness.programs.processes import DEAD_NAMESERVER, Peer, Process, free_port, is_bound, tail
from harness.tones import write_tone


def cpu_seconds(pid):
    """Of all threads, also those that have ended."""
    clock = ctypes.c_int()
    assert ctypes.CDLL(None).clock_getcpuclockid(pid, ctypes.byref(clock)) == 0
    return time.clock_gettime(clock.value)


def stolen_seconds():
    """How long the host of a virtual machine has kept its cores waiting."""
    return int(Path("/proc/stat").read_text().split()[8]) / os.sysconf("SC_CLK_TCK")


def resident_kib(pid):
    return int(re.search(r"VmRSS:\s*(\d+)", Path(f"/proc/{pid}/status").read_text())[1])


def descriptors(pid):
    return len(list(Path(f"/proc/{pid}/fd").iterdir()))


class Ours(Daemon):
    """The real twistd, with default settings but for the account and the tone."""

    name = "twisted-sipua"

    def __init__(self, *, srtp=False, record=False, config=None, **_):
        account = {"aor": "sip:bench@127.0.0.1", "register": False, "auto_answer": True}
        account["srtp"] = "required" if srtp else None
        super().__init__(
            {"media": {"source": "tone:440"}, "account": [account]} | (config or {}), subscribe=record
        )
        self._record = record

    def start(self):
        super().start()
        if self._record:
            threading.Thread(target=self._record_every_call, daemon=True).start()

    def _record_every_call(self):
        with suppress(Exception):  # it ends with the phone
            while True:
                call = self.wait_event("call.incoming", timeout=600)["call"]["id"]
                self.request("call.record", call=call, file=self.folder / f"{call}.wav")

    def recordings(self):
        return list(self.folder.glob("*.wav"))

    def check_reception(self):
        """A phone that threw the far end's packets away would look cheap."""
        with self.connect() as client:
            stats = client.request("call.stats", call=client.request("status")["calls"][0]["id"])
        assert stats["packets_received"] > 0.9 * stats["packets_sent"], stats


class Baresip(Peer):
    """With no module that the run does not need, and no speaker, so that it costs as little as it can.

    It loads its file for each call and hangs up at the file's end, so `seconds` just covers a call.
    """

    name = "baresip"

    def __init__(self, *, seconds, srtp=False, record=False, opus=False):
        self._temporary = tempfile.TemporaryDirectory(prefix="baresip-")
        self.folder = Path(self._temporary.name)
        self.port = free_port(count=2)
        self.address = f"127.0.0.1:{self.port}"
        rate = 48000 if opus else 8000
        settings = {
            "sip_listen": self.address,
            "net_interface": "127.0.0.1",
            "dns_server": DEAD_NAMESERVER,
            "call_max_calls": 0,
            "rtp_ports": "20000-40000",
            "audio_source": f"aufile,{write_tone(self.folder / 'tone.wav', 440, seconds, rate)}",
            "ausrc_srate": rate,
            "ausrc_channels": 1,
            "audio_player": "none,none",
            "audio_alert": "none,none",
            "snd_path": self.folder,
            "opus_stereo": "no",
            "opus_sprop_stereo": "no",
            "opus_inbandfec": "yes",
            "module_path": MODULES,
        }
        modules = ["aufile", "opus" if opus else "g711", *["srtp"] * srtp, *["sndfile"] * record]
        lines = [f"{key} {value}" for key, value in settings.items()]
        lines += [f"module {name}.so" for name in modules] + ["module_app account.so", "module_app menu.so"]
        (self.folder / "config").write_text("\n".join(lines) + "\n")
        account = "<sip:bench@127.0.0.1>;regint=0;answermode=auto" + ";mediaenc=srtp-mand" * srtp
        (self.folder / "accounts").write_text(account + "\n")
        self._process = None

    @property
    def pid(self):
        return self._process.popen.pid

    def start(self):
        self._process = Process([need("baresip"), "-4", "-f", self.folder], self.folder / "baresip.log")
        self._process.wait_until(lambda: is_bound("udp", "127.0.0.1", self.port), "baresip listens")
        self._process.wait_until(lambda: "is ready" in self.log(), "baresip is ready")

    def recordings(self):
        return list(self.folder.glob("*-dec.wav"))

    def check_reception(self):
        assert "failed to decrypt" not in self.log()

    def log(self):
        return tail(self.folder / "baresip.log", 2000)

    def close(self):
        if self._process:
            self._process.stop(grace=0)
        self._temporary.cleanup()
