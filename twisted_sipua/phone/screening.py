"""Decides who is calling or writing, and whether the account takes requests from them."""

from typing import TYPE_CHECKING

from ..identity.caller_id import CallerId
from ..identity.decision import connected_identity, decide, refusal_for
from ..identity.named_party import NamedParty, names_a_party
from ..identity.verdict import Verdict
from ..sip.flow import Flow
from ..sip.server_transaction import Incoming
from ..wire.message import Request

if TYPE_CHECKING:
    from .line import Line


class AccountIdentifier:
    """Caller ID by one account's trusted hops and settings."""

    __slots__ = ("_line",)

    def __init__(self, line: "Line") -> None:
        self._line = line

    async def sender_of(self, request: Request, flow: Flow) -> CallerId:
        return (await _examine(self._line, request, flow))[0]

    async def believe(self, named: NamedParty, flow: Flow) -> CallerId | None:
        if not await self._line.trusted_hops.include(flow):
            return None
        return connected_identity(named, domain_vouches=self._line.domain_vouches)


async def screen(line: "Line", incoming: Incoming) -> CallerId | None:
    """None if the request has been refused, or was cancelled meanwhile."""
    caller_id, verdict, trusted = await _examine(line, incoming.request, incoming.flow)
    if incoming.is_answered:
        return None
    if refusal := refusal_for(line.settings.accept, caller_id, verdict, trusted_hop=trusted):
        incoming.reply(*refusal)
    elif line.removed or line.core.stopping:
        incoming.reply(480)
    else:
        return caller_id
    return None


async def _examine(line: "Line", request: Request, flow: Flow) -> tuple[CallerId, Verdict | None, bool]:
    # The check may need DNS, so it is made only where its result counts.
    hop_matters = (
        line.settings.accept == "proxy" or names_a_party(request) or "verstat" in request.fields["from"][0]
    )
    trusted = hop_matters and await line.trusted_hops.include(flow)
    vouches = line.domain_vouches
    verdict = None
    if "identity" in request:
        verdict = await line.core.verifier.verify(
            request, recipient=line.id, trusted_hop=trusted, domain_vouches=vouches
        )
    return decide(request, verdict, trusted_hop=trusted, domain_vouches=vouches), verdict, trusted
