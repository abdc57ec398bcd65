"""Which calls are merged. The media engine mixes them."""

from collections.abc import Iterable
from os import urandom
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from twisted_sipua.phone.calls.session import Session


class Conference:
    def __init__(self) -> None:
        self.id = urandom(6).hex()
        self.parties: dict[Session, None] = {}

    def remove(self, session: "Session") -> None:
        del self.parties[session]
        session.conference = None
        session.announce()
        if len(self.parties) == 1:
            self.remove(next(iter(self.parties)))


def merge(sessions: Iterable["Session"]) -> None:
    """Join those that are still up, and any conferences that they are in."""
    named = [session for session in sessions if session.state == "active"]
    joined = list(dict.fromkeys(session.conference for session in named if session.conference))
    parties = list(dict.fromkeys(named + [party for each in joined for party in each.parties]))
    if len(parties) < 2:
        return
    conference = joined[0] if joined else Conference()
    conference.parties = dict.fromkeys(parties)
    parties[0].core.engine.merge([party.media.stream for party in parties if party.media.stream])
    with parties[0].core.hub:
        for party in parties:
            party.conference = conference
            party.announce()
