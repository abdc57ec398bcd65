"""The phone's events: the latest are kept for replay, and each is encoded only if someone listens."""

import secrets
from collections import deque
from collections.abc import Callable

from twisted_sipua.control.jsonrpc import notification
from twisted_sipua.control.limits import KEPT_EVENTS, MAX_REPLAY_BYTES
from twisted_sipua.phone.events import Event
from twisted_sipua.phone.phone import Phone

Subscriber = Callable[[bytes], None]


class EventPublisher:
    def __init__(self, phone: Phone) -> None:
        self.instance = secrets.token_hex(8)
        self._phone = phone
        self._kept: deque[Event] = deque(maxlen=KEPT_EVENTS)
        self._subscribers: dict[Subscriber, None] = {}
        self.close = phone.subscribe(self._publish)

    def subscribe(self, subscriber: Subscriber, since: int | None) -> bool:
        """Replays the kept events after `since`. True if some of them are gone."""
        self._subscribers[subscriber] = None
        if since is None:
            return False
        replay: list[bytes] = []
        size = 0
        for event in reversed(self._kept):
            if event.seq <= since:
                break
            data = notification(event.name, event)
            size += len(data)
            if size > MAX_REPLAY_BYTES:
                break
            replay.append(data)
        for data in reversed(replay):
            subscriber(data)
        return since + len(replay) != self._phone.seq

    def unsubscribe(self, subscriber: Subscriber) -> None:
        self._subscribers.pop(subscriber, None)

    def _publish(self, event: Event) -> None:
        self._kept.append(event)
        if self._subscribers:
            data = notification(event.name, event)
            for subscriber in tuple(self._subscribers):
                subscriber(data)
