"""The phone that a command starts for itself, with its ladder and capture."""

import os
import time
from collections.abc import AsyncIterator, Callable, Iterator
from contextlib import asynccontextmanager, contextmanager, suppress

from ..config import Config
from ..diagnostics import pcap
from ..diagnostics.ladder import Ladder
from ..phone.errors import PhoneError
from ..phone.phone import Phone
from ..phone.snapshots import AccountError
from ..sip.trace import Packet
from .context import Context
from .exits import Exit, Failed
from .remote import refresh_registration
from .settings import with_its_setting


@asynccontextmanager
async def own_phone(context: Context, config: Config) -> AsyncIterator[Phone]:
    """On the way out it hangs up, unregisters, and prints the ladder."""
    context.has_cleanup = True
    ladder = Ladder("sipua", context.reactor.seconds)
    phone = Phone(context.reactor, sip=config.sip, media=config.media, identity=config.identity)
    with _capturing(context) as capture:
        try:
            phone.start()
        except PhoneError as error:
            raise Failed(Exit.LOCAL, error.reason, with_its_setting(context.options, str(error))) from None
        phone.trace(capture)
        if context.options.ladder:
            phone.trace(ladder.add)
        try:
            yield phone
        finally:
            bound = [each.aor for each in phone.accounts.values() if each.info().state != "unregistered"]
            await phone.stop()
            for aor in bound:
                await refresh_registration(context, config, aor)
            if context.options.ladder:
                context.report["ladder"] = ladder.lines()
                for line in ["", *ladder.lines()]:
                    context.say(line)


def registration_failure(error: AccountError, message: str) -> Failed:
    code = Exit.NETWORK if error.step in ("dns", "connect", "tls", "timeout") else Exit.REFUSED
    return Failed(code, "registration_failed", message)


@contextmanager
def _capturing(context: Context) -> Iterator[Callable[[Packet], None]]:
    """Each message is written as it passes. A capture of nothing is removed, to free its name."""
    path = context.options.pcap
    if path is None:
        yield lambda _: None
        return
    try:
        descriptor = os.open(path, os.O_WRONLY | os.O_CREAT | os.O_EXCL, 0o600)
    except OSError as error:
        raise unwritable(path, error) from None
    header, problem = pcap.FILE_HEADER, None

    def write(packet: Packet) -> None:
        nonlocal header, problem
        data, header = header + pcap.record(packet, time.time()), b""
        try:
            while data and problem is None:
                data = data[os.write(descriptor, data) :]
        except OSError as error:
            problem = unwritable(path, error)

    try:
        yield write
    finally:
        os.close(descriptor)
        if header:
            with suppress(OSError):
                os.unlink(path)
    if problem is not None:
        raise problem


def unwritable(path: str, error: OSError) -> Failed:
    if isinstance(error, FileExistsError):
        return Failed(Exit.LOCAL, "file_exists", f"{path!r} exists; remove it, or choose another name")
    return Failed(Exit.LOCAL, "cannot_write", f"cannot write {path!r}: {error.strerror}")
