import numpy as np
import pytest
from twisted.logger import capturedLogs

from tests.audio.signals import fit, frames, sine
from twisted_sipua.media.audio import MediaError
from twisted_sipua.media.program import MAX_QUEUE_SECONDS, PROGRAM_RATES, AudioQueue, AudioTap


def make_queue(rate=8000):
    drained = []
    return AudioQueue(rate, lambda: drained.append(True)), drained


@pytest.mark.parametrize("codec_rate", [8000, 16000, 48000])
@pytest.mark.parametrize("rate", PROGRAM_RATES)
def test_queued_audio_is_paced_whatever_its_chunks(rate, codec_rate):
    queue, drained = make_queue(rate)
    pcm = sine(440, rate).tobytes()
    for start in range(0, len(pcm), 778):
        queue.put(pcm[start : start + 778])
    played = np.concatenate([queue.read(codec_rate) for _ in range(50)])
    amplitude, rest = fit(played[codec_rate // 50 :], 440, codec_rate)
    assert (len(played), drained) == (codec_rate, [])
    assert amplitude == pytest.approx(16000, rel=0.01)
    assert rest < 5
    after = [queue.read(codec_rate) for _ in range(5)]
    assert drained == [True]
    assert not np.any(after[1:])


def test_a_trickle_is_not_broken_up_and_its_end_is_played():
    queue, drained = make_queue()
    played = []
    for part in np.arange(1, 601, dtype="<i2").reshape(4, 150):
        queue.put(part.tobytes())
        played.append(queue.read(8000))
    played += [queue.read(8000) for _ in range(3)]
    assert np.trim_zeros(np.concatenate(played)).tolist() == list(range(1, 601))
    assert drained == [True]


def test_flush_silences_the_very_next_frame():
    queue, drained = make_queue(24000)
    queue.put(sine(440, 24000).tobytes())
    assert queue.read(8000).any()
    queue.flush()
    assert not queue.read(8000).any()
    assert drained == []
    queue.put(bytes(960))
    assert not queue.read(8000).any()


def test_more_can_be_queued_from_the_drained_callback():
    queue = AudioQueue(8000, lambda: queue.put(b"\1\0" * 160))
    queue.put(b"\1\0" * 160)
    assert [int(queue.read(8000)[0]) for _ in range(4)] == [1, 0, 1, 0]


def test_what_is_refused_is_not_queued():
    queue, _ = make_queue()
    queue.put(bytes(MAX_QUEUE_SECONDS * 16000 - 2))
    for pcm, reason in [(bytes(4), "audio_queue_full"), (bytes(1), "bad_audio")]:
        with pytest.raises(MediaError) as raised:
            queue.put(pcm)
        assert raised.value.reason == reason
    queue.put(bytes(2))
    assert queue.seconds == MAX_QUEUE_SECONDS


@pytest.mark.parametrize("kind", [AudioQueue, AudioTap])
@pytest.mark.parametrize("rate", [44100, 0, "8000", 8000.0])
def test_other_rates_are_refused(kind, rate):
    with pytest.raises(MediaError) as raised:
        kind(rate, print)
    assert raised.value.reason == "bad_rate"


@pytest.mark.parametrize("rate", PROGRAM_RATES)
def test_a_tap_keeps_its_rate_when_the_codec_changes(rate):
    chunks = []
    tap = AudioTap(rate, chunks.append)
    for codec_rate in (8000, 48000, 16000):
        chunks.clear()
        for frame in frames(sine(440, codec_rate, 0.2), codec_rate):
            tap.write(frame, codec_rate)
        assert [len(chunk) for chunk in chunks] == [rate // 25] * 10
        assert fit(np.frombuffer(b"".join(chunks[1:]), "<i2"), 440, rate)[0] == pytest.approx(16000, rel=0.01)
    tap.close()
    tap.write(np.zeros(160, np.int16), 8000)
    assert len(chunks) == 10


def test_a_failing_program_is_logged_once_and_does_not_stop_the_tick():
    tap = AudioTap(8000, lambda pcm: 1 / 0)
    with capturedLogs() as events:
        for _ in range(3):
            tap.write(np.zeros(160, np.int16), 8000)
    assert [event["log_failure"].type for event in events] == [ZeroDivisionError]
