"""The parameters and results of the control methods. They validate requests and yield the schema."""

from typing import Annotated, Literal

import msgspec
from msgspec import Meta

from twisted_sipua.media.files.sound import MAX_RATE, MIN_RATE
from twisted_sipua.phone.snapshots import AccountInfo, CallInfo, WatchInfo, WatchKind

Rate = Literal[8000, 16000, 24000, 48000]
AccountId = Annotated[str | None, Meta(description="An account's aor. Not needed where there is one.")]
CallId = Annotated[str, Meta(description="A call's id.")]
Target = Annotated[str, Meta(description="A URI, or a user name or number in the account's domain.")]


class Params(msgspec.Struct, frozen=True, forbid_unknown_fields=True):
    pass


class Auth(Params, frozen=True):
    token: str


class Subscribe(Params, frozen=True):
    since: Annotated[int, Meta(ge=0)] | None = None


class OnAccount(Params, frozen=True):
    account: AccountId = None


class Dial(Params, frozen=True):
    to: Target
    account: AccountId = None
    headers: dict[str, str] | None = None
    anonymous: bool = False


class OnCall(Params, frozen=True):
    call: CallId


class Hangup(OnCall, frozen=True):
    status: int | None = None


class Mute(OnCall, frozen=True):
    muted: bool


class Dtmf(OnCall, frozen=True):
    digits: str


class Play(OnCall, frozen=True):
    source: Annotated[str, Meta(description="silence, tone:HZ, echo, device, file:PATH or a bare path.")]
    loop: bool = False


class Record(OnCall, frozen=True):
    file: str | None
    side: Literal["remote", "local", "both"] = "remote"


class Stream(OnCall, frozen=True):
    rate: Rate | None


class Audio(OnCall, frozen=True):
    pcm: Annotated[bytes, Meta(description="Little-endian mono samples.")] = b""
    flush: bool = False
    rate: Annotated[int, Meta(ge=MIN_RATE, le=MAX_RATE)] | None = None
    format: Annotated[Literal["int16", "float32"], Meta(description="Floats are from -1 to 1.")] = "int16"


class Transfer(OnCall, frozen=True):
    to: Target | None = None
    to_call: CallId | None = None

    def __post_init__(self) -> None:
        if (self.to is None) == (self.to_call is None):
            raise ValueError("give either to or to_call")


class Merge(Params, frozen=True):
    calls: list[CallId]


class SendMessage(Params, frozen=True):
    to: Target
    text: str
    account: AccountId = None


class Watch(Params, frozen=True):
    uri: str
    kind: WatchKind
    account: AccountId = None


class SelectDevices(Params, frozen=True):
    input: str | None = None
    output: str | None = None


class Empty(msgspec.Struct, frozen=True):
    pass


class Status(msgspec.Struct, frozen=True):
    """`instance` is new with each start of the phone, when `seq` counts from 0 again."""

    seq: int
    instance: str
    accounts: list[AccountInfo]
    calls: list[CallInfo]
    watches: list[WatchInfo]


class Subscribed(Status, frozen=True):
    missed: bool


class MessageSent(msgspec.Struct, frozen=True):
    status: int


class AudioFrame(msgspec.Struct, frozen=True):
    """`lost_ms` is the audio left out just before this frame, because the client was not reading."""

    call: CallId
    rate: Rate
    pcm: bytes
    lost_ms: int
