"""Keeps a peer's sockets on loopback, where it has no setting for that."""

import functools
import subprocess
import tempfile
from pathlib import Path

from harness.programs.installed import need

SOURCES = [Path(__file__).with_name(f"{call}_loopback.c") for call in ("bind", "connect")]


@functools.cache
def _library():
    with tempfile.TemporaryDirectory() as folder:
        library = Path(folder, "library.so")
        subprocess.run([need("cc"), "-shared", "-fPIC", "-o", library, *SOURCES], check=True)
        return library.read_bytes()


def loopback_only(folder):
    """The environment to run the peer in. It names a library, which is written to `folder`."""
    library = folder / "loopback.so"
    library.write_bytes(_library())
    return {"LD_PRELOAD": str(library)}
