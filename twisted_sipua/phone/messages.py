"""Text messages (RFC 3428)."""

import codecs
from contextlib import suppress

from twisted_sipua.phone.accounts.requests import Requests
from twisted_sipua.phone.accounts.screening import Screening
from twisted_sipua.phone.accounts.status import AccountStatus
from twisted_sipua.phone.errors import PhoneError
from twisted_sipua.phone.events import EventHub, MessageReceived
from twisted_sipua.phone.user_input import expect_type
from twisted_sipua.sip.transactions.server import Incoming
from twisted_sipua.wire.grammar import split_value, unquote
from twisted_sipua.wire.message import Message
from twisted_sipua.wire.multipart import find_part
from twisted_sipua.wire.uri import Uri

MAX_TEXT_BYTES = 32768
# Python has "encodings" that are no character sets, and some take more than linear time.
_CHARSET_FAMILIES = ("utf-", "iso8859", "cp", "koi8", "gb", "big5", "euc", "shift_jis", "iso2022", "mac-")


def encoded_text(text: str) -> bytes:
    expect_type("the text", text, str)
    body = text.encode("utf-8", "replace")
    if len(body) > MAX_TEXT_BYTES:
        raise PhoneError("too_long", f"a message can hold {MAX_TEXT_BYTES} bytes, and this has {len(body)}")
    return body


async def send_message(requests: Requests, to: Uri, body: bytes) -> int:
    await requests.ready()
    series = requests.series(to)
    request, path = requests.build("MESSAGE", to, series)
    request.set_body("text/plain;charset=UTF-8", body)
    return (await requests.exchange(request, path, series.next_cseq, user_chose=True).run()).status


async def receive_message(
    incoming: Incoming, screening: Screening, account: AccountStatus, hub: EventHub
) -> None:
    request = incoming.request
    is_text = request.content_type.startswith("text/") or not request.content_type
    part = request if is_text else find_part(request, "text/plain", "text/html")
    if part is None:
        incoming.reply(415, headers=[("Accept", "text/plain, text/html, multipart/mixed")])
    elif caller_id := await screening.screen(incoming):
        incoming.reply(200)
        content_type = part.content_type if part.content_type.isprintable() else ""
        hub.emit(MessageReceived, account.info(), caller_id, content_type or "text/plain", _decoded(part))


def _decoded(part: Message) -> str:
    charset = unquote(split_value(part.get("content-type") or "")[1].get("charset") or "utf-8")
    with suppress(LookupError, ValueError):
        name = codecs.lookup(charset[:40]).name
        if name.startswith(_CHARSET_FAMILIES) and name != "utf-7":
            return part.body.decode(name).removeprefix("\ufeff")
    try:
        return part.body.decode("utf-8-sig")
    except UnicodeDecodeError:
        return part.body.decode("cp1252", "replace")
