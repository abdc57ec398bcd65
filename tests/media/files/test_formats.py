"""Compressed and headerless files. sox makes them, and soundfile those that sox cannot."""

import io
import os
import threading

import numpy as np
import pytest
import soundfile

from harness.signals import fit, pitch, sine
from tests.media.audio.support import decoded_by_sox, sox
from tests.media.audio.test_clips import chunk, fmt, refusal, riff, save
from twisted_sipua.media.audio import clips
from twisted_sipua.media.audio.clips import read_clip
from twisted_sipua.media.codecs.catalogue import CODECS, make_encoder
from twisted_sipua.media.files import mp3
from twisted_sipua.media.frames import MediaError

TONE = ("synth", 1, "sine", 700, "vol", 0.5)


def assert_is_the_tone(path, seconds=1, slack=0.07):
    clip = read_clip(path)
    assert seconds <= clip.seconds <= seconds + slack
    amplitude, rest = fit(clip.samples[8000][2400:6400], 700, 8000)
    assert amplitude == pytest.approx(16384, rel=0.1)
    assert rest < 2000


def encoded(samples, rate=44100, format="MP3", **options):
    file = io.BytesIO()
    soundfile.write(file, samples, rate, format=format, **options)
    return file.getvalue()


def tone(rate=44100):
    return sine(700, rate, amplitude=16384)


def id3(body):
    return b"ID3\4\0\0" + bytes(len(body) >> shift & 127 for shift in (21, 14, 7, 0)) + body


@pytest.mark.parametrize("name", ["a.wav", "a.ulaw", "a"])
@pytest.mark.parametrize(
    "options",
    [
        "-r 44100 -c 2 -t ogg",
        "-r 96000 -c 6 -b 24 -t flac",
        "-r 22050 -t aiff",
        "-r 8000 -e mu-law -t au",
        "-r 48000 -b 16 -t caf",
        "-r 16000 -b 16 -t sph",
        "-r 16000 -b 16 -t w64",
        "-r 8000 -e ima-adpcm -t wav",
        "-r 8000 -e ms-adpcm -t wav",
        "-r 8000 -e gsm-full-rate -t wav",
    ],
)
def test_a_file_with_a_header_plays_under_any_name(tmp_path, options, name):
    sox("-n", *options.split(), tmp_path / name, *TONE)
    assert_is_the_tone(tmp_path / name, slack=0.1)


@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("a.gsm", "-r 8000 -t gsm"),
        ("gsm.wav", "-r 8000 -t gsm"),
        ("a.ulaw", "-r 8000 -t ul"),
        ("a.UL", "-r 8000 -t ul"),
        ("a.pcm", "-r 8000 -t ul"),
        ("a.alaw", "-r 8000 -t al"),
        ("a.vox", "-r 8000 -t vox"),
        ("a.sln", "-r 8000 -t s16"),
        ("a.SLN16", "-r 16000 -t s16"),
        ("a.sln44", "-r 44100 -t s16"),
        ("a.slin192", "-r 192000 -t s16"),
    ],
)
def test_a_headerless_file(tmp_path, name, options):
    sox("-n", *options.split(), tmp_path / name, *TONE)
    assert_is_the_tone(tmp_path / name)


def test_gsm_decodes_as_sox_decodes_it(tmp_path):
    sox("-n", "-r", 8000, tmp_path / "a.gsm", "synth", 0.5, "sine", "100-3000", "vol", 0.5)
    assert read_clip(tmp_path / "a.gsm").samples[8000].tolist() == decoded_by_sox(tmp_path / "a.gsm").tolist()


def test_g722_with_and_without_a_header(tmp_path):
    data = make_encoder(CODECS["g722"]).encode(tone(16000))
    assert_is_the_tone(save(tmp_path / "a.g722", data))
    assert_is_the_tone(save(tmp_path / "a.wav", riff(fmt(0x28F, 1, 16000, 1, 4), chunk(b"data", data))))


def test_opus(tmp_path):
    assert_is_the_tone(save(tmp_path / "a.opus", encoded(tone(48000), 48000, "OGG", subtype="OPUS")))


