import os
import struct
import threading
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from harness.signals import fit, rms, sine
from tests.media.audio.support import ThreadClock, decoded_by_sox, sox, start, worker_threads_end
from twisted_sipua.media.audio import clips
from twisted_sipua.media.audio.clips import CLIP_RATES, ClipCache, read_clip
from twisted_sipua.media.audio.wav import mono_header
from twisted_sipua.media.frames import MediaError

SAMPLES = sine(440, 8000, 0.1)
PCM = SAMPLES.tobytes()
FMT = mono_header(8000, 0)[12:36]


def chunk(name, body, size=None):
    return name + struct.pack("<I", len(body) if size is None else size) + body


def riff(*chunks, size=None):
    return chunk(b"RIFF", b"WAVE" + b"".join(chunks), size)


def fmt(tag=1, channels=1, rate=8000, block=2, bits=16, extra=b""):
    return chunk(b"fmt ", struct.pack("<HHIIHH", tag, channels, rate, rate * block, block, bits) + extra)


def save(path, content):
    path.write_bytes(content)
    return path


def refusal(path):
    with pytest.raises(MediaError) as raised:
        read_clip(path)
    return raised.value


@pytest.mark.parametrize(
    "options",
    [
        "-b 8",
        "-b 16",
        "-b 24",
        "-b 32",
        "-b 24 -t wavpcm",
        "-b 32 -e float",
        "-b 64 -e float",
        "-e mu-law",
        "-e a-law",
        "-b 16 -B",
        "-b 24 -B -t wavpcm",
        "-b 32 -e float -B",
    ],
)
def test_each_encoding_decodes_as_sox_decodes_it(tmp_path, options):
    path = tmp_path / "a.wav"
    sox("-n", "-r", 8000, *options.split(), path, "synth", 0.5, "sine", "100-3000", "vol", 0.95)
    difference = read_clip(path).samples[8000].astype(int) - decoded_by_sox(path)
    assert np.abs(difference).max() <= 1


@pytest.mark.parametrize(
    ("rate", "channels"),
    [
        (8000, 1),
        (11025, 1),
        (16000, 2),
        (22050, 1),
        (32000, 3),
        (44100, 2),
        (48000, 6),
        (96000, 8),
        (192000, 2),
    ],
)
def test_any_rate_and_channel_count_keeps_pitch_level_and_length(tmp_path, rate, channels):
    path = tmp_path / "a.wav"
    sox("-r", rate, "-c", channels, "-n", "-b", 16, path, "synth", 1, "sine", 1000, "vol", 0.5)
    clip = read_clip(path)
    for clip_rate in CLIP_RATES:
        assert len(clip.samples[clip_rate]) == clip_rate
        amplitude, rest = fit(clip.samples[clip_rate][800:-800], 1000, clip_rate)
        assert amplitude == pytest.approx(16384, rel=0.01)
        assert rest < 3


def test_every_channel_is_heard_and_nothing_aliases(tmp_path):
    stereo = np.stack([sine(6000, 48000), sine(1000, 48000)], axis=1).tobytes()
    clip = read_clip(save(tmp_path / "a.wav", riff(fmt(1, 2, 48000, 4), chunk(b"data", stereo))))
    amplitude, rest = fit(clip.samples[8000][800:-800], 1000, 8000)
    assert amplitude == pytest.approx(8000, rel=0.01)
    assert rest < 3
    assert fit(clip.samples[16000], 6000, 16000)[0] == pytest.approx(8000, rel=0.01)


