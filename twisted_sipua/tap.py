"""`twistd sipua` and `twist sipua`: the flags, and the making of the service."""

import gc
import os
import resource
import signal
from collections.abc import Sequence
from contextlib import suppress
from typing import Any

from twisted.python import usage

from .config import Config, ConfigError, Tables, check_tables, read_tables, with_absolute_paths
from .phone.errors import PhoneError
from .service import CannotStart, PhoneService
from .steady_clock import use_steady_clock

PASSWORD_VARIABLE = "SIPUA_PASSWORD"

# The key that each flag overrides.
_KEYS = {
    "listen": "sip.listen",
    "trace": "sip.trace",
    "control": "control.listen",
    "source": "media.source",
    "proxy": "account.proxy",
    "auto-answer": "account.auto_answer",
}


class Options(usage.Options):
    synopsis = "[options]"
    longdesc = (
        f"A SIP phone, driven over JSON-RPC. Flags override the file. ${PASSWORD_VARIABLE} holds the "
        "password for --account."
    )
    optParameters = (
        ("config", "c", None, "A TOML file of settings."),
        ("account", None, None, "Run this account alone, such as sip:alice@example.com."),
        ("proxy", None, None, "The outbound proxy, such as 'sip:edge.example.com;transport=tcp'."),
        ("source", None, None, "What callers hear: silence, tone:440, echo, file:greeting.wav or device."),
    )
    optFlags = (
        ("auto-answer", None, "Answer every call."),
        ("no-register", None, "Make and take direct calls, with no registrar."),
        ("sandbox", None, "Need no provider: run in an embedded SIP domain, with others to call."),
        ("trace", None, "Log SIP messages, with credentials and keys masked."),
    )

    config: Config

    def __init__(self) -> None:
        super().__init__()  # type: ignore[no-untyped-call]
        self["listen"] = []
        self["control"] = []

    def opt_listen(self, address: str) -> None:
        """Where SIP listens, such as udp:0.0.0.0:5060. Can be repeated."""
        self["listen"].append(address)

    def opt_control(self, endpoint: str) -> None:
        """Where the control channel listens, such as unix:phone.sock. Can be repeated."""
        self["control"].append(endpoint)

    def parseOptions(self, options: Sequence[str] | None = None) -> None:
        # A UsageError would bury the cause under twistd's whole help text.
        try:
            super().parseOptions(options)  # type: ignore[no-untyped-call]
        except usage.UsageError as error:
            hint = f"set ${PASSWORD_VARIABLE}" if "--pass" in str(error) else "see --help"
            raise CannotStart(f"{error}; {hint}") from None
        except ConfigError as error:
            raise CannotStart(error) from None

    def parseArgs(self, *arguments: str) -> None:
        if arguments:
            raise usage.UsageError("only flags are taken, such as --config FILE or --account URI")

    def postOptions(self) -> None:
        tables = read_tables(self["config"]) if self["config"] is not None else {}
        flags = {key: f"--{flag}" for flag, key in _KEYS.items() if self[flag]}
        if self["sandbox"]:
            if self["account"] or self["proxy"] or self["no-register"]:
                raise ConfigError("--sandbox has its own account: drop --account, --proxy and --no-register")
            tables["account"] = [{"aor": "sip:you@sandbox.test"}]
        elif self["account"] is not None:
            tables["account"] = [self._account(tables)]
            flags["account.aor"] = "--account"
        self._override(tables)
        self.config = check_tables(tables, self["config"], flags)

    def _account(self, tables: Tables) -> dict[str, Any]:
        same = (entry for entry in tables.get("account", ()) if entry.get("aor") == self["account"])
        account = next(same, {"aor": self["account"]})
        if os.environ.get(PASSWORD_VARIABLE):
            account.pop("password", None)
            account.pop("password_file", None)
            account["password_env"] = PASSWORD_VARIABLE
        return account

    def _override(self, tables: Tables) -> None:
        given: Tables = {}
        for flag, key in _KEYS.items():
            if self[flag]:
                name, _, field = key.partition(".")
                given.setdefault(name, {})[field] = True if isinstance(self[flag], int) else self[flag]
        if self["no-register"]:
            given.setdefault("account", {})["register"] = False
        for_accounts = given.pop("account", {})
        if for_accounts and not tables.get("account"):
            raise ConfigError("--proxy, --auto-answer and --no-register need an account: add --account URI")
        for account in tables.get("account", ()):
            account.update(for_accounts)
        for name, table in with_absolute_paths(given, os.getcwd()).items():
            tables.setdefault(name, {}).update(table)


def makeService(options: Options) -> PhoneService:
    from twisted.internet import reactor

    prepare_process(reactor)
    kind = PhoneService
    if options["sandbox"]:
        from .playground import SandboxService

        kind = SandboxService
    try:
        service = kind(reactor, options.config)
    except PhoneError as error:
        raise CannotStart(error) from None
    # Once twistd has daemonised, an error no longer reaches the terminal whole, so the sockets are opened
    # now. They must wait if twistd is yet to change the user or the root that they belong to.
    twistd: dict[str, object] = options.parent or {}
    if all(twistd.get(key) is None for key in ("uid", "gid", "chroot")):
        service.bind()
    return service


def prepare_process(reactor: Any) -> None:
    use_steady_clock(reactor)
    raise_descriptor_limit()
    # A full collection that walks every imported module takes longer than a tick of the media clock.
    gc.freeze()
    # Closing the terminal should end calls properly too. Under nohup the signal stays ignored.
    if signal.getsignal(signal.SIGHUP) == signal.SIG_DFL:
        signal.signal(signal.SIGHUP, lambda *_: signal.raise_signal(signal.SIGTERM))


def raise_descriptor_limit() -> None:
    """A call takes two descriptors, and the usual soft limit is 1024."""
    soft, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
    # macOS reports no hard limit, and then refuses more than its own.
    for wanted in (2**20, 2**16, 10240) if hard == resource.RLIM_INFINITY else (hard,):
        with suppress(ValueError, OSError):
            if 0 <= soft < wanted:
                resource.setrlimit(resource.RLIMIT_NOFILE, (wanted, hard))
            return
