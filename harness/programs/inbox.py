"""Blocking reads of JSON messages from a socket, keeping the events that nobody has asked for yet."""

import time


class Inbox:
    """`cut` takes one whole message off the front of a bytearray, or returns None."""

    def __init__(self, connection, cut, is_event):
        self.connection = connection
        self.events = []  # every one so far
        self._unclaimed = []
        self._buffer = bytearray()
        self._cut = cut
        self._is_event = is_event

    def reply(self, matches, timeout, what):
        deadline = time.monotonic() + timeout
        while True:
            message = self._next(deadline, f"no reply to {what} in {timeout} s")
            if not self._is_event(message) and matches(message):
                return message

    def claim(self, matches, timeout, what):
        """The oldest matching event that no earlier call returned."""
        deadline = time.monotonic() + timeout
        checked = 0
        while True:
            for index in range(checked, len(self._unclaimed)):
                if matches(self._unclaimed[index]):
                    return self._unclaimed.pop(index)
            checked = len(self._unclaimed)
            try:
                self._next(deadline, f"no matching {what} in {timeout} s")
            except (TimeoutError, ConnectionError) as error:
                error.add_note("\n".join(["The last events:", *(str(e)[:900] for e in self.events[-8:])]))
                raise

    def collect(self, seconds):
        """Read for this long, or until the connection closes."""
        deadline = time.monotonic() + seconds
        try:
            while True:
                self._next(deadline, "")
        except (TimeoutError, ConnectionError):
            return self.events

    def _next(self, deadline, complaint):
        while (message := self._cut(self._buffer)) is None:
            remaining = deadline - time.monotonic()
            if remaining <= 0:
                raise TimeoutError(complaint)
            self.connection.settimeout(remaining)
            try:
                data = self.connection.recv(65536)
            except TimeoutError:
                raise TimeoutError(complaint) from None
            if not data:
                raise ConnectionError(f"the connection closed: {complaint}")
            self._buffer += data
        if self._is_event(message):
            self.events.append(message)
            self._unclaimed.append(message)
        return message
