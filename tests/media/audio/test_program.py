import numpy as np
import pytest
from twisted.logger import capturedLogs

from harness.signals import fit, frames, sine
from twisted_sipua.media.audio.program import MAX_QUEUE_SECONDS, PROGRAM_RATES, AudioQueue, AudioTap
from twisted_sipua.media.frames import MediaError


def make_queue(rate=8000):
    drained = []
    return AudioQueue(rate, lambda: drained.append(True)), drained


@pytest.mark.parametrize("codec_rate", [8000, 16000, 48000])
@pytest.mark.parametrize("rate", [*PROGRAM_RATES, 4000, 8001, 11025, 22050, 32000, 44100, 96000, 352800])
def test_queued_audio_is_paced_whatever_its_chunks(rate, codec_rate):
    queue, drained = make_queue(rate)
    pcm = sine(440, rate).tobytes()
    for start in range(0, len(pcm), 777):
        queue.put(pcm[start : start + 777])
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
    with pytest.raises(MediaError) as raised:
        queue.put(bytes(4))
    assert raised.value.reason == "audio_queue_full"
    queue.put(bytes(2))
    assert queue.seconds == MAX_QUEUE_SECONDS


def test_half_a_sample_waits_for_its_other_half_and_holds_nothing_up():
    queue, drained = make_queue()
    queue.put(b"\1\0\2")
    assert np.concatenate([queue.read(8000) for _ in range(5)]).sum() == 1
    assert (drained, queue.seconds) == ([True], 0)
    queue.put(b"\1")
    assert np.concatenate([queue.read(8000) for _ in range(5)]).sum() == 0x102


@pytest.mark.parametrize("rate", [11025, 22050, 44100])
def test_audio_that_comes_in_real_time_has_no_gaps(rate):
    queue, drained = make_queue(rate)
    samples, played = sine(3000, rate), []
    for tick in range(50):
        queue.put(samples[tick * rate // 50 : (tick + 1) * rate // 50].tobytes())
        played.append(queue.read(8000))
    amplitude, rest = fit(np.concatenate(played[1:]), 3000, 8000)
    assert (amplitude, drained) == (pytest.approx(16000, rel=0.01), [])
    assert rest < 10


def test_the_last_samples_leave_the_filter_before_the_end_is_reported():
    queue, drained = make_queue(44100)
    queue.put(np.repeat(np.array([0, 10000], "<i2"), 441).tobytes())
    played = []
    while not drained and len(played) < 9:
        played.append(queue.read(8000))
    assert len(played) == 2
    assert np.sum(played) == pytest.approx(80 * 10000, rel=0.001)


def test_an_uneven_rate_does_not_alias_and_survives_a_change_of_codec():
    queue, _ = make_queue(11025)
    queue.put((sine(440, 11025) + sine(4500, 11025)).tobytes())
    for codec_rate in (16000, 8000, 48000, 8000):
        played = np.concatenate([queue.read(codec_rate) for _ in range(11)][1:])
    amplitude, rest = fit(played, 440, 8000)
    assert amplitude == pytest.approx(16000, rel=0.01)
    assert rest < 10


@pytest.mark.parametrize("rate", [44100.0, np.int64(44100), np.float32(44100)])
def test_a_rate_can_be_any_kind_of_number(rate):
    assert repr(AudioQueue(rate, print).rate) == "44100"


@pytest.mark.parametrize(
    ("kind", "rate"),
    [(AudioTap, rate) for rate in (44100, 0, "8000", 8000.0)]
    + [(AudioQueue, rate) for rate in (0, 16, "8000", None, 8000.5, 384001, float("nan"), float("inf"))],
)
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
