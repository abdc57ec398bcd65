"""What a program does with a call's audio, with baresip at the far end."""

import base64
import subprocess
import time
import wave
from ctypes.util import find_library
from importlib.util import find_spec

import numpy as np
import pytest

from harness.programs.installed import missing, need
from harness.programs.pulse import RATE, PulseServer
from harness.tones import tone, tone_seconds, write_tone
from tests.interop.calling import THEIR_TONE, call_baresip, direct_account, shared_phone, wait_until

running, phone = shared_phone()


def encoded(frequency, seconds, rate):
    return base64.b64encode(tone(frequency, seconds, rate).tobytes()).decode()


def test_in_a_conference_each_hears_all_but_itself(phone, make_baresip):
    account, tones = direct_account(phone), {"opus": 400, "g722": 700, "pcma": 1100}
    peers = {hertz: make_baresip(codecs=codec, tone=hertz) for codec, hertz in tones.items()}
    legs = [call_baresip(phone, account, peer) for peer in peers.values()]
    assert [leg.info["codec"] for leg in legs] == list(tones)

    phone.request("call.merge", calls=[leg.id for leg in legs])

    def heard(listener, hertz):
        return tone_seconds(peers[listener].heard(), hertz, purity=0.3)

    others = [(listener, hertz) for listener in peers for hertz in peers if hertz != listener]
    wait_until(lambda: all(leg.request("stats")["packets_sent"] > 25 for leg in legs), "audio flows")
    wait_until(lambda: all(heard(*pair) >= 0.5 for pair in others), "each has heard the two others")
    assert [heard(hertz, hertz) for hertz in peers] == [0, 0, 0]

    peers[400].hangup()
    legs[0].wait("ended")
    peers[700].wait_for_tone(1100)  # alone now, and so pure


@pytest.mark.parametrize(("codec", "rate"), [("pcmu", 24000), ("opus", 16000)])
def test_a_program_listens_talks_and_is_interrupted(phone, make_baresip, codec, rate):
    baresip = make_baresip(codecs=codec)
    leg = call_baresip(phone, direct_account(phone), baresip)
    leg.request("stream", rate=rate)

    leg.request("audio", pcm=encoded(700, 10, rate))
    baresip.wait_for_tone(700, 0.3)
    leg.request("audio", pcm=encoded(1200, 0.6, rate), flush=True)
    leg.wait_event("call.played")
    baresip.wait_for_tone(1200, 0.4)

    assert tone_seconds(baresip.heard(), 700) < 5 and tone_seconds(baresip.heard(), 1200) <= 0.7
    frames = [frame for frame in phone.events("call.audio") if frame["call"] == leg.id]
    pcm = b"".join(base64.b64decode(frame["pcm"]) for frame in frames)
    assert len(pcm) == len(frames) * rate // 25 and tone_seconds(pcm, THEIR_TONE, rate) >= 0.5


def test_a_file_is_played_once(phone, make_baresip, tmp_path):
    baresip = make_baresip(codecs="g722")
    leg = call_baresip(phone, direct_account(phone), baresip)
    leg.request("play", source=f"file:{write_tone(tmp_path / 'hello.wav', 900, 0.6, 44100)}")
    assert leg.wait_event("call.played")["call"]["state"] == "active"
    baresip.wait_for_tone(900, 0.4)


def test_a_recording_survives_kill_9(make_daemon, make_baresip):
    phone, baresip = make_daemon(), make_baresip()
    leg = call_baresip(phone, direct_account(phone), baresip)
    leg.record()
    began = time.monotonic()
    wait_until(lambda: leg.request("stats")["packets_received"] > 120, "there is something to lose")
    recorded = time.monotonic() - began
    phone.kill()

    with wave.open(str(leg.recording)) as file:  # which believes the header, as players do
        pcm, rate = file.readframes(file.getnframes()), file.getframerate()
    assert len(pcm) / 2 / rate >= recorded - 1 and tone_seconds(pcm, THEIR_TONE, rate) >= 1
    played = subprocess.run([need("sox"), leg.recording, "-n"], capture_output=True, check=True)
    assert not played.stderr


@pytest.fixture
def pulse():
    if not (find_spec("sounddevice") and find_spec("pywebrtc_audio") and find_library("portaudio")):
        missing("the device extra or PortAudio is not installed")
    server = PulseServer()
    try:
        server.start()
        yield server
    finally:
        server.remove()


def test_the_sound_card_carries_a_call(pulse, make_daemon, make_baresip):
    phone = make_daemon({"media": {"source": "device"}}, env=pulse.environment)
    baresip, speaker = make_baresip(codecs="g722"), pulse.listen("speaker")
    leg = call_baresip(phone, direct_account(phone), baresip)
    wait_until(lambda: tone_seconds(speaker(), THEIR_TONE, RATE) >= 0.5, "the speaker plays their tone", 30)

    # In bursts, since the noise suppressor takes a steady tone for noise.
    burst = tone(1500, 0.5, RATE)
    burst[RATE * 3 // 10 :] = 0
    pulse.play("mouth", np.tile(burst, 60))
    baresip.wait_for_tone(1500)

    assert tone_seconds(baresip.heard(), THEIR_TONE) == 0
    leg.request("hangup")
    assert not phone.events("call.error")
