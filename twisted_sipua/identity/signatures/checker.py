"""Checking every signature on a request. Importing this module is slow; `verifier` does it in a thread."""

from collections.abc import Callable, Collection
from typing import Any

from msgspec.structs import replace

from twisted_sipua.identity.certificates.credential import Credential
from twisted_sipua.identity.certificates.roots import Roots
from twisted_sipua.identity.fetching.address_guard import AddressGuard
from twisted_sipua.identity.fetching.credential_cache import CredentialCache
from twisted_sipua.identity.fetching.download import Downloader, Resolve
from twisted_sipua.identity.fetching.jobs import Job, Waiting, in_thread
from twisted_sipua.identity.recipient import Recipient
from twisted_sipua.identity.revocation.lookup import Revocations
from twisted_sipua.identity.signatures.claim import Claim
from twisted_sipua.identity.signatures.identity_headers import read_claims
from twisted_sipua.identity.signatures.parties import Parties
from twisted_sipua.identity.signatures.passport.diversion import Route, forwarders_on
from twisted_sipua.identity.signatures.replay import ReplayGuard
from twisted_sipua.identity.signatures.smime.signed_copy import SignedCopy
from twisted_sipua.identity.verdict import UNFETCHABLE, UNTRUSTED, CheckFailed, Verdict
from twisted_sipua.wire.grammar import excerpt
from twisted_sipua.wire.message import Request, Response


