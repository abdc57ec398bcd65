"""Decides who is calling or writing, and whether the account takes requests from them."""

from typing import TYPE_CHECKING

from ..identity.caller_id import CallerId
from ..identity.decision import decide, refusal_for
from ..sip.server_transaction import Incoming

if TYPE_CHECKING:
    from .line import Line


async def screen(line: "Line", incoming: Incoming) -> CallerId | None:
    """None if the request has been refused, or was cancelled meanwhile."""
    request, accept = incoming.request, line.settings.accept
    # The check may need DNS, so it is made only where its result counts.
    hop_matters = (
        accept == "proxy" or "p-asserted-identity" in request or "verstat" in request.fields["from"][0]
    )
    trusted = hop_matters and await line.trusted_hops.include(incoming.flow)
    vouches = line.domain_vouches
    verdict = None
    if "identity" in request:
        verdict = await line.core.verifier.verify(
            request, recipient=line.id, trusted_hop=trusted, domain_vouches=vouches
        )
    if incoming.is_answered:
        return None
    caller_id = decide(request, verdict, trusted_hop=trusted, domain_vouches=vouches)
    if refusal := refusal_for(accept, caller_id, verdict, trusted_hop=trusted):
        incoming.reply(*refusal)
    elif line.removed or line.core.stopping:
        incoming.reply(480)
    else:
        return caller_id
    return None
