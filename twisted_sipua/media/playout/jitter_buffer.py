"""An adaptive jitter buffer. Packets go in as they arrive; the clock takes 20 ms out on each tick.

A packet's *transit* is its arrival time minus its media time. Recent transits say when each packet is due.
Sound that follows on from what was just played is always played. After a gap, concealment runs until the next
packet is due, which is how the delay grows. It shrinks by dropping a frame now and then. Only recent transits
count, so a drifting clock needs no rule of its own.
"""

from bisect import insort
from collections import deque
from math import gcd, inf

import numpy as np

from twisted_sipua.media.codecs.catalogue import CodecInfo, make_decoder, silence
from twisted_sipua.media.frames import FRAME_SECONDS, FRAMES_PER_SECOND, Frame
from twisted_sipua.media.playout.concealment import Concealer, comfort_noise, crossfade
from twisted_sipua.media.rtp.packet import timestamp_difference

MARGIN_SECONDS = 0.01
MOST_DELAY_SECONDS = 0.4
MOST_PACKETS = 100
# Keeps a delay that is just one frame too long from being dropped and regained by turns.
_SHRINK_ABOVE_SECONDS = FRAME_SECONDS + 0.005
_TICKS_BETWEEN_DROPS = 10
_HURRY_ABOVE_SECONDS = 0.06
_TICKS_BETWEEN_HURRIED_DROPS = 3
# A transit this far outside the recent ones is a jump of the sender's timestamps.
_JUMP_EARLY_SECONDS, _JUMP_LATE_SECONDS = 0.2, 1.0
_REDUNDANCY_WAIT_SECONDS = 10.0


class _Transits:
    """The lowest and highest transit in each of the last few half seconds that had packets."""

    PERIOD_SECONDS = 0.5
    PERIODS = 8

    def __init__(self) -> None:
        self._lows: deque[float] = deque(maxlen=self.PERIODS)
        self._highs: deque[float] = deque(maxlen=self.PERIODS)
        self._period_ends = -inf
        self.lowest = self.allowed = 0.0

    def add(self, transit: float, arrival: float) -> None:
        if arrival >= self._period_ends:
            self._period_ends = arrival + self.PERIOD_SECONDS
            self._lows.append(transit)
            self._highs.append(transit)
        elif transit > self._highs[-1]:
            self._highs[-1] = transit
        elif transit < self._lows[-1]:
            self._lows[-1] = transit
        else:
            return
        self.lowest = min(self._lows)
        # One stall is an accident; two are the network's nature.
        highest = sorted(self._highs)[-2 if len(self._highs) > 2 else -1]
        self.allowed = min(highest, self.lowest + MOST_DELAY_SECONDS)


