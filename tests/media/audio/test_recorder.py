import errno
import os
import subprocess
import sys
import threading
import wave

import numpy as np
import pytest

from harness.signals import fit, frames, sine
from tests.media.audio.support import ThreadClock, decoded_by_sox, start, worker_threads_end
from twisted_sipua.media.audio.recorder import FLUSH_SECONDS, MAX_BACKLOG_FRAMES, Recorders
from twisted_sipua.media.audio.wav import MAX_DATA_BYTES
from twisted_sipua.media.frames import MediaError

TONE = sine(440, 8000)


@pytest.fixture
def reactor():
    return ThreadClock()


@pytest.fixture
def recorders(reactor):
    recorders = Recorders(reactor)
    yield recorders
    reactor.wait(recorders.close())
    assert reactor.getDelayedCalls() == []
    assert worker_threads_end()


@pytest.fixture
def errors():
    return []


@pytest.fixture
def recorder(tmp_path, reactor, recorders, errors):
    return reactor.wait(recorders.open(tmp_path / "a.wav", errors.append))


def feed(recorder, samples, rate=8000):
    for frame in frames(samples, rate):
        recorder.write(frame, rate)


def finish(reactor, recorder):
    recorder.close()
    reactor.wait(recorder.finished())


def shape(path):
    with wave.open(str(path)) as file:
        return file.getnchannels(), file.getsampwidth(), file.getframerate(), file.getnframes()


@pytest.mark.parametrize("rate", [8000, 16000, 48000])
def test_a_recording_holds_every_sample_at_the_rate_of_its_first_frame(reactor, recorder, errors, rate):
    feed(recorder, sine(440, rate), rate)
    finish(reactor, recorder)
    assert shape(recorder.path) == (1, 2, rate, rate)
    assert np.array_equal(decoded_by_sox(recorder.path), sine(440, rate))
    assert errors == []
    assert reactor.getDelayedCalls() == []


def test_a_change_of_codec_keeps_pitch_and_time(reactor, recorder):
    for rate in (16000, 48000, 8000):
        feed(recorder, sine(440, rate), rate)
    finish(reactor, recorder)
    for second in decoded_by_sox(recorder.path).reshape(3, 16000):
        assert fit(second[320:], 440, 16000)[0] == pytest.approx(16000, rel=0.01)


def test_a_recording_of_nothing_is_a_valid_file(reactor, recorder):
    finish(reactor, recorder)
    feed(recorder, TONE)
    finish(reactor, recorder)
    assert shape(recorder.path) == (1, 2, 8000, 0)


def test_the_file_is_complete_after_every_batch(reactor, recorder):
    for batch in (1, 2, 3):
        feed(recorder, TONE[:4000])
        reactor.advance(0.5)
        reactor.step()
        assert shape(recorder.path)[3] == batch * 4000


def test_nothing_is_overwritten(tmp_path, reactor, recorders):
    (tmp_path / "old.wav").write_bytes(b"precious")
    (tmp_path / "link.wav").symlink_to(tmp_path / "elsewhere")
    for name, reason in [
        ("old.wav", "file_exists"),
        ("link.wav", "file_exists"),
        ("absent/a.wav", "cannot_write"),
        ("a\0b", "cannot_write"),
    ]:
        with pytest.raises(MediaError) as raised:
            reactor.wait(recorders.open(tmp_path / name, pytest.fail))
        assert raised.value.reason == reason
    assert (tmp_path / "old.wav").read_bytes() == b"precious"
    assert not (tmp_path / "elsewhere").exists()


def test_closing_completes_every_recording_even_one_being_opened(tmp_path, reactor, recorders):
    for number in range(30):
        feed(reactor.wait(recorders.open(tmp_path / f"{number}.wav", pytest.fail)), TONE)
    late = start(recorders.open(tmp_path / "late.wav", pytest.fail))
    reactor.wait(recorders.close())
    assert {shape(tmp_path / f"{number}.wav")[3] for number in range(30)} == {8000}
    assert reactor.wait(late).finished().called


def test_a_cancelled_opening_leaves_nothing_open(tmp_path, reactor, recorders):
    before = len(os.listdir("/dev/fd"))
    start(recorders.open(tmp_path / "a.wav", pytest.fail)).addErrback(lambda _: None).cancel()
    reactor.step()
    reactor.step()
    assert len(os.listdir("/dev/fd")) <= before


def test_a_full_disk_is_reported_once_and_what_fitted_plays(reactor, recorder, errors, monkeypatch):
    pwrite, capacity = os.pwrite, 44 + 5001

    def small_disk(descriptor, data, offset):
        if offset >= capacity:
            raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))
        return pwrite(descriptor, data[: capacity - offset], offset)

    monkeypatch.setattr(os, "pwrite", small_disk)
    feed(recorder, TONE)
    reactor.advance(FLUSH_SECONDS)
    reactor.wait(recorder.finished())
    feed(recorder, TONE)
    recorder.close()
    assert [error.reason for error in errors] == ["disk_full"]
    assert np.array_equal(decoded_by_sox(recorder.path), TONE[:2500])


def test_a_stalled_disk_costs_audio_but_neither_memory_nor_time(reactor, recorder, errors, monkeypatch):
    pwrite, stalled, recovered = os.pwrite, threading.Event(), threading.Event()

    def slow_disk(*arguments):
        stalled.set()
        recovered.wait(60)
        return pwrite(*arguments)

    monkeypatch.setattr(os, "pwrite", slow_disk)
    for _ in range(30):
        feed(recorder, TONE)
        reactor.advance(1)
        assert stalled.wait(60)
    recovered.set()
    reactor.step()
    reactor.advance(FLUSH_SECONDS)
    reactor.step()
    feed(recorder, TONE)
    finish(reactor, recorder)
    kept = 1 + MAX_BACKLOG_FRAMES // 50
    heard = [bool(second.any()) for second in decoded_by_sox(recorder.path).reshape(31, 8000)]
    assert heard == [True] * kept + [False] * (30 - kept) + [True]
    assert errors == []


def test_a_recording_ends_at_the_largest_size_that_wav_can_state(reactor, recorder, errors):
    recorder._file.backlog.append(MAX_DATA_BYTES - 1000)  # days of silence, as a sparse file
    feed(recorder, TONE)
    finish(reactor, recorder)
    try:
        assert [error.reason for error in errors] == ["file_too_large"]
        assert shape(recorder.path)[3] == MAX_DATA_BYTES // 2
        assert recorder.path.stat().st_size == 44 + MAX_DATA_BYTES < 2**32
    finally:
        recorder.path.unlink()


RECORD_UNTIL_KILLED = """
import os, pathlib, sys
import numpy as np
from twisted.internet import defer, task
from twisted_sipua.media.audio.recorder import Recorders

async def main(reactor):
    recorder = await Recorders(reactor).open(pathlib.Path(sys.argv[1]), print)
    for _ in range(95):
        recorder.write(np.full(160, 1000, np.int16), 8000)
        await task.deferLater(reactor, 0.02)
    os.kill(os.getpid(), 9)

task.react(main)
"""


def test_a_killed_process_loses_at_most_a_second(tmp_path):
    path = tmp_path / "a.wav"
    assert subprocess.run([sys.executable, "-c", RECORD_UNTIL_KILLED, path], timeout=60).returncode == -9
    samples = decoded_by_sox(path)
    assert len(samples) >= (95 - 50) * 160
    assert set(samples.tolist()) == {1000}
