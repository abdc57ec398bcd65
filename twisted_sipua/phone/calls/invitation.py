"""An INVITE from its arrival to the moment that it rings, or is refused."""

from typing import TYPE_CHECKING

from ...media.audio import MediaError
from ...sip.hop import Unreachable
from ...sip.server_transaction import Incoming
from ...wire.grammar import parse_params
from ...wire.sdp import find_sdp
from ..call import Call
from ..capabilities import refuse_without_sdp
from ..directory import dialled_number
from ..events import CallIncoming
from ..screening import screen
from .answering import Answering
from .session import Session
from .session_timer import refuse_short_interval

if TYPE_CHECKING:
    from ..line import Line

_BUSY_HEADERS = [("Retry-After", "10")]


async def consider_invitation(line: "Line", incoming: Incoming) -> None:
    """Raises ParseError for SDP that cannot be read or used."""
    core, request = line.core, incoming.request
    if refuse_without_sdp(incoming) or refuse_short_interval(incoming):
        return
    # Whoever has seen a call's packets knows its tags, so they prove nothing.
    if "replaces" in request and not await line.may_be_sent_on_by(incoming.flow):
        incoming.reply(403, why="only the account's trusted hops can replace a call")
        return
    key = (line.id, request.call_id, request.from_.tag, request.cseq.number)
    if key in core.invitations:
        incoming.reply(
            482, why="this request has arrived by another path already"
        )  # RFC 3261 section 8.2.2.2
        return
    if not _may_ring(line, incoming):
        return
    session = Session(line, "incoming", request.from_.uri.text, dialled_number(request, line.user))
    offer = find_sdp(request)
    choice = session.media.choose(offer) if offer and offer.media else None
    core.invitations.add(key)
    try:
        caller_id = await screen(line, incoming)
        if caller_id is None:
            return
        session.party.introduce(caller_id, request)
        await session.media.open(incoming.flow, choice.host if choice else None)
        # Both steps may have taken time.
        if line.removed or core.stopping:
            incoming.reply(480)
        if not incoming.is_answered and _may_ring(line, incoming):
            _ring(session, Answering(session, incoming, offer, choice, key), incoming)
    except (MediaError, Unreachable) as error:
        incoming.reply(503, headers=_BUSY_HEADERS, why=str(error))
    finally:
        if session.announced is None:
            core.invitations.discard(key)
            session.media.close()


def _may_ring(line: "Line", incoming: Incoming) -> bool:
    core, limit = line.core, line.settings.max_calls
    if "replaces" in incoming.request:
        return _call_to_replace(line, incoming) is not None
    if len(core.calls) >= core.sip.max_calls:
        incoming.reply(503, headers=_BUSY_HEADERS, why="the phone has as many calls as sip.max_calls allows")
    elif limit is not None and len(line.sessions) >= limit:
        incoming.reply(486)
    return not incoming.is_answered


def _call_to_replace(line: "Line", incoming: Incoming) -> Session | None:
    """RFC 3891 section 3."""
    values = incoming.request.lines("replaces")
    call_id, _, rest = values[0].partition(";")
    params = parse_params(rest)
    ours, theirs = params.get("to-tag") or "", params.get("from-tag") or ""
    dialogs = line.core.dialogs
    entry = dialogs.get((call_id.strip(), ours, theirs)) or dialogs.get(
        (call_id.strip(), ours, theirs.strip("0"))
    )
    if len(values) > 1 or not ours or not theirs:
        incoming.reply(400, why="Replaces must name one call, with both tags")
    elif entry is None or entry[0].line is not line:
        incoming.reply(481)
    elif entry[0].end is not None:
        incoming.reply(603)
    elif not line.settings.allow_transfer:
        incoming.reply(403, why="this account takes no transfers")
    elif entry[0].state != "active" and entry[0].direction == "incoming":
        incoming.reply(481)
    elif entry[0].state == "active" and "early-only" in params:
        incoming.reply(486)
    else:
        return entry[0]
    return None


def _ring(session: Session, answering: Answering, incoming: Incoming) -> None:
    core, line = session.core, session.line
    replaced = _call_to_replace(line, incoming) if "replaces" in incoming.request else None
    with core.hub:
        caller_id = session.party.caller_id
        if caller_id is not None and caller_id.anonymous:
            session.remote = caller_id.uri
        session.show_headers(incoming.request)
        session.setup = answering
        if replaced is not None:
            session.take_place_of(replaced)
        call = Call(session)
        session.announce(CallIncoming)
        if core.call_waiters:
            core.call_waiters.wake_first(call)
        else:
            core.unclaimed[session.id] = call
        # No 180 right before a 200: proxies often swap the two, which upsets some callers.
        answering.answer() if replaced is not None or line.settings.auto_answer else answering.ring()
        if replaced is not None and session.end is None:
            replaced.drop("remote", 200, "Replaced by a transferred call")
