"""SIPp on loopback.

with Sipp("uas") as callee:
    Sipp("uac", target=callee.address).run()
    callee.wait()
"""

import subprocess
import tempfile
from pathlib import Path

from harness.programs.installed import need
from harness.programs.processes import Peer, Process, free_port, is_bound, tail

CAPTURES = Path("/usr/share/sip-tester")


class Sipp(Peer):
    """`scenario` is a built-in's name, an XML file's Path, or XML text.

    `target` ("127.0.0.1:5060") is where a scenario that begins by sending sends. `service` is
    [service], each of `keys` is a [name] in the scenario, and `args` go to SIPp as they are.
    """

    def __init__(
        self,
        scenario,
        target=None,
        *,
        transport="udp",
        service="service",
        calls=1,
        timeout=30,
        keys=None,
        args=(),
        host="127.0.0.1",
        port=None,
        trace=True,
    ):
        program = need("sipp")
        if not all(address.startswith("127.") for address in (host, target or host)):
            raise ValueError("SIPp is run on loopback only")
        self.host, self.port, self.transport = host, port or free_port(host), transport
        self.media_port = free_port(host, count=4)
        self.address = f"{host}:{self.port}"
        self._timeout = timeout
        self._is_server = target is None
        self._process = None
        self._temporary = tempfile.TemporaryDirectory(prefix="sipp-")
        self.folder = Path(self._temporary.name)
        (self.folder / "pcap").symlink_to(CAPTURES)  # where the built-in uac_pcap looks
        if isinstance(scenario, str) and "<" in scenario:
            (self.folder / "scenario.xml").write_text(scenario.lstrip())
            scenario = self.folder / "scenario.xml"
        self._command = [
            program,
            *(["-sf", scenario.resolve()] if isinstance(scenario, Path) else ["-sn", scenario]),
            *["-t", {"udp": "u1", "tcp": "t1"}[transport], "-i", host, "-p", self.port, "-bind_local"],
            *["-mi", host, "-mp", self.media_port, "-ci", host, "-cp", free_port(host)],
            *["-s", service, "-m", calls, "-timeout", f"{timeout}s", "-timeout_error", "-nostdin"],
            *["-max_socket", 100, "-trace_err", "-error_file", "errors.log"],
            *["-trace_logs", "-log_file", "actions.log"],
            *(["-trace_msg", "-message_file", "messages.log"] if trace else []),
            *[word for name, value in (keys or {}).items() for word in ("-key", name, value)],
            *args,
            *([target] if target else []),
        ]

    def __str__(self):
        return f"SIPp on {self.address}"

    def uri(self, user="service"):
        return f"sip:{user}@{self.address}" + (";transport=tcp" if self.transport == "tcp" else "")

    def start(self):
        self._process = Process(self._command, self.folder / "screen.log")
        if self._is_server:
            self._process.wait_until(lambda: is_bound(self.transport, self.host, self.port), "SIPp listens")

    def wait(self):
        """Wait for the end, and fail unless every call succeeded. Returns the messages."""
        try:
            status = self._process.popen.wait(self._timeout + 2)
        except subprocess.TimeoutExpired:
            status = self._process.stop(grace=1) or "a time-out"
        if status != 0:
            raise AssertionError(f"SIPp ended with {status}\n{self.log()}")
        return self.messages()

    def run(self):
        """Start, wait and clean up."""
        try:
            self.start()
            return self.wait()
        finally:
            self.close()

    def messages(self):
        """Everything sent and received so far."""
        return tail(self.folder / "messages.log", 10**7)

    def logged(self):
        """What the scenario's <log> actions wrote."""
        return tail(self.folder / "actions.log", 10**7)

    def screen(self):
        return tail(self.folder / "screen.log")

    def log(self):
        errors = tail(self.folder / "errors.log", 3000) or self.screen()[-3000:]
        return f"{self.messages()[-8000:]}\n{errors}"

    def close(self):
        if self._process:
            self._process.stop(grace=0)
        self._temporary.cleanup()
