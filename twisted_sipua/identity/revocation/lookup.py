"""Whether a certificate in a valid path has been revoked, by the lists that the certificates name."""

from collections import OrderedDict
from typing import Any, NamedTuple

from twisted_sipua.identity.certificates.credential import Grant
from twisted_sipua.identity.certificates.roots import Roots
from twisted_sipua.identity.fetching.download import Downloader
from twisted_sipua.identity.fetching.jobs import Waiting
from twisted_sipua.identity.revocation.crl_source import CLOCK_SKEW, ListSource
from twisted_sipua.identity.revocation.distribution_points import Point, Revocable
from twisted_sipua.identity.verdict import UNTRUSTED, CheckFailed, Revocation
from twisted_sipua.wire.dates import format_date
from twisted_sipua.wire.grammar import excerpt

# Each holds for one set of roots, so that certificates for domains cannot crowd out those for numbers.
MAX_LISTS = 64
MAX_ENTRIES = 200_000
MAX_FETCHES = 8


class _Finding(NamedTuple):
    good: bool
    step: str


class Revocations:
    """A list's signer must chain to the same roots as the certificate. A fetch delays calls for `timeout`."""

    def __init__(
        self, reactor: Any, downloader: Downloader, waiting: Waiting, timeout: float, *, fetches: bool = True
    ) -> None:
        self._reactor = reactor
        self._downloader = downloader
        self._waiting = waiting
        self._timeout = timeout
        self._fetches = fetches
        self._sources: dict[Roots, OrderedDict[str, ListSource]] = {}
        self._closed = False

    async def check(self, grant: Grant, now: float, deadline: float, steps: list[str]) -> Revocation:
        """Raises CheckFailed for a revoked certificate. `deadline` is in the reactor's time."""
        if not grant.revocable:
            steps.append("The certificate names no revocation list.")
            return "no_list"
        if not self._fetches:
            steps.append("Revocation was not checked, since nothing is to be fetched.")
            return "unknown"
        asked = [
            (
                revocable,
                [(point, self._source(grant.roots, revocable, point, now)) for point in revocable.points],
            )
            for revocable in grant.revocable
        ]
        while True:
            findings, awaited = [], []
            for revocable, sources in asked:
                finding = _judge(revocable, sources, now)
                findings.append(finding)
                slow = [source for _, source in sources if source.is_worth_waiting_for(now)]
                if slow and (not finding.good or any(source.held for source in slow)):
                    awaited += slow
            if not awaited or not await self._wait(awaited, deadline):
                break
        steps += [finding.step for finding in findings]
        if not all(finding.good for finding in findings):
            return "unknown"
        if grant.revocable[0].certificate is not grant.path[0]:
            steps.append("The signer's own certificate names no revocation list.")
            return "no_list"
        return "good"

    def close(self) -> None:
        self._closed = True
        for sources in list(self._sources.values()):
            for source in list(sources.values()):
                source.close()

    async def _wait(self, sources: list[ListSource], deadline: float) -> bool:
        """A server gets the timeout once, and not again from each call that finds it still silent."""
        patience = max(source.asked_at for source in sources) + self._timeout
        jobs = [source.fetching for source in sources if source.fetching]
        return await self._waiting.for_any(jobs, min(deadline, patience))

    def _source(self, roots: Roots, revocable: Revocable, point: Point, now: float) -> ListSource:
        sources = self._sources.get(roots)
        if sources is None:
            sources = self._sources[roots] = OrderedDict()
        source = sources.get(point.url)
        if source is None:
            source = ListSource(self._reactor, self._downloader, self._waiting, roots, point.url)
            _make_room(sources)
            sources[point.url] = source
        sources.move_to_end(point.url)
        source.note(revocable, point)
        if source.is_due(now) and not self._closed and _under_way(sources) < MAX_FETCHES:
            source.fetch(now)
        return source


def _under_way(sources: OrderedDict[str, ListSource]) -> int:
    return sum(source.fetching is not None for source in sources.values())


def _make_room(sources: OrderedDict[str, ListSource]) -> None:
    """Dead URLs go first, so that they cannot push a list out."""
    idle = [url for url, source in sources.items() if source.fetching is None]
    for url in sorted(idle, key=lambda url: sources[url].held is not None):
        entries = sum(source.held.size for source in sources.values() if source.held)
        if len(sources) < MAX_LISTS and entries <= MAX_ENTRIES:
            return
        del sources[url]


def _judge(revocable: Revocable, sources: list[tuple[Point, ListSource]], now: float) -> _Finding:
    name = revocable.certificate.name
    doubts = [(point.url, _doubt(revocable, point, source, now)) for point, source in sources]
    for _, doubt in doubts:
        if doubt is None:
            return _Finding(True, f"The certificate {name} is not on its revocation list.")
    if not doubts:
        return _Finding(False, f"Revocation of {name} was not checked: its list has no http or https URL.")
    url, doubt = doubts[0]
    return _Finding(False, f"Revocation of {name} was not checked against {excerpt(url)}: {doubt}.")


def _doubt(revocable: Revocable, point: Point, source: ListSource, now: float) -> str | None:
    """Why this source cannot clear the certificate. Raises CheckFailed where it has revoked it."""
    held = source.held
    if held is None:
        return source.problem or (
            "it did not arrive in time" if source.fetching else "too many lists are being fetched"
        )
    if fault := held.scope_fault(revocable, point):
        return fault
    # However old the list is: it was true, and whoever can block a newer one must gain nothing by that.
    if (revoked := held.revoked_at(revocable)) is not None:
        name = revocable.certificate.name
        raise CheckFailed(UNTRUSTED, f"the certificate {name} was revoked on {format_date(revoked)}")
    if now >= held.next_update:
        renewal = f"; {source.problem}" if source.problem else ""
        return f"the list expired on {format_date(held.next_update)}{renewal}"
    if held.this_update > now + CLOCK_SKEW:
        return f"the list was made later, on {format_date(held.this_update)}"
    if not (held.all_reasons and point.all_reasons):
        return "it covers only some reasons for revocation"
    return None
