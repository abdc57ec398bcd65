"""One URL that publishes a revocation list: the newest good list from it, and when to ask again."""

from collections.abc import Sequence
from itertools import islice
from typing import Any

from twisted.internet.defer import CancelledError, Deferred
from twisted.logger import Logger
from twisted.python.failure import Failure

from twisted_sipua.identity.certificates.chain import find_path
from twisted_sipua.identity.certificates.reading import Certificate, readable, split_certificates
from twisted_sipua.identity.certificates.roots import Roots
from twisted_sipua.identity.fetching.download import Downloader
from twisted_sipua.identity.fetching.http_get import HttpError
from twisted_sipua.identity.fetching.jobs import Job, Waiting, in_thread
from twisted_sipua.identity.revocation.crl import RevocationList, SignedList, Unusable
from twisted_sipua.identity.revocation.distribution_points import Point, Revocable
from twisted_sipua.identity.verdict import CheckFailed
from twisted_sipua.wire.grammar import excerpt

# A certificate's 32 KiB would hold little more than a hundred entries that name their issuer.
MAX_LIST_BYTES = 2**20
MAX_SIGNER_CHAIN = 6
MAX_ASKERS = 64
FETCH_SECONDS = 30  # longer than a call waits, so that a slow list is there for the next one
REFRESH_SECONDS = 3600
KEEP_SECONDS = 86400
FIRST_RETRY_SECONDS, LAST_RETRY_SECONDS = 30, 900
CLOCK_SKEW = 300

_log = Logger()


class ListSource:
    def __init__(
        self, reactor: Any, downloader: Downloader, waiting: Waiting, roots: Roots, url: str
    ) -> None:
        self.held: RevocationList | None = None
        self.problem: str | None = None  # with the latest fetch
        self.fetching: Job[None] | None = None
        self.asked_at = 0.0
        self._reactor = reactor
        self._downloader = downloader
        self._waiting = waiting
        self._roots = roots
        self._url = url
        self._askers: dict[tuple[bytes, bool], tuple[Revocable, Point]] = {}
        self._signer_chain: list[Certificate] = []
        self._fetched_at = 0.0
        self._ask_again_at = float("-inf")
        self._retry_seconds = FIRST_RETRY_SECONDS
        self._download: Deferred[RevocationList] | None = None

    def note(self, revocable: Revocable, point: Point) -> None:
        """A list is kept only if it speaks for a certificate that names this URL."""
        key = revocable.issuer.der, revocable.is_authority
        if key not in self._askers:
            self._askers[key] = revocable, point
            if len(self._askers) > MAX_ASKERS:
                del self._askers[next(iter(self._askers))]

    def is_due(self, now: float) -> bool:
        expired = self.problem is None and self.held is not None and now >= self.held.next_update
        return self.fetching is None and (expired or self._reactor.seconds() >= self._ask_again_at)

    def is_worth_waiting_for(self, now: float) -> bool:
        """Not where the list in hand will do, nor for a server that failed the last time."""
        if self.fetching is None or self.problem is not None:
            return False
        old = self._reactor.seconds() > self._fetched_at + KEEP_SECONDS
        return self.held is None or old or now >= self.held.next_update

    def fetch(self, now: float) -> None:
        self.fetching, self.asked_at = Job(), self._reactor.seconds()
        download = self._download = Deferred.fromCoroutine(self._read(now, self.asked_at + FETCH_SECONDS))
        download.addTimeout(FETCH_SECONDS, self._reactor, lambda outcome, _: outcome)
        download.addBoth(self._finish, now)

    def close(self) -> None:
        if self._download is not None:
            self._download.cancel()

    async def _read(self, now: float, deadline: float) -> RevocationList:
        signed = SignedList(await self._downloader.get(self._url, deadline, MAX_LIST_BYTES))
        signer, delegated = await self._signer_of(signed, now, deadline)
        entries = in_thread(self._reactor, signed.entries)
        if not await self._waiting.for_any([entries], deadline):
            raise CancelledError
        found = RevocationList(signed, entries.result(), signer, delegated)
        self._require_successor(found, now)
        return found

    async def _signer_of(self, signed: SignedList, now: float, deadline: float) -> tuple[Certificate, bool]:
        """The signer, and whether it may sign for other CAs."""
        issuers = [revocable.issuer for revocable, _ in self._askers.values()]
        for known in [*self._roots.named(signed.issuer), *issuers]:
            if signed.is_signed_by(known):
                try:
                    find_path(known, issuers, self._roots, now, "revocation lists")
                except CheckFailed:
                    return known, False
                return known, True
        chain = self._signer_chain
        if signed.signer_urls and not any(map(signed.is_signed_by, chain)):
            chain = await self._fetch_signer(signed.signer_urls, deadline)
        signer = next(filter(signed.is_signed_by, chain), None)
        if signer is None:
            raise Unusable(f"its signature is not that of any known certificate of {signed.issuer_name}")
        self._signer_chain = []
        try:
            find_path(signer, [*chain, *issuers], self._roots, now, "revocation lists")
        except CheckFailed as failure:
            raise Unusable(f"its signer is not trusted, since {failure.reason}") from None
        self._signer_chain = chain
        return signer, True

    async def _fetch_signer(self, urls: Sequence[str], deadline: float) -> list[Certificate]:
        url = next((url for url in urls if url.lower().startswith("http")), urls[0])
        try:
            data = await self._downloader.get(url, deadline)
        except HttpError as error:
            raise Unusable(
                f"its signer's certificate could not be fetched from {excerpt(url)}: {error}"
            ) from None
        return list(readable(islice(split_certificates(data), MAX_SIGNER_CHAIN)))

    def _require_successor(self, found: RevocationList, now: float) -> None:
        """An old list, or another of the same CA's, is signed just as well, and would undo a revocation."""
        askers, held = list(self._askers.values()), self.held
        faults = [found.scope_fault(*asker) for asker in askers]
        if all(faults):
            raise Unusable(faults[0])
        if held is None:
            return
        for asker, fault in zip(askers, faults, strict=True):
            if fault and not held.scope_fault(*asker):
                raise Unusable(fault)
        if held.all_reasons and not found.all_reasons:
            raise Unusable("it covers only some reasons for revocation")
        if found.edition < held.edition and held.this_update <= now + CLOCK_SKEW:
            raise Unusable("it is older than the one that came before")

    def _finish(self, outcome: RevocationList | Failure, now: float) -> None:
        moment = self._reactor.seconds()
        if isinstance(outcome, Failure):
            self.problem = _describe(outcome)
        else:
            self.held, self._fetched_at = outcome, moment
            self.problem = None if now < outcome.next_update else "its server has no newer one"
            self._ask_again_at = moment + REFRESH_SECONDS
        if self.problem is None:
            self._retry_seconds = FIRST_RETRY_SECONDS
        else:
            self._ask_again_at = moment + self._retry_seconds
            self._retry_seconds = min(2 * self._retry_seconds, LAST_RETRY_SECONDS)
        job, self.fetching, self._download = self.fetching, None, None
        assert job is not None
        job.succeed(None)


def _describe(failure: Failure) -> str:
    if isinstance(failure.value, Unusable):
        return str(failure.value)
    if isinstance(failure.value, HttpError):
        return f"it could not be fetched: {failure.value}"
    if isinstance(failure.value, CancelledError):
        return "it did not arrive in time"
    _log.failure("Fetching a revocation list went wrong", failure)
    return "an internal error, which is in the log"
