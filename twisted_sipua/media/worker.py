"""Blocking work, kept off the reactor's thread."""

import threading
from collections import deque
from collections.abc import Callable
from typing import Any, TypeVar

from twisted.internet.defer import Deferred

T = TypeVar("T")


class Worker:
    """Runs jobs in order, on a thread that exists only while there are some.

    The reactor's own pool keeps no order, and a stalled disk would use up the threads that others need.
    """

    def __init__(self, reactor: Any, name: str) -> None:
        self._reactor = reactor
        self._name = name
        self._jobs: deque[tuple[Callable[[], Any], Deferred[Any]]] = deque()
        self._lock = threading.Lock()
        self._running = False

    def run(self, job: Callable[[], T]) -> Deferred[T]:
        """Cancelling the result stops the wait and leaves the job to run."""
        result: Deferred[T] = Deferred()
        with self._lock:
            if not self._running:
                # A daemon thread, so that a dead network mount cannot keep the process from exiting.
                threading.Thread(target=self._work, name=self._name, daemon=True).start()
                self._running = True
            self._jobs.append((job, result))
        return result

    def _work(self) -> None:
        while True:
            with self._lock:
                if not self._jobs:
                    self._running = False
                    return
                job, result = self._jobs.popleft()
            try:
                value = job()
            except Exception as error:
                self._reactor.callFromThread(result.errback, error)
            else:
                self._reactor.callFromThread(result.callback, value)