@pytest.mark.parametrize(
    ("name", "content", "words"),
    [
        ("a.g729", bytes(range(200)), "G.729 format, which cannot be played: convert"),
        ("a.pcm", tone(24000).tobytes(), "seems to hold 16-bit samples"),
        ("a.raw", tone(24000).tobytes(), ".sln24"),
        ("a.gsm", bytes(range(200)), "no audio format that is known"),
        ("a.sln", b"x", "holds no audio"),
        ("a.mp3", b"<html>Not found</html>", "no audio format that is known"),
        ("a.mp3", id3(bytes(100))[:50], "damaged MP3"),
        ("a.mp3", encoded(tone()) + encoded(tone(8000), 8000), "rate or channels change"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_what_cannot_be_played_says_why(tmp_path, name, content, words):
    assert words in str(refusal(save(tmp_path / name, content)))


@pytest.mark.parametrize(("rate", "channels"), [(8000, 1), (22050, 2), (44100, 1), (48000, 2)])
def test_mp3_has_its_exact_length_and_no_clicks(tmp_path, rate, channels):
    samples = np.tile(sine(700, rate, 5)[:, np.newaxis] / 32768, channels)
    clip = read_clip(save(tmp_path / "a.sln", encoded(samples, rate, compression_level=0)))
    assert clip.seconds == 5
    assert np.abs(clip.samples[8000] - sine(700, 8000, 5))[800:-800].max() < 1000


UNTIDY_MP3 = {
    "tags": lambda data: id3(data[:3000] * 40) + data + b"TAG" + bytes(125),
    "rubbish first": lambda data: b"\xff\xfb\x90\0" + bytes(999) + data,
    "in a WAV file": lambda data: riff(fmt(0x55), chunk(b"data", data)),
}


@pytest.mark.parametrize("case", UNTIDY_MP3)
def test_untidy_mp3(tmp_path, case, capfd):
    assert_is_the_tone(save(tmp_path / "a.mp3", UNTIDY_MP3[case](encoded(tone()))), slack=0)
    assert capfd.readouterr() == ("", "")


def test_joined_mp3_files_play_to_the_end(tmp_path):
    clip = read_clip(save(tmp_path / "a.mp3", encoded(tone()) + id3(bytes(9)) + encoded(sine(1200, 44100))))
    assert clip.seconds == pytest.approx(2, abs=0.1)
    assert pitch(clip.samples[8000][-4000:], 8000) == 1200


def test_a_variable_bitrate_with_no_xing_frame_plays_to_the_end(tmp_path):
    noise = np.random.default_rng(1).integers(-9000, 9000, 44100, np.int16)
    data = encoded(np.concatenate([noise, tone(), tone()]), bitrate_mode="VARIABLE")
    clip = read_clip(save(tmp_path / "a.mp3", data[data.index(b"\xff\xfb", 4) :]))
    assert clip.seconds == pytest.approx(3, abs=0.1)


def test_a_damaged_mp3_leaves_the_terminal_clean(tmp_path, capfd):
    data = bytearray(encoded(tone()))
    data[1000::13] = b"\xff" * len(data[1000::13])
    soundfile.read(io.BytesIO(data[:-700]))
    assert capfd.readouterr().err
    assert read_clip(save(tmp_path / "a.mp3", data[:-700])).seconds > 0.1
    assert capfd.readouterr() == ("", "")


def test_an_mp3_that_lacks_its_end_or_its_start_leaves_the_terminal_clean(tmp_path, capfd):
    data = encoded(tone())
    for part in (data[: len(data) // 2], data[data.index(b"\xff\xfb", len(data) // 2) :]):
        assert pitch(read_clip(save(tmp_path / "a.mp3", part)).samples[8000], 8000) == pytest.approx(
            700, abs=9
        )
    assert capfd.readouterr() == ("", "")


def without_length(flac):
    return flac[:22] + bytes(4) + flac[26:]


def test_a_flac_that_does_not_say_its_length(tmp_path):
    assert_is_the_tone(save(tmp_path / "a.flac", without_length(encoded(tone(), format="FLAC"))), slack=0)


def test_a_small_file_that_is_too_long_is_refused(tmp_path, monkeypatch):
    flac = encoded(np.zeros(4000 * 31 * 60, np.int16), 4000, "FLAC")
    assert "31.0 minutes; the limit is 30" in str(refusal(save(tmp_path / "a.flac", flac)))
    monkeypatch.setattr(clips, "MAX_SECONDS", 5)
    assert "longer than the limit" in str(refusal(save(tmp_path / "a.flac", without_length(flac))))
    monkeypatch.setattr(mp3, "open_with_library", None)  # it must not come to decoding
    frame = b"\xff\xe3\x18\xc0".ljust(72, b"\0")
    assert "longer than the limit" in str(refusal(save(tmp_path / "a.mp3", frame * 26000)))


def test_no_descriptor_is_left_open(tmp_path):
    stop = threading.Event()
    stop.set()
    before = os.listdir("/dev/fd")
    whole = encoded(np.tile(tone(), 9))
    for content in (whole, whole + bytes(9) + whole, encoded(tone(), format="FLAC"), b"fLaC" + bytes(99)):
        with pytest.raises(MediaError):
            read_clip(save(tmp_path / "a", content), stop)
    assert os.listdir("/dev/fd") == before
