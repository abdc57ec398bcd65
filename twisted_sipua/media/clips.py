"""Audio files in memory, ready at each codec's rate and shared by every call that plays them."""

import os
import stat
import threading
from collections import OrderedDict
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, BinaryIO
from weakref import WeakValueDictionary

import numpy as np
from numpy.typing import NDArray
from twisted.internet.defer import Deferred
from twisted.python.failure import Failure

from twisted_sipua.media.audio import Frame, MediaError
from twisted_sipua.media.wav import WavError, WavLayout, read_layout, read_mono
from twisted_sipua.media.worker import Worker

BASE_RATE = 8000
CLIP_RATES = (BASE_RATE, 16000, 48000)
MAX_CLIP_SECONDS = 30 * 60
CACHE_BYTES = 64 * 2**20

# Which file it is, and which contents: device, inode, size and the times of its last change.
_Version = tuple[int, int, int, int, int]


class Clip:
    """The same stretch of mono audio at each of `CLIP_RATES`."""

    def __init__(self, samples: dict[int, Frame]) -> None:
        self.samples = samples
        self.seconds = len(samples[BASE_RATE]) / BASE_RATE
        self.size = sum(version.nbytes for version in samples.values())


def read_clip(path: Path, stop: threading.Event | None = None) -> Clip:
    """Read a WAV file. This blocks; another thread can cut it short by setting `stop`."""
    _version_of(path)
    with _explaining_errors(path), open(path, "rb", opener=_open_without_waiting) as file:
        layout = read_layout(file, _regular(os.fstat(file.fileno())).st_size)
        if not layout.length:
            raise WavError("holds no audio")
        if layout.length > MAX_CLIP_SECONDS * layout.rate:
            minutes = layout.length / layout.rate / 60
            raise WavError(f"lasts {minutes:.1f} minutes; the limit is {MAX_CLIP_SECONDS // 60}")
        return Clip({rate: _read_at(rate, file, layout, stop) for rate in CLIP_RATES})


def _read_at(rate: int, file: BinaryIO, layout: WavLayout, stop: threading.Event | None) -> Frame:
    base_length = -(-layout.length * BASE_RATE // layout.rate)
    samples = np.zeros(base_length * rate // BASE_RATE, np.int16)
    filled = 0
    for block in _resampled(read_mono(file, layout), layout.rate, rate):
        if stop is not None and stop.is_set():
            raise _closed()
        block = block[: len(samples) - filled]
        samples[filled : filled + len(block)] = np.rint(np.clip(block, -32768, 32767))
        filled += len(block)
    samples.flags.writeable = False
    return samples


def _resampled(
    blocks: Iterator[NDArray[np.float32]], from_rate: int, to_rate: int
) -> Iterator[NDArray[np.float32]]:
    if from_rate == to_rate:
        yield from blocks
        return
    import soxr

    stream = soxr.ResampleStream(from_rate, to_rate, 1, dtype="float32")
    for block in blocks:
        yield stream.resample_chunk(block)
    yield stream.resample_chunk(np.zeros(0, np.float32), last=True)


def _open_without_waiting(path: str, flags: int) -> int:
    """In case a FIFO has taken the file's place since it was checked."""
    return os.open(path, flags | os.O_NONBLOCK)


def _regular(status: os.stat_result) -> os.stat_result:
    if stat.S_ISDIR(status.st_mode):
        raise WavError("is a folder, not a WAV file")
    if not stat.S_ISREG(status.st_mode):
        raise WavError("is a pipe, socket or device, not a regular file")
    return status


def _version_of(path: Path) -> _Version:
    with _explaining_errors(path):
        status = _regular(os.stat(path))
    return status.st_dev, status.st_ino, status.st_size, status.st_mtime_ns, status.st_ctime_ns


@contextmanager
def _explaining_errors(path: Path) -> Iterator[None]:
    name = repr(str(path))
    try:
        yield
    except WavError as error:
        raise MediaError("bad_audio_file", f"{name} {error}") from None
    except (FileNotFoundError, NotADirectoryError):
        raise MediaError("no_such_file", f"there is no file {name}") from None
    except OSError as error:
        raise MediaError("bad_audio_file", f"cannot read {name}: {error.strerror}") from None
    except ValueError as error:
        raise MediaError("bad_audio_file", f"cannot read {name}: {error}") from None
    except MemoryError:
        raise MediaError("bad_audio_file", f"there is not enough memory to hold {name}") from None


def _closed() -> MediaError:
    return MediaError("closed", "the phone is closing")


class ClipCache:
    """Keeps recent clips up to `max_bytes`, and finds any clip for as long as a call is playing it."""

    def __init__(self, reactor: Any, max_bytes: int = CACHE_BYTES) -> None:
        # Two workers, so that a clip already in memory does not wait while a long file is read.
        self._checker = Worker(reactor, "sipua-clip-check")
        self._reader = Worker(reactor, "sipua-clip-read")
        self._max_bytes = max_bytes
        self._recent: OrderedDict[_Version, Clip] = OrderedDict()
        self._recent_bytes = 0
        self._alive: WeakValueDictionary[_Version, Clip] = WeakValueDictionary()
        self._waiting: dict[_Version, list[Deferred[Clip]]] = {}
        self._stop = threading.Event()

    async def load(self, path: Path) -> Clip:
        version = await self._checker.run(lambda: _version_of(path))
        if self._stop.is_set():
            raise _closed()
        clip = self._alive.get(version)
        if clip is not None:
            self._remember(version, clip)
            return clip
        if version not in self._waiting:
            self._reader.run(lambda: read_clip(path, self._stop)).addBoth(self._was_read, version)
        waiter: Deferred[Clip] = Deferred()
        self._waiting.setdefault(version, []).append(waiter)
        return await waiter

    async def close(self) -> None:
        """Loads under way fail with the reason `closed`. Clips that are playing stay usable."""
        self._stop.set()
        if self._waiting:
            await self._reader.run(lambda: None)
        self._recent.clear()
        self._recent_bytes = 0

    def _was_read(self, result: Clip | Failure, version: _Version) -> None:
        if isinstance(result, Clip):
            self._alive[version] = result
            self._remember(version, result)
        for waiter in self._waiting.pop(version):
            if isinstance(result, Clip):
                waiter.callback(result)
            else:
                waiter.errback(result)

    def _remember(self, version: _Version, clip: Clip) -> None:
        if version in self._recent:
            self._recent.move_to_end(version)
        elif clip.size <= self._max_bytes:
            self._recent[version] = clip
            self._recent_bytes += clip.size
            while self._recent_bytes > self._max_bytes:
                self._recent_bytes -= self._recent.popitem(last=False)[1].size
