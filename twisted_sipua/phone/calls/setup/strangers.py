"""Keeps callers who are no trusted hop from taking every line."""

import ipaddress
from collections import Counter
from collections.abc import Hashable
from typing import NamedTuple, Protocol

MAX_RINGING_PER_SENDER = 32
KEPT_FOR_TRUSTED_HOPS = 0.2  # of a limit on calls


class StrangersCall(Protocol):
    @property
    def was_answered(self) -> bool: ...

    def give_way(self) -> bool:
        """End if it rings. False if it does not."""


class _Entry(NamedTuple):
    account: Hashable
    sender: str


def _share_of(max_calls: int) -> int:
    """A single line cannot be kept free, and is taken from a stranger only while it rings."""
    return max(1, max_calls - max(1, int(max_calls * KEPT_FOR_TRUSTED_HOPS)))


def _sender_at(host: str) -> str:
    """One IPv6 subscriber has a whole /64."""
    return str(ipaddress.ip_network((host.partition("%")[0], 64), strict=False)) if ":" in host else host


class Strangers:
    """Their calls, from the INVITE's arrival to the end."""

    def __init__(self) -> None:
        self._calls: dict[StrangersCall, _Entry] = {}
        self._by_sender: dict[str, set[StrangersCall]] = {}
        self._by_account: Counter[Hashable] = Counter()

    def add(self, call: StrangersCall, account: Hashable, host: str) -> None:
        entry = self._calls[call] = _Entry(account, _sender_at(host))
        self._by_sender.setdefault(entry.sender, set()).add(call)
        self._by_account[account] += 1

    def discard(self, call: StrangersCall) -> None:
        if (entry := self._calls.pop(call, None)) is None:
            return
        self._by_sender[entry.sender].discard(call)
        if not self._by_sender[entry.sender]:
            del self._by_sender[entry.sender]
        self._by_account[entry.account] -= 1
        if not self._by_account[entry.account]:
            del self._by_account[entry.account]

    def have_their_share(self, max_calls: int, account: Hashable = None) -> bool:
        """Of the phone's calls, or of one account's."""
        count = len(self._calls) if account is None else self._by_account[account]
        return count >= _share_of(max_calls)

    def rings_too_often(self, host: str, max_calls: int) -> bool:
        ringing = sum(not call.was_answered for call in self._by_sender.get(_sender_at(host), ()))
        return ringing >= min(MAX_RINGING_PER_SENDER, max(1, _share_of(max_calls) // 2))

    def make_room(self, account: Hashable = None) -> None:
        """End the oldest of their calls that still rings, in the phone or on one account."""
        for call, entry in list(self._calls.items()):
            if account in (None, entry.account) and call.give_way():
                return
