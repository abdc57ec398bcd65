"""The control methods. Each one calls the Python API; its annotations and docstring are its schema."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple, TypeVar

import msgspec
import numpy as np
from twisted.internet.defer import Deferred
from twisted.python.failure import Failure

from twisted_sipua.control import params as p
from twisted_sipua.control.access import Files
from twisted_sipua.control.feed import Feed
from twisted_sipua.control.openrpc import describe
from twisted_sipua.control.streams import Streams
from twisted_sipua.control.tracing import StartTrace, Trace, TraceEnded
from twisted_sipua.media.audio.sources import parse_source
from twisted_sipua.media.frames import MediaError
from twisted_sipua.phone.errors import PhoneError
from twisted_sipua.phone.phone import Phone
from twisted_sipua.phone.settings.tables import AccountSettings
from twisted_sipua.phone.snapshots import AccountInfo, CallInfo, CallStats, Devices

F = TypeVar("F", bound=Callable[..., Any])
DONE = p.Empty()


@dataclass(slots=True)
class Client:
    """What a method may use, and on whose behalf."""

    phone: Phone
    feed: Feed
    files: Files
    streams: Streams
    trace: Trace
    is_local: bool
    notify: Callable[[bytes], None]
    authenticate: Callable[[str], None]


class Method(NamedTuple):
    run: Callable[[Client, Any], Any]
    params: type[msgspec.Struct]
    result: Any
    summary: str


METHODS: dict[str, Method] = {}


def _method(name: str) -> Callable[[F], F]:
    def register(run: F) -> F:
        types = run.__annotations__
        METHODS[name] = Method(run, types["params"], types["return"], run.__doc__ or "")
        return run

    return register


def _in_background(outcome: Deferred[Any]) -> None:
    """The far end's answer reaches clients as an event."""
    outcome.addErrback(Failure.trap, PhoneError)


@_method("auth")
def auth(client: Client, params: p.Auth) -> p.Empty:
    """Present the token. Clients on a Unix socket need not."""
    client.authenticate(params.token)
    return DONE


@_method("rpc.discover")
def discover(client: Client, params: p.Params) -> dict[str, Any]:
    """This interface as an OpenRPC document."""
    return describe(tuple((name, *method[1:]) for name, method in METHODS.items()))


@_method("status")
def status(client: Client, params: p.Params) -> p.Status:
    """The accounts, calls and watches as they are now."""
    phone = client.phone
    return p.Status(
        phone.seq,
        client.feed.instance,
        [account.info() for account in phone.accounts.values()],
        [call.info() for call in phone.calls.values()],
        [watch for account in phone.accounts.values() for watch in account.watches()],
    )


@_method("subscribe")
def subscribe(client: Client, params: p.Subscribe) -> p.Subscribed:
    """The status, then the kept events after `since`, then every later event."""
    missed = client.feed.subscribe(client.notify, params.since)
    return p.Subscribed(**msgspec.structs.asdict(status(client, p.Params())), missed=missed)


@_method("account.add")
def add_account(client: Client, params: AccountSettings) -> AccountInfo:
    """Add an account and start registering it. It is not saved."""
    if not client.is_local and (params.password_file is not None or params.password_env is not None):
        raise PhoneError(
            "forbidden", "network clients cannot use password_file or password_env; send password"
        )
    return client.phone.add_account(params).info()


@_method("account.remove")
def remove_account(client: Client, params: p.OnAccount) -> AccountInfo:
    """End an account's calls, unregister it and forget it."""
    account = client.phone.account(params.account)
    _in_background(account.remove())
    return account.info()


@_method("account.register")
def register(client: Client, params: p.OnAccount) -> AccountInfo:
    """Register, or refresh the registration at once."""
    account = client.phone.account(params.account)
    account.register()
    return account.info()


@_method("account.unregister")
def unregister(client: Client, params: p.OnAccount) -> AccountInfo:
    """Unregister, and keep the account."""
    account = client.phone.account(params.account)
    _in_background(account.unregister())
    return account.info()


@_method("call.dial")
def dial(client: Client, params: p.Dial) -> CallInfo:
    """Start a call."""
    account = client.phone.account(params.account)
    return account.dial(params.to, headers=params.headers, anonymous=params.anonymous).info()


@_method("call.answer")
def answer(client: Client, params: p.OnCall) -> CallInfo:
    """Answer a ringing call."""
    call = client.phone.call(params.call)
    call.answer()
    return call.info()


@_method("call.hangup")
def hangup(client: Client, params: p.Hangup) -> CallInfo:
    """Cancel, reject with `status` or end a call, as its state needs."""
    call = client.phone.call(params.call)
    _in_background(call.hangup(params.status))
    return call.info()


@_method("call.hold")
def hold(client: Client, params: p.OnCall) -> CallInfo:
    """Put a call on hold."""
    call = client.phone.call(params.call)
    _in_background(call.hold())
    return call.info()


