"""Decides who is calling or writing, and whether the account takes requests from them."""

from twisted_sipua.identity.caller_id import CallerId
from twisted_sipua.identity.decision import connected_identity, decide, refusal_for
from twisted_sipua.identity.named_party import NamedParty, names_a_party
from twisted_sipua.identity.provider_word import has_provider_word
from twisted_sipua.identity.recipient import Recipient
from twisted_sipua.identity.verdict import Verdict
from twisted_sipua.identity.verifier import Verifier
from twisted_sipua.phone.accounts.profile import Profile
from twisted_sipua.phone.accounts.status import AccountStatus
from twisted_sipua.phone.accounts.trusted_hops import TrustedHops
from twisted_sipua.phone.runtime import Runtime
from twisted_sipua.sip.transactions.server import Incoming
from twisted_sipua.sip.transport.flow import Flow
from twisted_sipua.wire.message import Request


class Screening:
    __slots__ = ("_hops", "_profile", "_runtime", "_status", "_verifier")

    def __init__(
        self, runtime: Runtime, profile: Profile, status: AccountStatus, hops: TrustedHops, verifier: Verifier
    ) -> None:
        self._runtime, self._profile, self._status = runtime, profile, status
        self._hops, self._verifier = hops, verifier

    async def screen(self, incoming: Incoming) -> CallerId | None:
        """None if the request has been refused, or was cancelled meanwhile."""
        arrived = self._runtime.reactor.seconds()
        found = await self.screen_from(incoming, await self.is_from_trusted_hop(incoming), arrived)
        return found[0] if found else None

    async def is_from_trusted_hop(self, incoming: Incoming) -> bool:
        """False also where it makes no difference to the caller ID, since the check may need DNS."""
        request = incoming.request
        matters = self._profile.settings.accept == "proxy" or "identity" in request
        if matters or names_a_party(request) or has_provider_word(request):
            return await self._hops.include(incoming.flow)
        return False

    async def screen_from(
        self, incoming: Incoming, trusted_hop: bool, arrived: float
    ) -> tuple[CallerId, Verdict | None] | None:
        """As `screen`, where the hop has been judged."""
        caller_id, verdict = await self._identify(incoming.request, incoming.flow, trusted_hop, arrived)
        if incoming.is_answered:
            return None
        if refusal := refusal_for(self._profile.settings.accept, caller_id, verdict, trusted_hop=trusted_hop):
            incoming.reply(*refusal)
        elif self._status.removed or self._runtime.stopping:
            incoming.reply(480)
        else:
            return caller_id, verdict
        return None

    async def sender_of(self, request: Request, flow: Flow) -> CallerId:
        """Of a request inside a call, which is not refused for it."""
        arrived = self._runtime.reactor.seconds()
        return (await self._identify(request, flow, await self._hops.include(flow), arrived))[0]

    async def believe(self, named: NamedParty, flow: Flow) -> CallerId | None:
        if not await self._hops.include(flow):
            return None
        return connected_identity(named, domain_vouches=self._domain_vouches)

    async def _identify(
        self, request: Request, flow: Flow, trusted_hop: bool, arrived: float
    ) -> tuple[CallerId, Verdict | None]:
        verdict, profile = None, self._profile
        if "identity" in request:
            settings = profile.settings
            recipient = Recipient(profile.id, profile.aor, settings.numbers, settings.country, flow.local[0])
            verdict = await self._verifier.verify(
                request, recipient=recipient, trusted_hop=trusted_hop, since=arrived
            )
        return decide(request, verdict, trusted_hop=trusted_hop, domain_vouches=self._domain_vouches), verdict

    @property
    def _domain_vouches(self) -> bool:
        return self._profile.settings.trust_pai or self._status.binding.id_coexist
