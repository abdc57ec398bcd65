"""Decides who is calling or writing, and whether the account takes requests from them."""

from typing import TYPE_CHECKING

from twisted_sipua.identity.caller_id import CallerId
from twisted_sipua.identity.decision import connected_identity, decide, refusal_for
from twisted_sipua.identity.named_party import NamedParty, names_a_party
from twisted_sipua.identity.provider_word import has_provider_word
from twisted_sipua.identity.recipient import Recipient
from twisted_sipua.identity.verdict import Verdict
from twisted_sipua.sip.transactions.server import Incoming
from twisted_sipua.sip.transport.flow import Flow
from twisted_sipua.wire.message import Request

if TYPE_CHECKING:
    from twisted_sipua.phone.accounts.user_agent import Line


class AccountIdentifier:
    """Caller ID by one account's trusted hops and settings."""

    __slots__ = ("_line",)

    def __init__(self, line: "Line") -> None:
        self._line = line

    async def sender_of(self, request: Request, flow: Flow) -> CallerId:
        arrived = self._line.core.reactor.seconds()
        trusted = await self._line.trusted_hops.include(flow)
        return (await _identify(self._line, request, flow, trusted, arrived))[0]

    async def believe(self, named: NamedParty, flow: Flow) -> CallerId | None:
        if not await self._line.trusted_hops.include(flow):
            return None
        return connected_identity(named, domain_vouches=self._line.domain_vouches)


async def screen(line: "Line", incoming: Incoming) -> CallerId | None:
    """None if the request has been refused, or was cancelled meanwhile."""
    arrived = line.core.reactor.seconds()
    found = await screen_from(line, incoming, await is_from_trusted_hop(line, incoming), arrived)
    return found[0] if found else None


async def is_from_trusted_hop(line: "Line", incoming: Incoming) -> bool:
    """False also where it makes no difference to the caller ID, since the check may need DNS."""
    request = incoming.request
    matters = line.settings.accept == "proxy" or "identity" in request
    if matters or names_a_party(request) or has_provider_word(request):
        return await line.trusted_hops.include(incoming.flow)
    return False


async def screen_from(
    line: "Line", incoming: Incoming, trusted_hop: bool, arrived: float
) -> tuple[CallerId, Verdict | None] | None:
    """As `screen`, where the hop has been judged."""
    caller_id, verdict = await _identify(line, incoming.request, incoming.flow, trusted_hop, arrived)
    if incoming.is_answered:
        return None
    if refusal := refusal_for(line.settings.accept, caller_id, verdict, trusted_hop=trusted_hop):
        incoming.reply(*refusal)
    elif line.removed or line.core.stopping:
        incoming.reply(480)
    else:
        return caller_id, verdict
    return None


async def _identify(
    line: "Line", request: Request, flow: Flow, trusted_hop: bool, arrived: float
) -> tuple[CallerId, Verdict | None]:
    verdict, settings = None, line.settings
    if "identity" in request:
        recipient = Recipient(line.id, line.aor, settings.numbers, settings.country, flow.local[0])
        verdict = await line.core.verifier.verify(
            request, recipient=recipient, trusted_hop=trusted_hop, since=arrived
        )
    return decide(request, verdict, trusted_hop=trusted_hop, domain_vouches=line.domain_vouches), verdict
