from itertools import permutations

import numpy as np
import pytest

from harness.signals import decibels, fit, frames, rms, sine
from twisted_sipua.media.audio.resample import LiveResampler, RateAdapter

PAIRS = list(permutations([8000, 16000, 24000, 48000], 2))


def convert(samples, from_rate, to_rate):
    resampler = LiveResampler(from_rate, to_rate)
    converted = [resampler.convert(frame) for frame in frames(samples, from_rate)]
    assert {(len(frame), frame.dtype.name) for frame in converted} == {(to_rate // 50, "int16")}
    return np.concatenate(converted)


def settled(frequency, from_rate, to_rate):
    return convert(sine(frequency, from_rate, 0.1, 30000), from_rate, to_rate)[to_rate // 50 :]


@pytest.mark.parametrize(("from_rate", "to_rate"), PAIRS)
def test_delay(from_rate, to_rate):
    click = np.zeros(from_rate // 10, np.int16)
    click[0] = 30000
    delay_ms = 1000 * np.argmax(convert(click, from_rate, to_rate)) / to_rate
    assert delay_ms <= {8000: 4.0, 16000: 2.0, 24000: 1.4}[min(from_rate, to_rate)]


@pytest.mark.parametrize(("from_rate", "to_rate"), PAIRS)
def test_the_passband_is_flat_and_free_of_images(from_rate, to_rate):
    for frequency in np.linspace(100, 0.425 * min(from_rate, to_rate), 30):
        amplitude, rest = fit(settled(frequency, from_rate, to_rate), frequency, to_rate)
        assert abs(decibels(amplitude / 30000)) < 0.01
        assert decibels(rest / (30000 / 2**0.5)) < -70


@pytest.mark.parametrize(("from_rate", "to_rate"), [(a, b) for a, b in PAIRS if a > b])
def test_what_the_new_rate_cannot_hold_does_not_alias(from_rate, to_rate):
    for frequency in np.geomspace(to_rate / 2 + 5, from_rate / 2 - 5, 60):
        assert decibels(rms(settled(frequency, from_rate, to_rate)) / (30000 / 2**0.5)) < -70


def test_overshoot_is_clipped_and_does_not_wrap():
    step = np.full(800, 32767, np.int16)
    assert convert(step, 8000, 48000)[200:].min() > 25000


def test_equal_rates_pass_the_frame_through():
    frame = sine(440, 8000, 0.02)
    assert LiveResampler(8000, 8000).convert(frame) is frame


def test_an_adapter_follows_a_change_of_rate():
    adapter = RateAdapter()
    for rate in (8000, 48000, 16000):
        out = np.concatenate([adapter.convert(f, rate, 16000) for f in frames(sine(440, rate, 0.1), rate)])
        assert fit(out[320:], 440, 16000)[0] == pytest.approx(16000, rel=0.01)


def test_rates_that_are_not_whole_kilohertz_are_refused():
    with pytest.raises(ValueError, match="44100"):
        LiveResampler(44100, 8000)
