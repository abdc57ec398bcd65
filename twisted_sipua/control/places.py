"""Where the control socket and the token are when nobody says."""

import os
import stat
from contextlib import suppress
from pathlib import Path

SOCKET_NAME = "control.sock"
TOKEN_NAME = "token"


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
