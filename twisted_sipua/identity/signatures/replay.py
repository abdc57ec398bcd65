"""Remembering verified requests, so that a copy of one does not verify (RFC 4474 section 13.1)."""

import math
from collections import OrderedDict
from collections.abc import Iterable
from hashlib import blake2b

from twisted_sipua.identity.verdict import INVALID, STALE, CheckFailed
from twisted_sipua.wire.grammar import to_bytes

MAX_REMEMBERED = 32768
# A copy that was fresh on arrival may wait for its certificate, up to the longest identity.timeout.
_CHECK_SECONDS = 30


class ReplayGuard:
    """Times are calendar times, because it is the signed date that ends a request's life."""

    def __init__(self, capacity: int = MAX_REMEMBERED) -> None:
        self._capacity = capacity
        self._seen: OrderedDict[bytes, tuple[float, float]] = OrderedDict()  # to (signed, expires)
        self._forgotten_up_to = -math.inf

    def __len__(self) -> int:
        return len(self._seen)

    def check(self, fingerprint: bytes, recipient: str, signed_at: float) -> None:
        if _key(fingerprint, recipient) in self._seen:
            raise CheckFailed(INVALID, "it is a replay of a request that was already received")
        if signed_at <= self._forgotten_up_to:
            # Otherwise a flood of valid requests would clear the way for a replay.
            raise CheckFailed(STALE, "under the present load it is too old to rule out a replay")

    def record(self, signatures: Iterable[tuple[bytes, float, float]], recipient: str, now: float) -> None:
        """Each signature is its fingerprint, when it was made, and for how long it is fresh."""
        seen = self._seen
        for fingerprint, signed_at, lifetime in signatures:
            key = _key(fingerprint, recipient)
            # A date in the future must not be able to shut out everybody else.
            signed, expires = min(signed_at, now), signed_at + lifetime + _CHECK_SECONDS
            # A false signature beside a good one must not shorten the memory of the one that it imitates.
            signed_before, expired_before = seen.get(key, (signed, expires))
            seen[key] = max(signed, signed_before), max(expires, expired_before)
        while seen:
            signed_at, expires = next(iter(seen.values()))
            if expires >= now:
                if len(seen) <= self._capacity:
                    break
                self._forgotten_up_to = max(self._forgotten_up_to, signed_at)
            seen.popitem(last=False)


def _key(fingerprint: bytes, recipient: str) -> bytes:
    return blake2b(to_bytes(recipient) + b"\n" + fingerprint, digest_size=16).digest()
