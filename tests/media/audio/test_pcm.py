import array

import numpy as np
import pytest

from tests.media.audio.test_clips import FMT, PCM, SAMPLES, chunk, fmt, riff
from tests.media.files.test_formats import encoded, tone
from twisted_sipua.phone.calls.media.pcm import pcm_bytes
from twisted_sipua.phone.errors import PhoneError

STEREO = np.stack([SAMPLES + 100, SAMPLES - 100], axis=1)
SAME = {
    "bytearray": bytearray(PCM),
    "memoryview": memoryview(PCM),
    "uint8": np.frombuffer(PCM, np.uint8),
    "array of shorts": array.array("h", PCM),
    "array of floats": array.array("f", SAMPLES / 32768),
    "big-endian": SAMPLES.astype(">i2"),
    "every other": SAMPLES.repeat(2)[::2],
    "float32": (SAMPLES / 32768).astype(">f4"),
    "float64": SAMPLES / 32768,
    "(n, 2)": STEREO,
    "(2, n)": STEREO.T,
    "(n, 2) floats": STEREO / 32768,
    "(n, 6)": np.tile(STEREO, 3),
    "(n, 1)": SAMPLES[:, np.newaxis],
    "(1, n)": SAMPLES[np.newaxis],
    "(1, 2, n)": STEREO.T[np.newaxis],
    "rows of frames": SAMPLES.reshape(10, 80),
    "a WAV file": riff(FMT, chunk(b"data", PCM), chunk(b"LIST", b"INFO")),
    "a WAV stream": riff(FMT, chunk(b"data", PCM, 0xFFFFFFFF)),
}


@pytest.mark.parametrize("case", SAME)
def test_each_form_gives_the_same_samples(case):
    assert pcm_bytes(SAME[case], 8000) == PCM


def test_a_wav_stream_can_be_cut_anywhere_after_its_header():
    stream = SAME["a WAV stream"]
    for cut in (44, 45, 101):
        assert pcm_bytes(stream[:cut], 8000) + pcm_bytes(stream[cut:], 8000) == PCM


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("kind", [np.float16, np.float32, np.float64])
def test_floats_are_clipped(kind):
    pcm = pcm_bytes(np.array([1, -1, 2, -900, np.nan, np.inf, 0.5], kind), 8000)
    assert np.frombuffer(pcm, "<i2").tolist() == [32767, -32768, 32767, -32768, 0, 32767, 16384]
    assert pcm_bytes(np.zeros((0, 2), kind), 8000) == b""


@pytest.mark.parametrize(
    ("pcm", "words"),
    [
        ("text", "not str"),
        (None, "not NoneType"),
        (np.float32(1), "one number"),
        (SAMPLES.astype(np.int32), "int32"),
        (SAMPLES.astype(np.uint16), "uint16"),
        (SAMPLES.astype(float), "divide 16-bit values by 32768"),
        (SAMPLES.reshape(5, 160), "shape (5, 160)"),
        (SAMPLES.reshape(2, 2, 200), "shape (2, 2, 200)"),
        (riff(fmt(rate=24000), chunk(b"data", PCM)), "at 24000 Hz, but the rate is 8000"),
        (riff(fmt(channels=2), chunk(b"data", PCM)), "not 16-bit mono"),
        (riff(fmt(0x31), chunk(b"data", PCM)), "GSM"),
        (encoded(tone()), "MP3 format"),
        (encoded(tone(), format="OGG"), "Ogg format"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_what_would_be_noise_is_refused(pcm, words):
    with pytest.raises(PhoneError) as raised:
        pcm_bytes(pcm, 8000)
    assert raised.value.reason == ("bad_rate" if "Hz" in words else "bad_audio")
    assert words in str(raised.value)
