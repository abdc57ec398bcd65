"""Checking every signature on a request. Importing this module is slow; `verifier` does it in a thread."""

from collections.abc import Callable, Collection, Sequence
from dataclasses import replace
from typing import Any

from ..wire.grammar import ParseError, excerpt, split_outside_quotes
from ..wire.headers import Address
from ..wire.message import Request, Response
from .address_guard import AddressGuard
from .caller_id import Scheme
from .claim import Claim
from .credential import Credential
from .credential_cache import CredentialCache
from .download import Downloader, Resolve
from .jobs import Job, Waiting, in_thread
from .passport import PassportClaim, Token
from .replay import ReplayGuard
from .rfc4474 import Rfc4474Claim
from .roots import Roots
from .smime import SignedCopy
from .verdict import INVALID, UNFETCHABLE, UNTRUSTED, CheckFailed, Verdict

MAX_IDENTITY_VALUES = 16
MAX_SIGNATURES = 4

_TITLES = {"rfc4474": "an RFC 4474 signature", "passport": "a PASSporT", "shaken": "a SHAKEN PASSporT"}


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
    ) -> None:
        self._reactor = reactor
        self._waiting = waiting
        self._number_roots = number_roots
        self._schemes = schemes
        self._wall_clock = wall_clock
        self._replays = ReplayGuard()
        downloader = Downloader(reactor, waiting, guard, resolve, domain_roots)
        self._cache = CredentialCache(reactor, downloader, timeout)
        self._late = f"the certificate could not be fetched: it did not arrive within {timeout:g} s"
        self._roots_job: Job[Roots] | None = None
        if domain_roots is not None:
            self._roots_job = Job()
            self._roots_job.succeed(domain_roots)

    def close(self) -> None:
        self._cache.close()

    async def verify(
        self,
        request: Request,
        identities: Sequence[Address],
        recipient: str,
        certificate: bytes | None,
        deadline: float,
        steps: list[str],
    ) -> Verdict | None:
        self._forget_failed_roots()
        claims, verdicts = self._read(request, identities, steps)
        pending = {claim: self._credential(claim, certificate) for claim in claims}
        # One signature that vouches is enough (RFC 8224 section 6.2.1), so a slow server delays no other.
        while pending and not any(verdict.vouches for verdict in verdicts):
            awaited = {claim: self._awaited(claim, job) for claim, job in pending.items()}
            ready = next((claim for claim, job in awaited.items() if job is None), None)
            if ready is not None:
                verdicts.append(self._check(ready, pending.pop(ready), recipient))
            elif not await self._waiting.for_any(filter(None, awaited.values()), deadline):
                late = CheckFailed(UNFETCHABLE, self._late)
                verdicts += [Verdict.failed(claim.scheme, late, claim.steps) for claim in pending]
                break
        if not verdicts:
            return None
        # RFC 8224 section 6.2.2: 436 only where no certificate at all could be had.
        best = max(verdicts, key=lambda each: (each.vouches, each.valid, each.status != UNFETCHABLE))
        if best.valid:
            # All of them, or the request could come again with the first one taken off.
            signatures = [(claim.fingerprint, claim.signed_at, claim.lifetime) for claim in claims]
            self._replays.record(signatures, recipient, self._wall_clock())
        for verdict in verdicts:
            steps += verdict.steps
        return replace(best, steps=steps)

    async def check_registration(
        self, request: Request, response: Response, domain: str, deadline: float
    ) -> None:
        """Raises CheckFailed."""
        copy = SignedCopy.find(response)
        if copy is None:
            return
        self._forget_failed_roots()
        roots = self._domain_roots()
        if not await self._waiting.for_any([roots], deadline):
            raise CheckFailed(UNTRUSTED, "the system's roots were not loaded in time")
        copy.check(request, response, domain, roots.result(), self._wall_clock())

    def _read(
        self, request: Request, identities: Sequence[Address], steps: list[str]
    ) -> tuple[list[Claim], list[Verdict]]:
        """The signatures that are worth a certificate, and the verdicts on those that are not."""
        claims: list[Claim] = []
        verdicts: list[Verdict] = []
        now = self._wall_clock()
        values = [value for line in request.lines("identity") for value in split_outside_quotes(line, ",")]
        for position, value in enumerate(values[:MAX_IDENTITY_VALUES], 1):
            token = Token(value) if "." in value or ";" in value else None
            scheme: Scheme | None = token.scheme if token else "rfc4474"
            label = f"Identity header {position}" if len(values) > 1 else "The Identity header"
            if scheme is None:
                steps.append(f"{label} is a PASSporT extension that is not supported, and is ignored.")
            elif scheme not in self._schemes:
                steps.append(f"{label} is {_TITLES[scheme]}, which identity.schemes switches off.")
            elif len(claims) == MAX_SIGNATURES:
                steps.append(f"{label} is ignored: only {MAX_SIGNATURES} signatures are checked.")
            else:
                own = [f"{label} is {_TITLES[scheme]}."]
                try:
                    claims.append(
                        PassportClaim(request, token, identities, self._number_roots is not None, now, own)
                        if token
                        else Rfc4474Claim(request, value, now, own)
                    )
                except CheckFailed as failure:
                    verdicts.append(Verdict.failed(scheme, failure, own))
                except ParseError as error:
                    verdicts.append(Verdict.failed(scheme, CheckFailed(INVALID, str(error)), own))
        return claims, verdicts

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

    def _check(self, claim: Claim, credential: Job[Credential], recipient: str) -> Verdict:
        domain_roots = self._domain_roots().result() if claim.needs_domain_roots else None
        try:
            verdict = claim.check(credential.result(), domain_roots, self._number_roots, self._wall_clock())
        except CheckFailed as failure:
            self._cache.doubt(claim.url)
            return Verdict.failed(claim.scheme, failure, claim.steps)
        try:
            self._replays.check(claim.fingerprint, recipient, claim.signed_at)
        except CheckFailed as failure:
            return Verdict.failed(claim.scheme, failure, claim.steps)
        claim.steps.append("It has not been received before.")
        return verdict
