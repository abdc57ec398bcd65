"""The files of a PBX, which have no header: only the extension says what they hold."""

from contextlib import AbstractContextManager, nullcontext
from typing import BinaryIO

import numpy as np
from numpy.typing import NDArray

from twisted_sipua.media.audio import wav
from twisted_sipua.media.codecs import g711
from twisted_sipua.media.codecs.catalogue import CODECS, make_decoder
from twisted_sipua.media.files.library import open_with_library
from twisted_sipua.media.files.sound import BLOCK_BYTES, CONVERT, Blocks, Sound, Unplayable

_GSM_FRAME_BYTES = 33
_LINEAR_RATES = {"": 8000, "44": 44100} | {str(khz): khz * 1000 for khz in (8, 12, 16, 24, 32, 48, 96, 192)}
# The encoding, the rate, and the bytes in a sample.
_SAMPLES = {
    **dict.fromkeys(("ulaw", "ul", "ulw", "mu", "mulaw", "pcmu", "pcm"), (wav.ULAW, 8000, 1)),
    **dict.fromkeys(("alaw", "al", "alw", "pcma"), (wav.ALAW, 8000, 1)),
    **{name + khz: (wav.PCM, rate, 2) for name in ("sln", "slin") for khz, rate in _LINEAR_RATES.items()},
}
_OTHER_CODECS = {
    "g719": "G.719",
    "g723": "G.723.1",
    "g729": "G.729",
    "ilbc": "iLBC",
    "siren7": "Siren7",
    "siren14": "Siren14",
    **{f"g726-{kilobits}": "G.726" for kilobits in (16, 24, 32, 40)},
}
EXTENSIONS = {*_SAMPLES, *_OTHER_CODECS, "g722", "vox"}
NAME_IT = (
    "raw samples need an extension that says what they are: .ulaw, .alaw, .g722, or for 16 bits "
    ".sln (8 kHz), .sln16, .sln24, .sln44 or .sln48"
)


def open_headerless(file: BinaryIO, extension: str, head: bytes, size: int) -> AbstractContextManager[Sound]:
    if extension in _OTHER_CODECS:
        raise Unplayable(
            f"is in {_OTHER_CODECS[extension]} format, which cannot be played: {CONVERT} "
            "or Asterisk's `file convert`"
        )
    if extension == "vox":
        return open_with_library(file, "Dialogic ADPCM", "VOX_ADPCM")
    if extension == "g722":
        return nullcontext(g722_sound(file, 0, size))
    if extension == "pcm" and _is_linear(head):
        raise Unplayable(f"seems to hold 16-bit samples, but .pcm means µ-law, as in Asterisk; {NAME_IT}")
    encoding, rate, width = _SAMPLES[extension]
    return nullcontext(wav.sound_of(file, wav.WavLayout("<", encoding, 1, rate, width, 0, size // width)))


def is_gsm(head: bytes) -> bool:
    """RFC 3551 section 4.5.8.1: each frame starts with the same four bits."""
    return len(head) >= _GSM_FRAME_BYTES and all(octet >> 4 == 0xD for octet in head[::_GSM_FRAME_BYTES])


def g722_sound(file: BinaryIO, start: int, size: int) -> Sound:
    def blocks() -> Blocks:
        decoder = make_decoder(CODECS["g722"])
        file.seek(start)
        # The decoder holds the interpreter's lock, so its turns are short.
        step = BLOCK_BYTES // 32
        for done in range(0, size, step):
            if data := file.read(min(step, size - done)):
                yield decoder.decode(data).astype(np.float32)

    return Sound(CODECS["g722"].sample_rate, 2 * size, blocks())


def _is_linear(head: bytes) -> bool:
    """Speech programs give 16-bit samples the name .pcm too. Taken for µ-law, those are very loud noise."""
    as_ulaw = g711.ulaw().decode(head).astype(float)
    as_linear = np.frombuffer(head, "<i2", len(head) // 2).astype(float)
    return bool(np.abs(as_ulaw).mean() > 5000) and _smoothness(as_linear) >= _smoothness(as_ulaw)


def _smoothness(samples: NDArray[np.float64]) -> float:
    """How well each sample predicts the next, from 0 to 1."""
    return float((abs(samples[1:] @ samples[:-1]) + 1) / (samples @ samples + 1))
