"""Somebody who follows a page of the manual in a folder of their own."""

import os
import re
import subprocess
import sys
from pathlib import Path

from harness.programs.processes import Process
from tests.support import docs


class Reader:
    """`changes` puts this machine's addresses and ports in place of the page's."""

    def __init__(self, page, folder, changes):
        self.folder = folder
        self._page, self._changes = page, changes
        self._started = []
        self._variables = {
            "PATH": f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}",
            "XDG_RUNTIME_DIR": str(folder),
        }

    def __enter__(self):
        return self

    def __exit__(self, *_):
        for process in self._started:
            process.stop()

    def blocks(self, language):
        # In one pass, since a new port may hold the digits of an old one.
        old = re.compile("|".join(map(re.escape, self._changes)))
        found = docs.blocks(self._page, language)
        return [old.sub(lambda match: str(self._changes[match[0]]), block) for block in found]

    def save(self, name, text):
        assert f"Save this as `{name}`" in (docs.ROOT / "docs" / self._page).read_text()
        path = self.folder / name
        path.parent.mkdir(exist_ok=True)
        path.write_text(text)

    def run(self, block):
        """The output of commands that must all succeed. What they export holds for later ones."""
        for line in block.splitlines():
            if line.startswith("export "):
                self._variables.update([line.removeprefix("export ").split("=")])
        process = self._shell(block)
        try:
            status = process.popen.wait(60)
        except subprocess.TimeoutExpired:
            status = "no end"
        assert status == 0, process.log_file.read_text()
        return process.log_file.read_text()

    def start(self, command, until):
        """A command that keeps running, once it has printed `until`."""
        process = self._shell(f"PYTHONUNBUFFERED=1 exec {command}")
        process.wait_until(lambda: until in process.log_file.read_text(), f"it prints {until!r}")
        return process

    def start_phone(self, command, until):
        """Port 5060 of every address would be in the way of other tests' servers."""
        return self.start(f"{command.strip()} --listen udp:127.0.0.1:0", until)

    def _shell(self, text):
        terminal = self.folder / f"terminal-{len(self._started)}"
        self._started.append(Process(["bash", "-ec", text], terminal, self._variables))
        return self._started[-1]