FLOAT_GUID = bytes.fromhex("0300000000001000800000aa00389b71")
UNTIDY = {
    "odd chunk": riff(chunk(b"JUNK", b"abc") + b"\0", FMT, chunk(b"data", PCM)),
    "odd chunk without padding": riff(FMT, chunk(b"LIST", b"abc"), chunk(b"data", PCM)),
    "chunk after the data": riff(FMT, chunk(b"data", PCM), chunk(b"LIST", b"INFOabcd")),
    "tag after the data": riff(FMT, chunk(b"data", PCM)) + b"TAG" + b"x" * 125,
    "data before fmt": riff(chunk(b"data", PCM), FMT),
    "sizes of zero": riff(FMT, chunk(b"data", PCM, 0), size=0),
    "streaming sizes": riff(FMT, chunk(b"data", PCM, 0xFFFFFFFF), size=0xFFFFFFFF),
    "size too small": riff(FMT, chunk(b"data", PCM, 100)),
    "cut inside a sample": riff(FMT, chunk(b"data", PCM + b"x", 9000)),
    "wrong block size": riff(fmt(block=0), chunk(b"data", PCM)),
    "24 bits in 32": riff(fmt(block=4, bits=24), chunk(b"data", (SAMPLES.astype("<i4") << 16).tobytes())),
    "extensible float": riff(
        fmt(0xFFFE, block=4, bits=32, extra=struct.pack("<HHI", 22, 32, 4) + FLOAT_GUID),
        chunk(b"data", (SAMPLES / 32768).astype("<f4").tobytes()),
    ),
    "RF64": b"RF64\xff\xff\xff\xffWAVE"
    + chunk(b"ds64", struct.pack("<QQQI", 0, len(PCM), len(SAMPLES), 0))
    + FMT
    + chunk(b"data", PCM, 0xFFFFFFFF)
    + chunk(b"LIST", b"INFO"),
}


@pytest.mark.parametrize("case", UNTIDY)
def test_untidy_files_play_like_clean_ones(tmp_path, case):
    assert read_clip(save(tmp_path / "a.wav", UNTIDY[case])).samples[8000].tolist() == SAMPLES.tolist()


def test_a_file_that_sox_wrote_to_a_pipe(tmp_path):
    path = save(
        tmp_path / "a.wav", sox("-n", "-r", 8000, "-b", 16, "-t", "wav", "-", "synth", 0.5, "sine", 440)
    )
    assert read_clip(path).seconds == 0.5


@pytest.mark.filterwarnings("error")
def test_floats_out_of_range_are_clipped(tmp_path):
    floats = np.array([2, -2, np.nan, np.inf, 0.5], "<f4").tobytes()
    clip = read_clip(save(tmp_path / "a.wav", riff(fmt(3, block=4, bits=32), chunk(b"data", floats))))
    assert clip.samples[8000].tolist() == [32767, -32768, 0, 32767, 16384]


