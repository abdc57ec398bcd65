"""Finds the key presses in telephone events (RFC 4733).

By the RFC, a press is known by its timestamp. But relays restamp, renumber and re-mark packets, and some
senders use one timestamp for every press. So the duration, which only grows during a press, is weighed too.
"""

from collections import deque
from typing import NamedTuple

from twisted_sipua.media.rtp.dtmf import DIGITS, END, END_REPEATS, EVENT, LONGEST_SEGMENT
from twisted_sipua.media.rtp.packet import Packet, timestamp_difference

_REMEMBERED_PRESSES = 16
_REMEMBERED_TIMESTAMPS = 64
_REPLAY_SECONDS = 0.5
# More than lies between a press's packets, and less than from the start of one press to that of the next.
_STEP_SECONDS = 0.06
_SHORTEST_PAUSE_SECONDS = 0.035
_MOST_MISORDER = 1000


class _Report(NamedTuple):
    """One event in one packet."""

    event: int
    duration: int
    end: bool
    marker: bool
    sequence: int
    timestamp: int
    ssrc: int
    arrival: float
    clock_rate: int


class _Press:
    def __init__(self, first: _Report) -> None:
        self.event = first.event
        # The first to arrive of this segment and SSRC, and the furthest on.
        self._first = self._last = first
        self._heard_at = first.arrival
        self._timestamps = deque([first.timestamp], _REMEMBERED_TIMESTAMPS)
        self._former_ssrc: int | None = None
        self._ends = int(first.end)
        self._has_start = first.marker
        self._has_updates = not first.end
        # The duration in a report that came late, or else began another press under the same timestamp.
        self._doubtful: int | None = None

    def takes_straggler(self, report: _Report) -> bool:
        """Whether this is a copy of one of its reports, or one that was overtaken."""
        if report.ssrc == self._former_ssrc:
            return report.arrival - self._heard_at < _REPLAY_SECONDS and not report.marker
        first = self._first
        if report.ssrc != first.ssrc or (self._last.sequence - report.sequence) & 0xFFFF > _MOST_MISORDER:
            return False
        drift = max(0, first.duration - report.duration) + _STEP_SECONDS * report.clock_rate
        is_earlier = 0 < timestamp_difference(first.timestamp, report.timestamp) < drift
        if not (is_earlier or self._spans(report.timestamp)):
            return False
        # A tester that replays one capture sends the very same packets for each press.
        if self._ends and not report.end and report.arrival - self._heard_at > _REPLAY_SECONDS:
            return False
        self._heard_at = report.arrival
        self._has_start |= report.marker
        return True

    def is_replayed_by(self, report: _Report) -> bool:
        return self._spans(report.timestamp) and report.arrival - self._heard_at > _REPLAY_SECONDS

    def claim_to(self, report: _Report) -> tuple[bool, bool]:
        """Of several presses of a key, the newest with the best claim is the one that may go on."""
        began_later = 0 < (self._first.sequence - report.sequence) & 0xFFFF < _MOST_MISORDER
        return report.end and self._spans(report.timestamp), not (report.end and began_later)

    def takes(self, report: _Report) -> bool:
        """Whether the press goes on with this report."""
        last = self._last
        if report.ssrc != last.ssrc:
            if not self._goes_on_in_new_source(report):
                return False
            self._former_ssrc, self._first = last.ssrc, report
        elif self._begins_segment(report):
            self._first = report
        elif report.duration < last.duration or (self._ends and not report.end):
            return self._takes_step_back(report)
        elif not (self._repeats_end(report) if self._ends else self._grows(report)):
            return False
        self._last, self._heard_at = report, report.arrival
        self._ends += report.end
        self._has_updates |= not report.end
        if report.timestamp not in self._timestamps:
            self._timestamps.append(report.timestamp)
        return True

    def _spans(self, timestamp: int) -> bool:
        drifted = min(timestamp_difference(self._last.timestamp, self._first.timestamp), LONGEST_SEGMENT)
        return timestamp in self._timestamps or (timestamp - self._first.timestamp) % 2**32 <= drifted

    def _since_last(self, report: _Report) -> tuple[int, int, float]:
        """How far the sequence number, the timestamp and the time have moved."""
        last = self._last
        moved = timestamp_difference(report.timestamp, last.timestamp)
        return (report.sequence - last.sequence) & 0xFFFF, moved, report.arrival - self._heard_at

    def _goes_on_in_new_source(self, report: _Report) -> bool:
        quiet, grown = report.arrival - self._heard_at, report.duration - self._last.duration
        if self._ends:
            return report.end and grown >= 0 and quiet < _STEP_SECONDS
        return quiet < (grown / report.clock_rate + _STEP_SECONDS if grown >= 0 else _SHORTEST_PAUSE_SECONDS)

    def _begins_segment(self, report: _Report) -> bool:
        """Section 2.5.1.3: a long press goes on under a new timestamp. Some do not wait for a full field."""
        steps, moved, quiet = self._since_last(report)
        duration = self._last.duration
        if self._ends or report.duration > duration or self._spans(report.timestamp):
            return False
        if duration > LONGEST_SEGMENT * 3 // 4:
            return 0 < moved <= LONGEST_SEGMENT + 1
        pause = (moved - duration) / report.clock_rate
        follows = steps < END_REPEATS and quiet < steps * _STEP_SECONDS
        return follows and not report.marker and 0 <= pause < _SHORTEST_PAUSE_SECONDS

    def _takes_step_back(self, report: _Report) -> bool:
        """That is a new press, unless a relay has given a late packet a new number."""
        began = (report.timestamp - self._first.timestamp) % 2**32
        if not (self._spans(report.timestamp) or began < self._last.duration):
            return False
        if report.end and self._ends:
            return True
        quiet = report.arrival - self._heard_at
        if quiet > _REPLAY_SECONDS or (report.marker and (self._has_start or quiet > _STEP_SECONDS)):
            return False
        doubtful, self._doubtful = self._doubtful, report.duration
        # Late packets come before the last of the end packets; a new press grows after them.
        return doubtful is None or report.duration <= doubtful or report.sequence == self._last.sequence

    def _grows(self, report: _Report) -> bool:
        _, moved, quiet = self._since_last(report)
        rate, grown = report.clock_rate, report.duration - self._last.duration
        if not moved:
            return not (report.marker and not grown and quiet > _REPLAY_SECONDS)
        self._doubtful = None
        # A relay's drift keeps pace with the duration. Between two presses, the clocks run on without it.
        if abs(moved) < max(self._last.duration, grown + _STEP_SECONDS * rate):
            return True
        return quiet < grown / rate + _STEP_SECONDS and not (report.marker and not grown)

    def _repeats_end(self, report: _Report) -> bool:
        steps, moved, quiet = self._since_last(report)
        if abs(moved) < max(1, self._last.duration):
            if quiet > _REPLAY_SECONDS:
                return not report.marker and steps <= END_REPEATS
            return not (report.marker and not self._has_updates and self._ends >= END_REPEATS)
        # No step at all: both are packed in one packet.
        soon = quiet < max(_STEP_SECONDS, report.duration / report.clock_rate)
        return self._has_updates and 0 < steps <= END_REPEATS and soon


