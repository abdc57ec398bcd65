"""One way to work a call, on the command's own phone or on the running one.

Both speak the control channel's words: its methods, and its events as (name, parameters).
"""

import base64
import os
import re
from collections.abc import AsyncIterator, Callable
from contextlib import asynccontextmanager
from typing import Any, Protocol

import msgspec
from twisted.internet.defer import Deferred, maybeDeferred, succeed

from ..control.client import ControlClient
from ..diagnostics.hearing import RATE
from ..phone.account import Account
from ..phone.errors import PhoneError
from ..phone.events import CallIncoming, Event
from ..phone.phone import Phone
from ..phone.waiting import unheeded
from .context import Context
from .exits import Exit, Failed, usage_error
from .own_phone import own_phone, registration_failure
from .remote import ask, reach
from .settings import load_settings

BUSY_HERE = 486  # a 6xx would also stop the account's other phones from ringing
REGISTER_SECONDS = 30.0

_OWN_FLAGS = (
    "config",
    "proxy",
    "auth_user",
    "listen",
    "ca_file",
    "ladder",
    "pcap",
    "no_register",
    "codec",
    "srtp",
)


class Listener(Protocol):
    def event(self, name: str, params: dict[str, Any]) -> None: ...

    def audio(self, pcm: bytes) -> None: ...

    def fail(self, failure: Failed) -> None: ...


# Takes a control method's name and parameters. Its result fails with PhoneError.
Handset = Callable[[str, dict[str, Any]], Deferred[Any]]


@asynccontextmanager
async def pick_up(context: Context, listener: Listener) -> AsyncIterator[Handset]:
    client = await _running_phone(context, listener)
    context.has_cleanup = True
    if client is not None:
        yield await _through(context, client, listener)
        return
    config = load_settings(context.options)
    async with own_phone(context, config) as phone:
        handset = _OwnHandset(phone, listener, takes_a_call=context.options.command == "answer")
        account = phone.add_account(config.accounts[0])
        if config.accounts[0].register:
            await _register(context, account)
        elif context.options.command == "answer":
            context.progress(f"Listening on {', '.join(phone.listening)}")
        yield handset.request


async def _running_phone(context: Context, listener: Listener) -> ControlClient | None:
    """None where the command is to use a phone of its own."""
    options = context.options
    own_flag = next((flag for flag in _OWN_FLAGS if getattr(options, flag)), None)
    is_chosen = options.daemon or options.control is not None or options.token_file is not None
    is_bare = options.command == "call" and not re.search(r"(?i)@|^\s*<?sips?:", options.to)
    if is_chosen and own_flag:
        raise usage_error(f"--{own_flag.replace('_', '-')} does not go with a running phone")
    if not is_chosen and (own_flag or options.account or (options.command == "call" and not is_bare)):
        if is_bare and not (options.account or options.config or (options.proxy and ":" in options.to)):
            raise usage_error(f"{options.to!r} has no domain: write a SIP URI, or give --account")
        return None

    def notified(name: str, params: dict[str, Any]) -> None:
        if name == "call.audio":
            listener.audio(base64.b64decode(params["pcm"]))
        elif name != "call.incoming" or options.account in (None, params["call"]["account"]):
            listener.event(name, params)

    try:
        return await reach(context, notified)
    except Failed as failure:
        if is_chosen or failure.reason != "cannot_connect":
            raise
        if is_bare:
            message = f"no phone is running to call {options.to!r} with: write a SIP URI, or give --account"
            raise Failed(failure.code, failure.reason, message) from None
    return None


async def _through(context: Context, client: ControlClient, listener: Listener) -> Handset:
    options = context.options
    gone = Failed(Exit.NO_DAEMON, "disconnected", "the running phone has gone away")
    client.closed().addCallback(lambda _: listener.fail(gone))
    status = await ask(context, client, "subscribe")
    if options.account not in (None, *(account["aor"] for account in status["accounts"])):
        raise Failed(Exit.LOCAL, "no_such_account", f"the running phone has no account {options.account}")
    context.progress("Using the running phone")
    for call in status["calls"]:
        if (call["direction"], call["state"]) == ("incoming", "ringing") and client.on_notification:
            client.on_notification("call.incoming", {"call": call})
    # The phone has another working folder. Over a network, names are within its control.files.
    if options.token_file is None:
        if options.record is not None:
            options.record = os.path.abspath(options.record)
        if options.play is not None and options.play.startswith("file:"):
            options.play = "file:" + os.path.abspath(options.play.removeprefix("file:"))
    return client.request


async def _register(context: Context, account: Account) -> None:
    context.progress(f"Registering {account.aor}")
    seconds = context.options.timeout or REGISTER_SECONDS
    try:
        await context.wait(
            account.registered(), seconds, f"not registered after {seconds:g} s; try 'sipua check'"
        )
    except PhoneError as error:
        problem = account.info().error
        assert problem is not None
        raise registration_failure(problem, f"{error}; try 'sipua check'") from None
    context.progress("Registered")


class _OwnHandset:
    def __init__(self, phone: Phone, listener: Listener, *, takes_a_call: bool) -> None:
        self._phone, self._listener, self._takes_a_call = phone, listener, takes_a_call
        phone.subscribe(self._pass_on)

    def _pass_on(self, event: Event) -> None:
        if isinstance(event, CallIncoming):
            is_wanted, self._takes_a_call = self._takes_a_call, False
            if not is_wanted:
                if call := self._phone.calls.get(event.call.id):
                    call.hangup(BUSY_HERE)
                return
        self._listener.event(event.name, msgspec.to_builtins(event))

    def request(self, method: str, params: dict[str, Any]) -> Deferred[Any]:
        return maybeDeferred(self._run, method, params)

    def _run(self, method: str, params: dict[str, Any]) -> Deferred[Any]:
        if method == "call.dial":
            account = self._phone.account()
            call = account.dial(params["to"], headers=params["headers"], anonymous=params["anonymous"])
            return succeed(msgspec.to_builtins(call.info()))
        call = self._phone.call(params["call"])
        actions: dict[str, Callable[[], Any]] = {
            "call.answer": call.answer,
            # Stopping the phone waits for the far end's answer, and once is enough.
            "call.hangup": lambda: unheeded(call.hangup(params["status"])),
            "call.play": lambda: call.play(params["source"], wait=False),
            "call.record": lambda: call.record(params["file"]),
            "call.dtmf": lambda: call.send_dtmf(params["digits"]),
            "call.stream": lambda: call.stream(RATE, self._listener.audio),
        }
        return maybeDeferred(actions[method])