class Checker:
    def __init__(
        self,
        reactor: Any,
        waiting: Waiting,
        *,
        domain_roots: Roots | None,
        number_roots: Roots | None,
        guard: AddressGuard,
        resolve: Resolve,
        timeout: float,
        schemes: Collection[str],
        wall_clock: Callable[[], float],
        fetch_revocations: bool,
    ) -> None:
        self._reactor = reactor
        self._waiting = waiting
        self._number_roots = number_roots
        self._schemes = schemes
        self._wall_clock = wall_clock
        self._replays = ReplayGuard()
        downloader = Downloader(reactor, waiting, guard, resolve, domain_roots)
        self._cache = CredentialCache(reactor, downloader, timeout)
        self._revocations = Revocations(reactor, downloader, waiting, timeout, fetches=fetch_revocations)
        self._late = f"the certificate could not be fetched: it did not arrive within {timeout:g} s"
        self._roots_job: Job[Roots] | None = None
        if domain_roots is not None:
            self._roots_job = Job()
            self._roots_job.succeed(domain_roots)

    def close(self) -> None:
        self._cache.close()
        self._revocations.close()

    async def verify(
        self,
        request: Request,
        recipient: Recipient,
        trusted_hop: bool,
        certificate: bytes | None,
        deadline: float,
        steps: list[str],
    ) -> Verdict | None:
        self._forget_failed_roots()
        parties = Parties(request, recipient, trusted_hop=trusted_hop)
        claims = read_claims(
            request,
            parties,
            trusted_hop=trusted_hop,
            schemes=self._schemes,
            has_number_roots=self._number_roots is not None,
            now=self._wall_clock(),
            steps=steps,
        )
        routes, verdicts = claims.routes, claims.refused
        credentials = self._credentials(routes, certificate)
        pending, passed = list(routes), []
        while pending:
            awaited = [self._awaited(claim, credentials[claim]) for claim in pending]
            if None in awaited:
                claim = pending.pop(awaited.index(None))
                try:
                    verdict = await self._check(claim, credentials[claim], deadline)
                    if routes[claim].diversions:
                        verdict = await self._follow(routes[claim], verdict, credentials, parties, deadline)
                    passed.append((claim, len(verdicts)))
                except CheckFailed as failure:
                    verdict = Verdict.failed(claim.scheme, failure, claim.steps)
                verdicts.append(verdict)
                pending = pending and _still_wanted(pending, verdicts)
            elif not await self._waiting.for_any(filter(None, awaited), deadline):
                late = CheckFailed(UNFETCHABLE, self._late)
                verdicts += [Verdict.failed(claim.scheme, late, claim.steps) for claim in pending]
                break
        # Nothing waits from here on, so that of two copies of a request only one passes.
        for claim, place in passed:
            try:
                self._replays.check(claim.fingerprint, recipient.id, claim.signed_at)
                claim.steps.append("It has not been received before.")
            except CheckFailed as failure:
                verdicts[place] = Verdict.failed(claim.scheme, failure, claim.steps)
        if not verdicts:
            return None
        best = _best(verdicts)
        if best.valid:
            # All of them, or the request could come again with the first one taken off.
            signatures = [(claim.fingerprint, claim.signed_at, claim.lifetime) for claim in routes]
            self._replays.record(signatures, recipient.id, self._wall_clock())
        for verdict in verdicts:
            steps += verdict.steps
        return replace(best, steps=steps)

    async def check_registration(
        self, request: Request, response: Response, domain: str, deadline: float
    ) -> bool:
        """Whether the response has a signed copy of itself. Raises CheckFailed where that is not good."""
        copy = SignedCopy.find(response)
        if copy is None:
            return False
        self._forget_failed_roots()
        roots = self._domain_roots()
        if not await self._waiting.for_any([roots], deadline):
            raise CheckFailed(UNTRUSTED, "the system's roots were not loaded in time")
        copy.check(request, response, domain, roots.result(), self._wall_clock())
        return True

    def _credentials(self, routes: dict[Claim, Route], given: bytes | None) -> dict[Claim, Job[Credential]]:
        """Every fetch starts now, so that none waits for another."""
        credentials: dict[Claim, Job[Credential]] = {}
        for claim, route in routes.items():
            for each in (claim, *route.diversions):
                if each not in credentials:
                    credentials[each] = self._credential(each, given)
        return credentials

    def _credential(self, claim: Claim, given: bytes | None) -> Job[Credential]:
        if given is None:
            claim.steps.append(f"Its certificate is at {excerpt(claim.url)}.")
            return self._cache.get(claim.url)
        claim.steps.append(f"The given certificate stands in for the one at {excerpt(claim.url)}.")
        job: Job[Credential] = Job()
        try:
            job.succeed(Credential.parse(given))
        except CheckFailed as failure:
            job.fail(failure)
        return job

    def _forget_failed_roots(self) -> None:
        if self._roots_job is not None and self._roots_job.has_failed:
            self._roots_job = None

    def _domain_roots(self) -> Job[Roots]:
        if self._roots_job is None:
            self._roots_job = in_thread(self._reactor, Roots.of_system)
        return self._roots_job

    def _awaited(self, claim: Claim, credential: Job[Credential]) -> Job[Any] | None:
        roots = self._domain_roots() if claim.needs_domain_roots else None
        if not credential.done:
            return credential
        return None if roots is None or roots.done else roots

    async def _check(self, claim: Claim, credential: Job[Credential], deadline: float) -> Verdict:
        """Raises CheckFailed."""
        while (job := self._awaited(claim, credential)) is not None:
            if not await self._waiting.for_any([job], deadline):
                raise CheckFailed(UNFETCHABLE, self._late)
        domain_roots = self._domain_roots().result() if claim.needs_domain_roots else None
        now = self._wall_clock()
        try:
            verdict, grant = credential.result().as_signer(
                lambda signer: claim.check(signer, domain_roots, self._number_roots, now), claim.steps
            )
            revocation = await self._revocations.check(grant, now, deadline, claim.steps)
        except CheckFailed:
            self._cache.doubt(claim.url)
            raise
        return replace(verdict, revocation=revocation)

    async def _follow(
        self,
        route: Route,
        verdict: Verdict,
        credentials: dict[Claim, Job[Credential]],
        parties: Parties,
        deadline: float,
    ) -> Verdict:
        """Raises CheckFailed where the call is ours only by a forwarding that does not verify."""
        revocations = {verdict.revocation}
        for diversion in route.diversions:
            try:
                revocations.add((await self._check(diversion, credentials[diversion], deadline)).revocation)
            except CheckFailed as failure:
                why = f"its forwarding did not verify: {failure.reason}"
                if route.is_needed:
                    raise CheckFailed(failure.status, why) from None
                verdict.steps.append(f"Your proxy sent it, but {why}.")
                return verdict
            verdict.steps.extend(diversion.steps)
        weakest = min(revocations, key=("unknown", "no_list", "good").index)
        return replace(verdict, forwarded_by=forwarders_on(route, parties), revocation=weakest)


def _still_wanted(pending: list[Claim], verdicts: list[Verdict]) -> list[Claim]:
    """One signature that vouches is enough (RFC 8224 section 6.2.1), unless another brings the name."""
    vouching = [verdict for verdict in verdicts if verdict.vouches]
    if not vouching:
        return pending
    return [] if any(verdict.name for verdict in vouching) else [claim for claim in pending if claim.name]


def _best(verdicts: list[Verdict]) -> Verdict:
    if len(verdicts) == 1:
        return verdicts[0]
    # RFC 8224 section 6.2.2: 436 only where no certificate at all could be had.
    best = max(verdicts, key=lambda each: (each.vouches, each.valid, each.status != UNFETCHABLE))
    if best.vouches and best.name is None:
        same = (each for each in verdicts if _name_one_caller(each, best))
        if name := next((each.name for each in same if each.name), None):
            return replace(best, name=name)
    return best


def _name_one_caller(one: Verdict, other: Verdict) -> bool:
    return one.number == other.number and (one.number is not None or one.identity == other.identity)
