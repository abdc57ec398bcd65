"""The parameters and results that several methods share. They validate requests and yield the schema."""

from typing import Annotated, Literal

import msgspec
from msgspec import Meta

Rate = Literal[8000, 16000, 24000, 48000]
AccountId = Annotated[str | None, Meta(description="An account's aor. Not needed where there is one.")]
CallId = Annotated[str, Meta(description="A call's id.")]
Target = Annotated[str, Meta(description="A URI, or a user name or number in the account's domain.")]


class Params(msgspec.Struct, frozen=True, forbid_unknown_fields=True):
    pass


class OnAccount(Params, frozen=True):
    account: AccountId = None


class OnCall(Params, frozen=True):
    call: CallId


class Empty(msgspec.Struct, frozen=True):
    pass


DONE = Empty()
