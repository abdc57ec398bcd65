"""Which calls are merged. The media engine mixes them."""

from collections.abc import Callable, Mapping
from os import urandom

from twisted_sipua.media.stream import MediaStream
from twisted_sipua.phone.calls.media.offer_answer import OfferAnswer
from twisted_sipua.phone.calls.status import CallStatus
from twisted_sipua.phone.events import EventHub

Parties = Mapping[CallStatus, OfferAnswer]


class _Conference:
    def __init__(self) -> None:
        self.id = urandom(6).hex()
        self.parties: dict[CallStatus, OfferAnswer] = {}


class Conferences:
    def __init__(self, hub: EventHub, mix: Callable[[list[MediaStream]], object]) -> None:
        self._hub, self._mix = hub, mix
        self._by_call: dict[CallStatus, _Conference] = {}

    def parties_with(self, call: CallStatus) -> Parties:
        return dict(self._by_call[call].parties) if call in self._by_call else {}

    def merge(self, calls: Parties) -> None:
        """Join those that are still up, and any conferences that they are in."""
        parties = {call: media for call, media in calls.items() if call.state == "active"}
        joined = list(dict.fromkeys(self._by_call[call] for call in parties if call in self._by_call))
        for each in joined:
            parties |= each.parties
        if len(parties) < 2:
            return
        conference = joined[0] if joined else _Conference()
        conference.parties = parties
        self._mix([media.stream for media in parties.values() if media.stream])
        with self._hub:
            for call in parties:
                self._by_call[call] = conference
                call.set_conference(conference.id)
                call.announce()

    def leave(self, call: CallStatus) -> None:
        if (conference := self._by_call.pop(call, None)) is None:
            return
        del conference.parties[call]
        call.set_conference(None)
        call.announce()
        if len(conference.parties) == 1:
            self.leave(next(iter(conference.parties)))
