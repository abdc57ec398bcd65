"""A linphonec on loopback that plays a tone, records what it hears, and is driven through its console.

with Linphone("alice") as alice, Linphone("bob", tone=880) as bob:
    alice.dial(bob.uri())
    bob.accept()
    alice.wait_for_tone(880)
"""

import os
import re
import tempfile
from pathlib import Path

from harness.programs.installed import need
from harness.programs.loopback import loopback_only
from harness.programs.processes import Peer, Process, free_port, tail
from harness.tones import tone_seconds, write_tone

TIMEOUT = 15


class Linphone(Peer):
    """Without a `password` it does not register, and takes direct calls at `uri()`.

    It has its own default codecs, with Opus first. `srtp` is None, "optional" or "required".
    """

    def __init__(self, user="linphone", domain=None, *, password=None, srtp=None, tone=440):
        self._program = need("linphonec")
        self.user, self.tone, self.port = user, tone, free_port()
        self.address = f"127.0.0.1:{self.port}"
        self.aor = f"sip:{user}@{domain or self.address}"
        self._registers = password is not None
        self._process = self._console = None
        self._seen = set()
        self._temporary = tempfile.TemporaryDirectory(prefix="linphone-")
        self.folder = Path(self._temporary.name)
        self._recording = self.folder / "heard.wav"
        write_tone(self.folder / "tone.wav", tone, 60)
        (self.folder / ".local/share/linphone").mkdir(parents=True)

        sections = {
            "sip": {
                "sip_port": self.port,
                "sip_tcp_port": 0,
                "sip_tls_port": 0,
                "bind_address": "127.0.0.1",
                "use_ipv6": 0,
                "guess_hostname": 0,
                "contact": self.aor,
                "use_rfc2833": 1,
                "use_info": 0,
                "media_encryption": "srtp" if srtp else "none",
                "media_encryption_mandatory": int(srtp == "required"),
            },
            "rtp": {"audio_rtp_port": free_port(count=2), "bind_address": "127.0.0.1"},
            "net": {"dns_srv_enabled": 0, "dns_search_enabled": 0},
            "sound": {"echocancellation": 0},
            "storage": {"uri": "null"},
        }
        if password:
            sections["proxy_0"] = {
                "reg_proxy": f"<sip:{domain}>",
                "reg_identity": self.aor,
                "reg_sendregister": 1,
            }
            sections["auth_info_0"] = {"username": user, "passwd": password}
            sections["sip"]["default_proxy"] = 0
        lines = []
        for name, settings in sections.items():
            lines += [f"[{name}]", *(f"{key}={value}" for key, value in settings.items())]
        (self.folder / "linphonerc").write_text("\n".join(lines) + "\n")

    def __str__(self):
        return f"linphone {self.aor}"

    def uri(self):
        return f"sip:{self.user}@{self.address}"

    def start(self):
        """Returns once it is ready and, if it registers, registered."""
        os.mkfifo(self.folder / "console")
        self._console = os.open(self.folder / "console", os.O_RDWR)
        command = ["sh", "-c", 'exec "$0" -c linphonerc <console', self._program]
        homes = dict.fromkeys(["HOME", "XDG_RUNTIME_DIR"], str(self.folder))
        self._process = Process(command, self.folder / "linphone.log", homes | loopback_only(self.folder))
        for line in ("soundcard use files", "play tone.wav", "record heard.wav"):
            self.command(line)
        self.wait_log("record heard.wav", timeout=60)
        if self._registers:
            self._process.wait_until(self._is_registered, "linphone registers", TIMEOUT)

    def _is_registered(self):
        self.command("status register")
        return "registered, identity" in self.log()

    def command(self, line):
        os.write(self._console, f"{line}\n".encode())

    def wait_log(self, pattern, timeout=TIMEOUT):
        """The oldest such line of its console that was not returned before."""

        def find():
            found = (match for match in re.finditer(pattern, self.log()) if match.start() not in self._seen)
            return next(found, None)

        match = self._process.wait_until(find, f"linphone says {pattern}", timeout)
        self._seen.add(match.start())
        return match

    def dial(self, uri):
        self.command(f"call {uri}")

    def accept(self):
        self.wait_log("Receiving new incoming call")
        self.command("answer")
        self.wait_for_media()

    def wait_for_media(self):
        self.wait_log("Media streams established")

    def press(self, digits):
        """It takes a second for each."""
        self.command(digits)

    def digits(self):
        return "".join(re.findall(r"Receiving tone (.)", self.log()))

    def wait_for_tone(self, frequency, seconds=0.3, rate=48000):
        """`rate` is the codec's: the recording gets its header only when the call ends."""

        def enough():
            pcm = self._recording.read_bytes()
            return tone_seconds(pcm[: len(pcm) // 2 * 2], frequency, rate) >= seconds

        self._process.wait_until(enough, f"linphone has heard {seconds} s of {frequency} Hz", TIMEOUT)

    def log(self):
        return tail(self.folder / "linphone.log", 10**7)

    def close(self):
        if self._process:
            self._process.stop(grace=0)
        if self._console is not None:
            os.close(self._console)
        self._temporary.cleanup()