@pytest.mark.parametrize(
    ("content", "words"),
    [
        (b"ID3\x04" + bytes(50), "no audio format that is known"),
        (PCM, "raw samples need an extension"),
        (bytes(4) + b"ftypM4A " + PCM, "MP4 (M4A) format, which cannot be played: convert"),
        (b"\xff\xf1\x6c\x40" + PCM, "AAC format"),
        (b"fLaC" + PCM, "FLAC format, but cannot be decoded"),
        (riff(fmt(0x55), chunk(b"data", PCM)), "damaged MP3"),
        (riff(fmt(0x83), chunk(b"data", PCM)), "compressed with G.729"),
        (riff(fmt(0x1234), chunk(b"data", PCM)), "format 0x1234"),
        (b"", "is empty"),
        (riff(FMT), "no data chunk"),
        (riff(chunk(b"data", PCM)), "no fmt chunk"),
        (riff(FMT, chunk(b"data", b""), chunk(b"LIST", b"INFO")), "holds no audio"),
        (riff(fmt(channels=0), chunk(b"data", PCM)), "0 channels"),
        (riff(fmt(rate=1), chunk(b"data", PCM)), "rate of 1 Hz"),
        (riff(fmt(bits=0), chunk(b"data", PCM)), "0-bit"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_unplayable_files_say_why(tmp_path, content, words):
    error = refusal(save(tmp_path / "a.wav", content))
    assert error.reason == "bad_audio_file"
    assert words in str(error)


def test_only_regular_files_are_opened(tmp_path):
    os.mkfifo(tmp_path / "pipe")
    assert "not a regular file" in str(refusal(tmp_path / "pipe"))
    assert "not a regular file" in str(refusal(Path(os.devnull)))
    assert "is a folder" in str(refusal(tmp_path))
    assert refusal(tmp_path / "absent.wav").reason == "no_such_file"
    assert refusal(tmp_path / "a\0b").reason == "bad_audio_file"


def test_a_file_past_the_limit_is_refused(tmp_path):
    path = save(tmp_path / "a.wav", mono_header(8000, 31 * 60 * 16000))
    os.truncate(path, 44 + 31 * 60 * 16000)
    assert "31.0 minutes; the limit is 30" in str(refusal(path))


@settings(derandomize=True, max_examples=300, deadline=None, database=None)
@given(
    st.sampled_from(sorted(UNTIDY)),
    st.dictionaries(st.integers(0, 80), st.integers(0, 255), max_size=4),
    st.integers(0, 400),
)
def test_a_damaged_header_plays_or_is_refused(tmp_path_factory, case, damage, length):
    content = bytearray(UNTIDY[case])
    for place, value in damage.items():
        content[place] = value
    try:
        clip = read_clip(save(tmp_path_factory.getbasetemp() / "damaged.wav", content[:length]))
    except MediaError as error:
        assert error.reason == "bad_audio_file"
    else:
        assert len(clip.samples[48000]) == 6 * len(clip.samples[8000]) > 0


@pytest.fixture
def reactor():
    yield ThreadClock()
    assert worker_threads_end()


@pytest.fixture
def reads(monkeypatch):
    """The names of the files that the cache has read."""
    names = []

    def counting(path, stop):
        assert threading.current_thread() is not threading.main_thread()
        names.append(path.name)
        return read_clip(path, stop)

    monkeypatch.setattr(clips, "read_clip", counting)
    return names


def wav(path, samples=SAMPLES):
    return save(path, mono_header(8000, samples.nbytes) + samples.tobytes())


def test_many_calls_share_one_reading_even_if_one_gives_up(tmp_path, reactor, reads):
    cache, path = ClipCache(reactor), wav(tmp_path / "a.wav")
    first, *others = [start(cache.load(path)) for _ in range(20)]
    reactor.step()
    first.addErrback(lambda _: None).cancel()
    assert len({reactor.wait(load) for load in others}) == 1
    assert reads == ["a.wav"]


def test_a_changed_or_removed_file_is_noticed(tmp_path, reactor):
    cache, path = ClipCache(reactor), wav(tmp_path / "a.wav")
    assert rms(reactor.wait(cache.load(path)).samples[8000]) > 10000
    os.utime(wav(path, SAMPLES * 0), (1, 1))
    assert rms(reactor.wait(cache.load(path)).samples[8000]) == 0
    path.unlink()
    with pytest.raises(MediaError, match="there is no file"):
        reactor.wait(cache.load(path))


def test_the_cache_is_bounded_but_a_playing_clip_is_never_read_twice(tmp_path, reactor, reads):
    paths = {name: wav(tmp_path / name) for name in "abcd"}
    cache = ClipCache(reactor, max_bytes=2 * read_clip(paths["a"]).size)
    playing = reactor.wait(cache.load(paths["a"]))
    for name in "bcdcb":
        reactor.wait(cache.load(paths[name]))
    assert reactor.wait(cache.load(paths["a"])) is playing
    assert reads == list("abcdb")


def test_closing_cuts_a_reading_short(tmp_path, reactor, monkeypatch):
    monkeypatch.setattr(clips, "read_clip", lambda path, stop: stop.wait(60) and read_clip(path, stop))
    cache = ClipCache(reactor)
    load = start(cache.load(wav(tmp_path / "a.wav")))
    reactor.step()
    reactor.wait(cache.close())
    with pytest.raises(MediaError, match="closing"):
        reactor.wait(load)
