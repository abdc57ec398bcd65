"""Text messages."""

import msgspec

from twisted_sipua.control.methods.context import Context
from twisted_sipua.control.params import AccountId, Params, Target


class SendMessage(Params, frozen=True):
    to: Target
    text: str
    account: AccountId = None


class MessageSent(msgspec.Struct, frozen=True):
    status: int


async def send_message(context: Context, params: SendMessage) -> MessageSent:
    """Send a text message. The result comes once the far end has answered."""
    return MessageSent(await context.phone.account(params.account).send_message(params.to, params.text))
