"""Waiting on worker threads, and files made and read by sox."""

import queue
import subprocess
import threading

import numpy as np
from twisted.internet.defer import Deferred
from twisted.internet.task import Clock
from twisted.python.failure import Failure

from harness.programs.installed import need


class ThreadClock(Clock):
    """A fake clock that real threads can call back into."""

    def __init__(self):
        super().__init__()
        self._from_threads = queue.SimpleQueue()

    def callFromThread(self, function, *args):
        self._from_threads.put((function, args))

    def step(self):
        function, args = self._from_threads.get(timeout=60)
        function(*args)

    def wait(self, awaitable):
        results = []
        start(awaitable).addBoth(results.append)
        while not results:
            self.step()
        if isinstance(results[0], Failure):
            results[0].raiseException()
        return results[0]


def start(awaitable):
    return awaitable if isinstance(awaitable, Deferred) else Deferred.fromCoroutine(awaitable)


def worker_threads_end():
    threads = [thread for thread in threading.enumerate() if thread.name.startswith("sipua-")]
    for thread in threads:
        thread.join(10)
    return not any(thread.is_alive() for thread in threads)


def sox(*arguments):
    return subprocess.run([need("sox"), "-D", *map(str, arguments)], check=True, capture_output=True).stdout


def decoded_by_sox(path):
    return np.frombuffer(sox(path, "-t", "s16", "-L", "-"), "<i2")