class JitterBuffer:
    """Positions count samples from the first packet, and do not wrap."""

    def __init__(self, codec: CodecInfo) -> None:
        self.codec = codec
        self.late_packets = 0
        self._rate = codec.sample_rate
        self._frame_size = codec.sample_rate // FRAMES_PER_SECOND
        self._samples_per_unit = codec.sample_rate // codec.clock_rate
        self._decoder = make_decoder(codec)
        self._concealer = Concealer(self._decoder, self._rate)
        self._decoded = silence(self._rate)[:0]
        self._noise_level: int | None = None
        self._ticks_since_drop = 0
        self._packet_size = self._frame_size
        # A frame that ends inside a later packet needs that packet early, by this many samples.
        self._lead = 0
        self._wait_for_redundancy_until = -inf
        self.restart()

    def restart(self) -> None:
        """The timestamps that follow have nothing to do with those before."""
        self._packets: list[tuple[int, int, bytes]] = []  # Position, samples, payload.
        self._transits = _Transits()
        self._newest: tuple[int, int] | None = None  # Timestamp, position.
        self._decoded_to: float = -inf

    @property
    def delay(self) -> float:
        """How long the fastest packets are meant to wait, in seconds."""
        return self._transits.allowed - self._transits.lowest + MARGIN_SECONDS

    def put(self, timestamp: int, payload: bytes, arrival: float, newest: bool) -> None:
        """`newest` says that no packet with a later sequence number has come."""
        size = self._decoder.samples_in(payload)
        if not size:
            return
        position = 0
        if self._newest:
            step = timestamp_difference(timestamp, self._newest[0]) * self._samples_per_unit
            position = self._newest[1] + step
            transit = arrival - position / self._rate
            transits = self._transits
            if (
                not transits.lowest - _JUMP_EARLY_SECONDS < transit < transits.allowed + _JUMP_LATE_SECONDS
                or (newest and step < 0)
            ):
                if not newest:
                    self.late_packets += 1
                    return
                self.restart()
                position = 0
        if newest or not self._newest:
            self._newest = timestamp, position
        self._transits.add(arrival - position / self._rate, arrival)
        if size != self._packet_size:
            self._packet_size = size
            self._lead = self._frame_size - gcd(self._frame_size, size)
        if position + size // 2 < self._decoded_to:
            self.late_packets += 1
            return
        insort(self._packets, (position, size, payload))
        if len(self._packets) > MOST_PACKETS:
            del self._packets[0]

    def note_loss(self, now: float) -> None:
        """A lost packet can be rebuilt only if the next is already here, which costs one packet of delay."""
        if self._decoder.repairs_loss:
            self._wait_for_redundancy_until = now + _REDUNDANCY_WAIT_SECONDS

    def note_comfort_noise(self, level_dbov: int) -> None:
        self._noise_level = level_dbov

    def read(self, now: float) -> Frame:
        lead = self._lead
        if now < self._wait_for_redundancy_until:
            lead += self._packet_size
        due = (now - self._transits.allowed - MARGIN_SECONDS) * self._rate - lead
        packets = self._packets
        self._ticks_since_drop += 1
        if packets and not len(self._decoded):
            # The usual case, in few steps: the next packet is one frame, follows on, and is not overdue.
            position, size, payload = packets[0]
            on_time = due - position < _SHRINK_ABOVE_SECONDS * self._rate
            if position == self._decoded_to and size == self._frame_size and on_time:
                del packets[0]
                self._decoded_to = position + size
                return self._concealer.heard(self._decoder.decode(payload), after_gap=False)
        while len(packets) > 1 and packets[0][0] < due - MOST_DELAY_SECONDS * self._rate:
            del packets[0]
        frame = self._next_frame(due)
        if packets and self._should_drop(due):
            self._ticks_since_drop = 0
            return crossfade(frame, self._next_frame(due), self._rate)
        return frame

    def _should_drop(self, due: float) -> bool:
        played_from = self._decoded_to - len(self._decoded) - self._frame_size
        excess = (due - played_from) / self._rate
        if excess < _SHRINK_ABOVE_SECONDS or not self._follows_on(self._packets[0][0]):
            return False
        hurry = excess > _HURRY_ABOVE_SECONDS
        return self._ticks_since_drop >= (_TICKS_BETWEEN_HURRIED_DROPS if hurry else _TICKS_BETWEEN_DROPS)

    def _follows_on(self, position: int) -> bool:
        # Some senders' timestamps wobble by a few samples.
        return position <= self._decoded_to + self._frame_size // 10

    def _next_frame(self, due: float) -> Frame:
        samples, size = self._decoded, self._frame_size
        while len(samples) < size:
            more = self._decode_next(due + len(samples))
            if more is None:
                more = self._fill(size - len(samples))
            samples = np.concatenate((samples, more)) if len(samples) else more
        self._decoded = samples[size:]
        return samples[:size]

    def _decode_next(self, due: float) -> Frame | None:
        if not self._packets:
            return None
        position, size, payload = self._packets[0]
        follows_on = self._follows_on(position)
        if follows_on or position <= due:
            del self._packets[0]
            self._decoded_to = position + size
            if not follows_on:
                self._noise_level = None
            return self._concealer.heard(self._decoder.decode(payload), after_gap=not follows_on)
        if self._decoder.repairs_loss and -inf < self._decoded_to <= position - size <= due:
            self._decoded_to = position
            return self._concealer.heard(self._decoder.recover(payload), after_gap=False)
        return None

    def _fill(self, count: int) -> Frame:
        if self._noise_level is not None:
            self._concealer.conceal(count)
            return comfort_noise(self._noise_level, count)
        return self._concealer.conceal(count)
