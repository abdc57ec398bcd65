"""Key presses as telephone events (RFC 4733)."""

from collections import deque
from dataclasses import dataclass
from struct import Struct
from typing import NamedTuple

from twisted_sipua.media.audio import FRAMES_PER_SECOND, MediaError

DIGITS = "0123456789*#ABCD"
PAUSE = ","
MOST_QUEUED_DIGITS = 256

# In ticks of the media clock.
TONE_TICKS = 5
END_REPEATS = 3
GAP_TICKS = 3
PAUSE_TICKS = 2 * FRAMES_PER_SECOND

_EVENT = Struct("!BBH")
_END = 0x80
_VOLUME = 10
_LONGEST_SEGMENT = 0xFFFF
_REMEMBERED_PRESSES = 16
_REPLAY_SECONDS = 0.5


class EventPacket(NamedTuple):
    first: bool
    payload: bytes


class DtmfSender:
    """Turns queued digits into at most one event packet a tick."""

    def __init__(self) -> None:
        self._queue: deque[str] = deque()
        self._tick = 0

    @property
    def idle(self) -> bool:
        return not self._queue

    def add(self, digits: str) -> None:
        for digit in digits:
            if digit not in DIGITS + "abcd" + PAUSE:
                raise MediaError(
                    "bad_digit", f"{digit!r} is not a DTMF digit: use 0-9, *, #, A-D or a comma."
                )
        if len(self._queue) + len(digits) > MOST_QUEUED_DIGITS:
            raise MediaError("too_many_digits", f"At most {MOST_QUEUED_DIGITS} digits can wait to be sent.")
        self._queue.extend(digits.upper())

    def withdraw(self) -> str:
        """Take back the digits that have not begun. One that has goes straight to its end packets."""
        digits, begun = "".join(self._queue), 1 if self._tick else 0
        self._queue = deque(digits[:begun])
        self._tick = max(self._tick, TONE_TICKS - 1)
        return digits[begun:]

    def next_packet(self, clock_rate: int) -> EventPacket | None:
        """None during a gap or a pause, when audio is sent instead."""
        digit = self._queue[0]
        tick = self._tick = self._tick + 1
        packets = 0 if digit == PAUSE else TONE_TICKS + END_REPEATS - 1
        if tick == (packets + GAP_TICKS if packets else PAUSE_TICKS):
            self._queue.popleft()
            self._tick = 0
        if tick > packets:
            return None
        duration = min(min(tick, TONE_TICKS) * clock_rate // FRAMES_PER_SECOND, _LONGEST_SEGMENT)
        flags = _VOLUME | (_END if tick >= TONE_TICKS else 0)
        return EventPacket(tick == 1, _EVENT.pack(DIGITS.index(digit), flags, duration))


@dataclass(slots=True)
class _Press:
    last_seen: float
    duration: int = 0
    ended: bool = False


class DtmfReceiver:
    """Reports each press once, at its first packet to arrive. A press is known by its RTP timestamp."""

    def __init__(self) -> None:
        self._presses: dict[tuple[int, int], _Press] = {}

    def digits_in(self, payload: bytes, timestamp: int, arrival: float) -> str:
        digits = ""
        # Section 2.5.1.5: finished events may be packed one after another.
        for start in range(0, len(payload) - 3, 4):
            event, flags, duration = _EVENT.unpack_from(payload, start)
            if start and not duration:
                break
            if event < len(DIGITS) and self._is_new(event, timestamp, duration, bool(flags & _END), arrival):
                digits += DIGITS[event]
            if not flags & _END:
                break
            timestamp = (timestamp + duration) & 0xFFFFFFFF
        return digits

    def _is_new(self, event: int, timestamp: int, duration: int, end: bool, arrival: float) -> bool:
        press = self._presses.get((event, timestamp))
        # A tester that replays one capture sends the same timestamp for each press.
        if press and press.ended and not end and arrival - press.last_seen > _REPLAY_SECONDS:
            press = None
        new = press is None and not self._continues_long_press(event, timestamp)
        if press is None:
            press = self._presses[event, timestamp] = _Press(arrival)
            if len(self._presses) > _REMEMBERED_PRESSES:
                del self._presses[next(iter(self._presses))]
        press.last_seen = arrival
        press.duration = max(press.duration, duration)
        press.ended |= end
        return new

    def _continues_long_press(self, event: int, timestamp: int) -> bool:
        """Section 2.5.1.3: when the duration field is full, the press goes on under a new timestamp."""
        return any(
            earlier_event == event
            and not press.ended
            and press.duration > _LONGEST_SEGMENT * 3 // 4
            and (timestamp - began) & 0xFFFFFFFF <= _LONGEST_SEGMENT + 1
            for (earlier_event, began), press in self._presses.items()
        )