class PressFinder:
    """Reports each press once, at its first packet to arrive."""

    def __init__(self) -> None:
        self._presses: deque[_Press] = deque(maxlen=_REMEMBERED_PRESSES)  # The newest first.

    def digits_in(self, packet: Packet, clock_rate: int, arrival: float) -> str:
        _, marker, sequence, timestamp, ssrc, payload = packet
        digits = ""
        # Section 2.5.1.5: finished events may be packed one after another.
        for start in range(0, len(payload) - 3, 4):
            event, flags, duration = EVENT.unpack_from(payload, start)
            if start and not duration:
                break
            end = bool(flags & END)
            report = _Report(event, duration, end, marker, sequence, timestamp, ssrc, arrival, clock_rate)
            if event < len(DIGITS) and self._is_new(report):
                digits += DIGITS[event]
            if not end:
                break
            timestamp = (timestamp + duration) & 0xFFFFFFFF
        return digits

    def _is_new(self, report: _Report) -> bool:
        of_key = [press for press in self._presses if press.event == report.event]
        if any(press.takes_straggler(report) for press in of_key):
            return False
        if of_key and max(of_key, key=lambda press: press.claim_to(report)).takes(report):
            return False
        for press in of_key:
            if press.is_replayed_by(report):
                self._presses.remove(press)
        self._presses.appendleft(_Press(report))
        return True
