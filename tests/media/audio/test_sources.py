from pathlib import Path

import numpy as np
import pytest

from harness.signals import fit
from twisted_sipua.media.audio.clips import CLIP_RATES, Clip
from twisted_sipua.media.audio.sources import ClipSource, SourceSpec, Tone, parse_source
from twisted_sipua.media.frames import MediaError


@pytest.mark.parametrize(
    ("text", "spec"),
    [
        ("silence", SourceSpec("silence")),
        (" Echo\n", SourceSpec("echo")),
        ("device", SourceSpec("device")),
        ("tone:440", SourceSpec("tone", frequency=440)),
        ("tone: 913.8 Hz", SourceSpec("tone", frequency=913.8)),
        ("file:Hello: World.wav", SourceSpec("file", path=Path("Hello: World.wav"))),
    ],
)
def test_sources_are_parsed(text, spec):
    assert parse_source(text) == spec


@pytest.mark.parametrize(
    ("text", "fix"),
    [
        ("greeting.wav", "'file:greeting.wav'"),
        ("880", "'tone:880'"),
        ("slience", "'silence'"),
        ("mic", "'device'"),
        ("echo:1", "'echo'"),
        ("file:", "'file:greeting.wav'"),
        ("file:a\0b", "'file:greeting.wav'"),
        ("", "one of silence, tone:440"),
        ("http://example.com/a.wav", "one of"),
        *[
            (text, "20 to 20000 Hz")
            for text in ("tone", "tone:0", "tone:nan", "tone:inf", "tone:A", "tone:-5")
        ],
    ],
)
def test_a_bad_source_gets_its_likely_fix(text, fix):
    with pytest.raises(MediaError) as raised:
        parse_source(text)
    assert raised.value.reason == "bad_source"
    assert fix in str(raised.value)


@pytest.mark.parametrize("frequency", [440, 997, 913.8])
def test_a_tone_is_pure_across_frames_and_rates(frequency):
    tone = Tone(frequency)
    for rate in (8000, 48000, 16000):
        amplitude, rest = fit(np.concatenate([tone.read(rate) for _ in range(510)]), frequency, rate)
        assert amplitude == pytest.approx(8192, abs=1)
        assert rest < 1


def test_a_tone_too_high_for_the_codec_is_silent():
    assert not Tone(5000).read(8000).any()
    assert Tone(5000).read(16000).any()


def counting_clip(length):
    """At every rate, a sample's value is its place at 8 kHz, from 1."""
    return Clip({rate: np.arange(1, length + 1, dtype=np.int16).repeat(rate // 8000) for rate in CLIP_RATES})


@pytest.mark.parametrize(("length", "frames"), [(1, 1), (160, 1), (161, 2), (480, 3)])
def test_a_clip_is_played_whole_then_ends(length, frames):
    source = ClipSource(counting_clip(length), loop=False)
    played = np.concatenate([source.read(8000) for _ in range(frames)])
    assert played.tolist() == [*range(1, length + 1), *[0] * (160 * frames - length)]
    assert source.read(8000) is None
    assert source.read(8000) is None


@pytest.mark.parametrize("length", [7, 160, 250])
def test_a_loop_has_no_gap_and_keeps_its_place_when_the_rate_changes(length):
    source = ClipSource(counting_clip(length), loop=True)
    played = np.concatenate([source.read(rate)[:: rate // 8000] for rate in CLIP_RATES * 4])
    assert played.tolist() == [n % length + 1 for n in range(160 * 12)]
