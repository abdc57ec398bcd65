"""Files and arrays, from each way in to the far end's ear."""

import numpy as np
from pytest_twisted import ensureDeferred

from harness.signals import sine
from tests.media.audio.support import sox
from tests.media.files.test_formats import encoded


@ensureDeferred
async def test_a_default_source_a_file_and_an_array_are_heard(sip_phone, sip_domain, tmp_path):
    sox("-n", "-r", 8000, tmp_path / "prompt.gsm", "synth", 20, "sine", 500, "vol", 0.5)
    (tmp_path / "music.mp3").write_bytes(encoded(sine(700, 44100)))
    keys = sip_domain.account("alice")
    alice = await sip_phone(**keys | {"aor": keys["aor"].removeprefix("sip:")})
    bob = await sip_phone(**sip_domain.account("bob"), media={"source": f"file:{tmp_path}/prompt.gsm"})
    outgoing = alice.dial("bob")
    incoming = await bob.expect_call()
    incoming.answer()
    await outgoing.expect_tone(500, 0.2)
    await incoming.play(tmp_path / "music.mp3", True)
    await outgoing.expect_tone(700, 0.2)
    incoming.call.send_audio(np.stack([sine(900, 22050, 20) / 32768] * 2, axis=1), rate=22050)
    await outgoing.expect_tone(900, 0.2)
    outgoing.send_dtmf("1-2 3")
    await incoming.expect_dtmf("1-2 3")
