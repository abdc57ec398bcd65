"""Where the control socket and the token are when nobody says."""

import errno
import os
import socket
import stat
from contextlib import suppress
from pathlib import Path

SOCKET_NAME = "control.sock"
TOKEN_NAME = "token"
# By this account a client knows the sandbox from a real phone.
SANDBOX_AOR = "sip:you@sandbox.test"


def runtime_folder() -> Path:
    runtime = os.environ.get("XDG_RUNTIME_DIR", "")
    with suppress(OSError):
        # After `su` the variable can still name the first user's folder.
        if os.path.isabs(runtime) and os.stat(runtime).st_uid == os.geteuid():
            return Path(runtime, "sipua")
    return Path(os.environ.get("TMPDIR") or "/tmp", f"sipua-{os.geteuid()}").absolute()


def private_folder(*, create: bool) -> Path:
    """Raises ValueError if another user could have put something there, or could open it."""
    folder = runtime_folder()
    try:
        if create:
            with suppress(FileExistsError):
                folder.mkdir(mode=0o700)
        status = folder.lstat()
    except OSError as error:
        if isinstance(error, FileNotFoundError) and not create:
            return folder
        raise ValueError(f"cannot use {str(folder)!r}: {error.strerror}") from None
    if not stat.S_ISDIR(status.st_mode) or status.st_uid != os.geteuid() or status.st_mode & 0o077:
        raise ValueError(f"{str(folder)!r} must be a folder of this user's with mode 700; remove it")
    return folder


def default_socket(folder: Path, number: int) -> Path:
    """Each phone takes the first that is free, counting from 1."""
    first = folder / SOCKET_NAME
    return first if number == 1 else first.with_stem(f"{first.stem}-{number}")


def live_default_sockets() -> list[str]:
    """Those that a phone listens on, in the order of their numbers."""
    try:
        found = private_folder(create=False).glob(Path(SOCKET_NAME).stem + "*.sock")
    except ValueError:
        return []
    return sorted(filter(_is_live, map(str, found)), key=lambda path: (len(path), path))


def _is_live(path: str) -> bool:
    with suppress(OSError), socket.socket(socket.AF_UNIX) as probe:
        probe.setblocking(False)
        return probe.connect_ex(path) in (0, errno.EAGAIN)
    return False
