"""What CONTRIBUTING.md tells and promises."""

import re
from pathlib import Path

from harness.tones import tone_seconds
from tests.support.docs import ROOT
from twisted_sipua.media.audio.clips import read_clip


def test_the_named_test_exists():
    file, name = re.search(r"pytest (\S+)::(\w+)", (ROOT / "CONTRIBUTING.md").read_text()).groups()
    assert f"\ndef {name}(" in (ROOT / file).read_text()


def test_a_recording_of_the_first_release_opens_whole():
    """Version 0.1.0 recorded it: an echo of 440 Hz, in PCMU."""
    clip = read_clip(Path(__file__).parent / "samples/recording-1.wav")
    assert len(clip.samples[8000]) == 6400
    assert tone_seconds(clip.samples[8000], 440) == 0.78
