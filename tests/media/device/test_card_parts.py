import numpy as np
import pytest

from harness.signals import fit, frames, pitch, rms, sine
from twisted_sipua.media.device.drift import DriftBuffer
from twisted_sipua.media.device.messages import AudioDevice
from twisted_sipua.media.device.mixer import Mixer
from twisted_sipua.media.device.naming import find_device
from twisted_sipua.media.frames import MediaError

# 100 Hz fits a frame, so the frame can repeat; the offset tells it from silence.
HUM = sine(100, 48000, 0.02, 8000) + 10000


def run_clocks(buffer, seconds, ppm, jitter=0.0, burst=1):
    """Yield the time and each frame taken, while a clock that is `ppm` faster puts frames in."""
    random, put, due = np.random.default_rng(1), 0, 0.0
    for tick in range(seconds * 50):
        while due <= tick / 50:
            for _ in range(burst):
                buffer.put(HUM)
            put += burst
            due = put / 50 / (1 + ppm / 1e6) + random.uniform(0, jitter)
        yield tick / 50, buffer.take()


@pytest.mark.parametrize("jitter", [0, 0.008])
@pytest.mark.parametrize("ppm", [-2000, -200, 0, 200, 2000])
def test_drift_causes_no_gap_no_click_and_no_growing_delay(ppm, jitter):
    buffer, taken = DriftBuffer(), []
    for now, frame in run_clocks(buffer, 240, ppm, jitter):
        if now > 1:
            taken.append(frame)
            assert len(buffer) <= 48 * 70
    samples = np.concatenate(taken)
    assert samples.min() > 0
    assert np.abs(np.diff(samples)).max() <= 2 * np.abs(np.diff(HUM)).max()


def test_a_card_that_works_in_bursts_plays_without_gaps():
    assert all(frame.all() for now, frame in run_clocks(DriftBuffer(), 60, 100, 0.01, burst=6) if now > 2)


def test_delay_comes_back_down_after_a_stall():
    buffer = DriftBuffer()
    for now, _ in run_clocks(buffer, 5, 0):
        if now == 1.5:
            for _ in range(12):
                buffer.put(HUM)
    assert len(buffer) <= 48 * 40


def test_what_was_said_while_nobody_read_is_not_sent_later():
    buffer = DriftBuffer()
    buffer.take()
    for number in range(1, 101):
        buffer.put(np.full(960, number, np.int16))
    assert [int(buffer.take()[0]) for _ in range(3)] == [99, 100, 0]


def test_speakers_of_different_rates_are_mixed_and_clipped():
    mixer, mixed = Mixer(), []
    for narrow, wide in zip(frames(sine(400, 8000), 8000), frames(sine(5000, 16000), 16000), strict=True):
        mixer.play(1, narrow)
        mixer.play(2, wide)
        mixed.append(mixer.take())
    for frequency in (400, 5000):
        assert fit(np.concatenate(mixed[5:]), frequency, 48000)[0] == pytest.approx(16000, rel=0.01)
    mixer.remove(1)
    mixer.remove(2)
    assert not mixer.take().any()
    for speaker in (3, 3, 4, 4):
        mixer.play(speaker, np.full(960, 30000, np.int16))
    assert mixer.take().min() == 32767


@pytest.mark.parametrize(
    ("tone", "cadence", "frequency"), [("ring", "x..x..", 660), ("ringback", "xx....", 440)]
)
def test_tones_have_their_cadence(tone, cadence, frequency):
    mixer = Mixer()
    mixer.ring(tone)
    seconds = np.concatenate([mixer.take() for _ in range(600)]).reshape(12, 48000)
    assert "".join("x" if rms(second) > 1000 else "." for second in seconds) == cadence * 2
    assert pitch(seconds[0][:4800], 48000) in (frequency, frequency + 40)
    mixer.ring(None)
    assert not mixer.take().any()


DEVICES = [
    AudioDevice("USB Headset Pro", True, True, False, False),
    AudioDevice("USB Headset", True, True, True, False),
    AudioDevice("HDMI", False, True, False, True),
]


def test_devices_are_found_by_name_part_or_default():
    assert find_device(DEVICES, "input", "usb headset") is DEVICES[1]
    assert find_device(DEVICES, "input", " pro") is DEVICES[0]
    assert find_device(DEVICES, "input", None) is DEVICES[1]
    assert find_device(DEVICES, "output", None) is DEVICES[2]


@pytest.mark.parametrize(
    ("devices", "name", "words"),
    [
        (DEVICES, "usb", "more than one input device"),
        (DEVICES, "hdmi", "choose from 'USB Headset Pro', 'USB Headset'$"),
        (DEVICES[2:], None, "no microphone"),
    ],
)
def test_a_name_that_picks_no_one_device_is_refused(devices, name, words):
    with pytest.raises(MediaError, match=words):
        find_device(devices, "input", name)
