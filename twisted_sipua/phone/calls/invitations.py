"""An INVITE from its arrival to the moment that it rings, or is refused."""

from typing import TYPE_CHECKING

from twisted_sipua.identity.forwarding import forwarders
from twisted_sipua.media.frames import MediaError
from twisted_sipua.phone.accounts.directory import dialled_number, has_hops
from twisted_sipua.phone.accounts.screening import is_from_trusted_hop, screen_from
from twisted_sipua.phone.call import Call
from twisted_sipua.phone.calls.session import Session
from twisted_sipua.phone.calls.session_timer import refuse_short_interval
from twisted_sipua.phone.calls.setup.answering import Answering
from twisted_sipua.phone.capabilities import refuse_without_sdp
from twisted_sipua.phone.events import CallIncoming
from twisted_sipua.sip.transactions.server import Incoming
from twisted_sipua.sip.transport.hop import Unreachable
from twisted_sipua.wire.grammar import parse_params
from twisted_sipua.wire.sdp import find_sdp

if TYPE_CHECKING:
    from twisted_sipua.phone.accounts.user_agent import Line

_BUSY_HEADERS = [("Retry-After", "10")]


async def consider_invitation(line: "Line", incoming: Incoming) -> None:
    """Raises ParseError for SDP that cannot be read or used."""
    core, request = line.core, incoming.request
    if refuse_without_sdp(incoming) or refuse_short_interval(incoming):
        return
    arrived, is_guarded = core.reactor.seconds(), core.directory.has_trusted_hops
    # Whoever has seen a call's packets knows its tags, so they prove nothing.
    if "replaces" in request and not await line.may_be_sent_on_by(incoming.flow):
        incoming.reply(403, why="only the account's trusted hops can replace a call")
        return
    trusted = await (
        line.trusted_hops.include(incoming.flow) if is_guarded else is_from_trusted_hop(line, incoming)
    )
    key = (line.id, request.call_id, request.from_.tag, request.cseq.number)
    if key in core.invitations:
        # RFC 3261 section 8.2.2.2.
        incoming.reply(482, why="this request has arrived by another path already")
    is_stranger = is_guarded and not trusted and "replaces" not in request
    if incoming.is_answered or (is_stranger and _refuse_stranger(line, incoming)):
        return
    if not (trusted or _may_ring(line, incoming)):
        return
    session = Session(line, "incoming", request.from_.uri.text, dialled_number(request, line.user))
    offer = find_sdp(request)
    choice = session.media.choose(offer) if offer and offer.media else None
    core.invitations.add(key)
    if is_stranger:
        core.strangers.add(session, line, incoming.flow.hop.host)
    try:
        screened = await screen_from(line, incoming, trusted, arrived)
        if screened is None or (trusted and not _makes_room(line, incoming)):
            return
        caller_id, verdict = screened
        session.party.introduce(caller_id, request)
        session.forwarded_by = forwarders(request, verdict.forwarded_by if verdict else ())
        await session.media.open(incoming.flow, choice.host if choice else None)
        # Both steps may have taken time.
        if line.removed or core.stopping:
            incoming.reply(480)
        if not incoming.is_answered and (_makes_room if trusted else _may_ring)(line, incoming):
            _ring(session, Answering(session, incoming, offer, choice, key), incoming)
    except (MediaError, Unreachable) as error:
        incoming.reply(503, headers=_BUSY_HEADERS, why=str(error))
    finally:
        if session.announced is None:
            core.invitations.discard(key)
            core.strangers.discard(session)
            session.media.close()


def _refuse_stranger(line: "Line", incoming: Incoming) -> bool:
    """True if the request has been answered."""
    strangers, phones, accounts = line.core.strangers, line.core.sip.max_calls, line.settings.max_calls
    kept = "the remaining lines are kept for trusted hops"
    if strangers.have_their_share(phones):
        incoming.reply(503, headers=_BUSY_HEADERS, why=kept)
    elif not has_hops(line):
        return False  # every caller is a stranger to such an account, a PBX under test too
    elif accounts is not None and strangers.have_their_share(accounts, line):
        incoming.reply(486, why=kept)
    elif strangers.rings_too_often(incoming.flow.hop.host, min(phones, accounts or phones)):
        incoming.reply(486, why="too many calls from your address are ringing")
    return incoming.is_answered


def _makes_room(line: "Line", incoming: Incoming) -> bool:
    """As `_may_ring`, for a trusted hop's call, to which a stranger's gives way."""
    core, limit = line.core, line.settings.max_calls
    if "replaces" not in incoming.request:
        if limit is not None and len(line.sessions) >= limit:
            core.strangers.make_room(line)
        elif len(core.calls) >= core.sip.max_calls:
            core.strangers.make_room()
    return _may_ring(line, incoming)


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
