"""Keeps a step of the wall clock away from the reactor's timers."""

import time
from typing import Any

# It counts a laptop's sleep, during which registrations expire; Linux's monotonic clock does not.
_STEADY: int = getattr(time, "CLOCK_BOOTTIME", time.CLOCK_MONOTONIC)


def use_steady_clock(reactor: Any) -> None:
    """Make `reactor.seconds` monotonic. Twisted uses `time.time`, which NTP or an operator can step.

    It carries on from the present reading, so timers that are already set keep their time.
    """
    offset: float = reactor.seconds() - time.clock_gettime(_STEADY)

    def seconds() -> float:
        return time.clock_gettime(_STEADY) + offset

    reactor.seconds = seconds
    for timer in reactor.getDelayedCalls():
        timer.seconds = seconds
