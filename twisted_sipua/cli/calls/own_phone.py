"""The phone that a command starts for itself, with its ladder and capture."""

from collections.abc import AsyncIterator
from contextlib import asynccontextmanager

from twisted_sipua.cli.calls.capture import capturing
from twisted_sipua.cli.context import Context
from twisted_sipua.cli.exits import Exit, Failed
from twisted_sipua.cli.remote import refresh_registration
from twisted_sipua.cli.settings import with_its_setting
from twisted_sipua.daemon.config import Config
from twisted_sipua.phone.errors import PhoneError
from twisted_sipua.phone.phone import Phone
from twisted_sipua.phone.snapshots import AccountError


@asynccontextmanager
async def own_phone(context: Context, config: Config) -> AsyncIterator[Phone]:
    """On the way out it hangs up, unregisters, and prints the ladder."""
    context.has_cleanup = True
    phone = Phone(context.reactor, sip=config.sip, media=config.media, identity=config.identity)
    with capturing(context) as capture:
        try:
            phone.start()
        except PhoneError as error:
            raise Failed(Exit.LOCAL, error.reason, with_its_setting(context.options, str(error))) from None
        if context.options.ladder or context.options.pcap is not None:
            capture.watch(phone)
        try:
            yield phone
        finally:
            bound = [each.aor for each in phone.accounts.values() if each.info().state != "unregistered"]
            await phone.stop()
            for aor in bound:
                await refresh_registration(context, config, aor)


def registration_failure(error: AccountError, message: str) -> Failed:
    code = Exit.NETWORK if error.step in ("dns", "connect", "tls", "timeout") else Exit.REFUSED
    return Failed(code, "registration_failed", message)
