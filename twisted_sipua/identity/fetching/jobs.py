"""Slow work that many requests share, and waiting for it up to a deadline."""

from collections.abc import Callable, Iterable
from typing import Any, Generic, TypeVar, cast

from twisted.internet.defer import Deferred

T = TypeVar("T")


class Job(Generic[T]):
    """Unlike a Deferred, it keeps its result for every reader, and no reader can cancel it for the rest."""

    __slots__ = ("_error", "_value", "done", "listeners")

    def __init__(self) -> None:
        self.done = False
        self.listeners: dict[Callable[[], None], None] = {}
        self._value: T | None = None
        self._error: Exception | None = None

    def succeed(self, value: T) -> None:
        self._value = value
        self._finish()

    def fail(self, error: Exception) -> None:
        self._error = error
        self._finish()

    @property
    def has_failed(self) -> bool:
        return self._error is not None

    def result(self) -> T:
        assert self.done
        if self._error is not None:
            # Raised again for every reader: the traceback must not grow each time.
            raise self._error.with_traceback(None)
        return cast(T, self._value)

    def _finish(self) -> None:
        self.done = True
        for listener in list(self.listeners):
            listener()


def in_thread(reactor: Any, work: Callable[[], T]) -> Job[T]:
    """A simulated reactor has no threads, and nothing that could be held up: there the work runs at once."""
    job: Job[T] = Job()

    def run(report: Callable[..., None]) -> None:
        try:
            value = work()
        except Exception as error:
            report(job.fail, error)
        else:
            report(job.succeed, value)

    if hasattr(reactor, "callInThread"):
        reactor.callInThread(run, reactor.callFromThread)
    else:
        run(lambda finish, outcome: finish(outcome))
    return job


class Waiting:
    """Owns the timer of everybody who waits for a job."""

    def __init__(self, reactor: Any) -> None:
        self._reactor = reactor
        self._wakers: set[Callable[[], None]] = set()
        self._closed = False

    async def for_any(self, jobs: Iterable[Job[Any]], deadline: float) -> bool:
        """False where the deadline passes, the wait is cancelled or we close before one of `jobs` is done."""
        jobs = list(jobs)
        remaining = deadline - self._reactor.seconds()
        if remaining > 0 and not self._closed and not any(job.done for job in jobs):
            await self._sleep(jobs, remaining)
        return any(job.done for job in jobs)

    def _sleep(self, jobs: list[Job[Any]], seconds: float) -> Deferred[None]:
        def wake() -> None:
            if wake not in self._wakers:
                return
            self._wakers.remove(wake)
            for job in jobs:
                job.listeners.pop(wake, None)
            if timer.active():
                timer.cancel()
            woken.callback(None)

        woken: Deferred[None] = Deferred(lambda _: wake())
        timer = self._reactor.callLater(seconds, wake)
        self._wakers.add(wake)
        for job in jobs:
            job.listeners[wake] = None
        return woken

    def close(self) -> None:
        self._closed = True
        for wake in list(self._wakers):
            wake()
