"""Certificates by URL: one fetch for everybody who asks, and only so many fetches at once."""

from collections import OrderedDict
from dataclasses import dataclass
from typing import Any

from twisted.internet.defer import CancelledError, Deferred
from twisted.logger import Logger
from twisted.python.failure import Failure

from twisted_sipua.identity.certificates.credential import Credential
from twisted_sipua.identity.fetching.download import Downloader, Location
from twisted_sipua.identity.fetching.http_get import HttpError
from twisted_sipua.identity.fetching.jobs import Job
from twisted_sipua.identity.verdict import UNFETCHABLE, CheckFailed

MAX_FETCHES = 32
MAX_FETCHES_PER_SERVER = 8
MAX_ENTRIES = 1024
KEEP_SECONDS = 3600
RETRY_SECONDS = 30

_log = Logger()


@dataclass(slots=True)
class _Entry:
    job: Job[Credential]
    expires: float
    retry_at: float


@dataclass(slots=True)
class _Fetch:
    job: Job[Credential]
    server: tuple[str, int]
    download: Deferred[bytes]
    timer: Any


class CredentialCache:
    def __init__(self, reactor: Any, downloader: Downloader, timeout: float) -> None:
        self._reactor = reactor
        self._downloader = downloader
        self._timeout = timeout
        # Apart, so that a stream of dead URLs cannot push the certificates out.
        self._found: OrderedDict[str, _Entry] = OrderedDict()
        self._failed: OrderedDict[str, _Entry] = OrderedDict()
        self._fetches: dict[str, _Fetch] = {}
        self._closed = False

    def get(self, url: str) -> Job[Credential]:
        """The job fails with CheckFailed."""
        for entries in (self._found, self._failed):
            entry = entries.get(url)
            if entry is not None:
                if self._reactor.seconds() < entry.expires:
                    entries.move_to_end(url)
                    return entry.job
                del entries[url]
        return self._fetch(url)

    def doubt(self, url: str) -> None:
        """A check failed, perhaps because the signer has a new certificate: look, for the next call."""
        entry, now = self._found.get(url), self._reactor.seconds()
        if entry is not None and now >= entry.retry_at:
            entry.retry_at = now + RETRY_SECONDS
            self._fetch(url)

    def close(self) -> None:
        self._closed = True
        for url in list(self._fetches):
            self._abandon(url, "the phone is stopping")

    def _fetch(self, url: str) -> Job[Credential]:
        if url in self._fetches:
            return self._fetches[url].job
        job: Job[Credential] = Job()
        try:
            server = self._admit(url)
        except HttpError as error:
            job.fail(_unfetchable(str(error)))
            return job
        timer = self._reactor.callLater(
            self._timeout, self._abandon, url, f"it did not arrive within {self._timeout:g} s"
        )
        download = Deferred.fromCoroutine(self._downloader.get(url, self._reactor.seconds() + self._timeout))
        fetch = self._fetches[url] = _Fetch(job, server, download, timer)
        download.addBoth(self._downloaded, url, fetch)
        return job

    def _admit(self, url: str) -> tuple[str, int]:
        location = Location.parse(url)
        server = location.host, location.port
        if self._closed:
            raise HttpError("the phone is stopping")
        if len(self._fetches) >= MAX_FETCHES:
            raise HttpError(f"{MAX_FETCHES} other certificates are being fetched")
        if sum(fetch.server == server for fetch in self._fetches.values()) >= MAX_FETCHES_PER_SERVER:
            raise HttpError(f"{MAX_FETCHES_PER_SERVER} other certificates are being fetched from its server")
        return server

    def _abandon(self, url: str, why: str) -> None:
        fetch = self._fetches.pop(url, None)
        if fetch is not None:
            fetch.download.cancel()
            self._finish(url, fetch, _unfetchable(why))

    def _downloaded(self, outcome: bytes | Failure, url: str, fetch: _Fetch) -> None:
        if self._fetches.get(url) is not fetch:
            return
        del self._fetches[url]
        self._finish(url, fetch, self._read(outcome))

    def _read(self, outcome: bytes | Failure) -> Credential | CheckFailed:
        if isinstance(outcome, bytes):
            try:
                return Credential.parse(outcome)
            except CheckFailed as failure:
                return failure
        if isinstance(outcome.value, HttpError):
            return _unfetchable(str(outcome.value))
        if isinstance(outcome.value, CancelledError):
            return _unfetchable(f"it did not arrive within {self._timeout:g} s")
        _log.failure("Fetching a certificate went wrong", outcome)
        return _unfetchable("an internal error, which is in the log")

    def _finish(self, url: str, fetch: _Fetch, outcome: Credential | CheckFailed) -> None:
        if fetch.timer.active():
            fetch.timer.cancel()
        now = self._reactor.seconds()
        found = isinstance(outcome, Credential)
        entries, lifetime = (self._found, KEEP_SECONDS) if found else (self._failed, RETRY_SECONDS)
        entries[url] = _Entry(fetch.job, now + lifetime, now + RETRY_SECONDS)
        if len(entries) > MAX_ENTRIES:
            entries.popitem(last=False)
        if isinstance(outcome, Credential):
            fetch.job.succeed(outcome)
        else:
            fetch.job.fail(outcome)


def _unfetchable(why: str) -> CheckFailed:
    return CheckFailed(UNFETCHABLE, f"the certificate could not be fetched: {why}")