@_method("call.resume")
def resume(client: Client, params: p.OnCall) -> CallInfo:
    """Take a call off hold."""
    call = client.phone.call(params.call)
    _in_background(call.resume())
    return call.info()


@_method("call.mute")
def mute(client: Client, params: p.Mute) -> CallInfo:
    """Send silence, or stop doing so."""
    call = client.phone.call(params.call)
    call.mute(params.muted)
    return call.info()


@_method("call.dtmf")
def dtmf(client: Client, params: p.Dtmf) -> p.Empty:
    """Press keys."""
    client.phone.call(params.call).send_dtmf(params.digits)
    return DONE


@_method("call.play")
async def play(client: Client, params: p.Play) -> p.Empty:
    """Change what the far end hears."""
    call = client.phone.call(params.call)
    await call.play(_source(client, params.source), loop=params.loop, wait=False)
    return DONE


def _source(client: Client, text: str) -> str:
    """Whether `text` names a file is decided here alone, so that no spelling gets past `locate`."""
    try:
        path = parse_source(text).path
    except MediaError as error:
        if text.strip().lower().startswith(("tone:", "file:")) or not {".", "/"} & set(text):
            raise PhoneError(error.reason, str(error)) from None
        name = text.strip()
    else:
        if path is None:
            return text
        name = str(path)
    return "file:" + client.files.locate(name, confined=not client.is_local)


@_method("call.record")
async def record(client: Client, params: p.Record) -> p.Empty:
    """Record to a new WAV file; a `file` of null stops."""
    call = client.phone.call(params.call)
    file = None if params.file is None else client.files.locate(params.file, confined=not client.is_local)
    await call.record(file, side=params.side)
    return DONE


@_method("call.stream")
def stream(client: Client, params: p.Stream) -> p.Empty:
    """Send this client the far end's audio as `call.audio` notifications; a `rate` of null stops."""
    call = client.phone.call(params.call)
    if params.rate is None:
        client.streams.stop(call.id)
    else:
        client.streams.start(call.id, params.rate)
    return DONE


@_method("call.audio")
def audio(client: Client, params: p.Audio) -> p.Empty:
    """Queue audio for the far end; `flush` first drops what is queued."""
    call = client.phone.call(params.call)
    rate = params.rate or client.streams.rate(call.id)
    if rate is None and params.pcm:
        raise PhoneError("invalid_params", "rate: give it, or set it with call.stream first")
    if params.format == "float32" and len(params.pcm) % 4:
        raise PhoneError("bad_audio", f"{len(params.pcm)} bytes are not a whole number of 32-bit floats")
    if params.pcm or params.flush:
        pcm = np.frombuffer(params.pcm, "<f4") if params.format == "float32" else params.pcm
        call.send_audio(pcm, rate=rate or 8000, flush=params.flush)
    return DONE


@_method("call.transfer")
def transfer(client: Client, params: p.Transfer) -> p.Empty:
    """Transfer the far end to an address (blind) or to another call's far end (attended)."""
    call = client.phone.call(params.call)
    target = client.phone.call(params.to_call) if params.to_call is not None else params.to or ""
    _in_background(call.transfer(target))
    return DONE


@_method("call.merge")
def merge(client: Client, params: p.Merge) -> p.Empty:
    """Join calls in a local conference."""
    client.phone.merge([client.phone.call(call) for call in params.calls])
    return DONE


@_method("call.stats")
def stats(client: Client, params: p.OnCall) -> CallStats:
    """A call's quality so far."""
    return client.phone.call(params.call).stats()


@_method("message.send")
async def send_message(client: Client, params: p.SendMessage) -> p.MessageSent:
    """Send a text message. The result comes once the far end has answered."""
    return p.MessageSent(await client.phone.account(params.account).send_message(params.to, params.text))


@_method("watch.add")
def add_watch(client: Client, params: p.Watch) -> p.Empty:
    """Follow someone's presence, busy lamp or voicemail."""
    client.phone.account(params.account).watch(params.uri, params.kind)
    return DONE


@_method("watch.remove")
def remove_watch(client: Client, params: p.Watch) -> p.Empty:
    """Stop following."""
    client.phone.account(params.account).unwatch(params.uri, params.kind)
    return DONE


@_method("trace.start")
def start_trace(client: Client, params: StartTrace) -> p.Empty:
    """Send this client each SIP message, masked, as `trace.packet`; with `rtp`, RTP and RTCP too."""
    client.trace.start(rtp=params.rtp)
    return DONE


@_method("trace.stop")
def stop_trace(client: Client, params: p.Params) -> TraceEnded:
    """End this client's trace."""
    return client.trace.stop()


@_method("device.list")
async def list_devices(client: Client, params: p.Params) -> Devices:
    """The microphones and speakers of the phone's machine."""
    return await client.phone.devices()


@_method("device.select")
async def select_devices(client: Client, params: p.SelectDevices) -> p.Empty:
    """Choose the microphone and the speaker."""
    await client.phone.select_devices(input=params.input, output=params.output)
    return DONE
