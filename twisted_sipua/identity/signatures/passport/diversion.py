"""The way from the callee whom a PASSporT names to us, by `div` PASSporTs (RFC 8946 section 4.2)."""

from collections import deque
from collections.abc import Sequence
from typing import NamedTuple

from twisted_sipua.identity.signatures.parties import Parties
from twisted_sipua.identity.signatures.passport.verification import PassportClaim
from twisted_sipua.wire.uri import Uri


class Route(NamedTuple):
    diversions: Sequence[PassportClaim] = ()  # the earliest first
    is_needed: bool = False  # otherwise a trusted hop vouches that the call is ours, and they only say how


DIRECT = Route()


def route_to_us(claim: PassportClaim, diversions: Sequence[PassportClaim], parties: Parties) -> Route:
    """No signature is checked here. Raises CheckFailed where there is no way."""
    is_ours = parties.accepts(claim.callees)
    found = _way_to_us(claim, diversions, parties) if diversions else []
    if found:
        claim.steps.append("It is for another callee, from whom signed forwarding leads to us.")
        return Route(found, not is_ours)
    if not is_ours:
        raise parties.for_somebody_else(claim.callees)
    claim.steps.append("Its destination is the callee.")
    return DIRECT


def _way_to_us(
    claim: PassportClaim, diversions: Sequence[PassportClaim], parties: Parties
) -> list[PassportClaim]:
    unused = [each for each in diversions if parties.are_same(each.caller, claim.caller)]
    ways: deque[list[PassportClaim]] = deque([[claim]] if unused else [])
    found: list[PassportClaim] = []
    while ways and not (found and any(map(parties.is_ours, found[-1].callees))):
        way = ways.popleft()
        if way[1:] and parties.accepts(way[-1].callees):
            found = way[1:]
        for step in [each for each in unused if _follows(each, way[-1], parties)]:
            unused.remove(step)
            ways.append([*way, step])
    return found


def forwarders_on(route: Route, parties: Parties) -> list[Uri]:
    """The latest first."""
    named = [parties.meant(each.forwarder) for each in reversed(route.diversions) if each.forwarder]
    return [Uri.parse(f"tel:+{value}" if kind == "tn" else value) for kind, value in named]


def _follows(diversion: PassportClaim, earlier: PassportClaim, parties: Parties) -> bool:
    assert diversion.forwarder is not None
    return any(parties.are_same(diversion.forwarder, callee) for callee in earlier.callees)
