"""How much of a speaker's echo reaches the far end, through `SoundCard` and a private PulseAudio server.

    python -m benchmarks.echo_cancellation

The speaker plays into a null sink and the microphone is that sink's monitor, so all of the far end's speech
comes back, at full level. There is no reverberation or distortion: a real room is harder.
"""

import argparse
import os
import subprocess

import numpy as np
from twisted.internet import task

from harness.programs.pulse import RATE, PulseServer
from twisted_sipua.media.device.sound_card import SoundCard

CALL_RATE = 16000
FAR_TEXT = (
    "Good morning, I am calling about the delivery that was due on Thursday. The driver could not find the "
    "side entrance, so the parcels went back to the depot. We can try again tomorrow before noon, or you can "
    "collect them yourself. Please tell me which suits you, and whether somebody will be there to sign. "
)
NEAR_TEXT = (
    "Tomorrow is fine. Ask him to ring the bell by the green gate, and I will come down and let him in. "
)


def speech(text, voice, rate, seconds):
    wav = subprocess.run(["espeak-ng", "-v", voice, "--stdout", text], check=True, capture_output=True).stdout
    convert = ["sox", "-t", "wav", "-", "-r", str(rate), "-t", "s16", "-L", "-", "vol", "0.5"]
    pcm = subprocess.run(convert, input=wav, check=True, capture_output=True).stdout
    return np.resize(np.frombuffer(pcm, "<i2"), rate * seconds)


def level(samples):
    """In dB of full scale, and no lower than the rounding of 16-bit samples."""
    return 10 * np.log10(max(np.mean(np.square(samples, dtype=float)), 1 / 12) / 32768**2)


async def call(reactor, far, begin=lambda: None):
    """Play `far` on the speakerphone, and return what its microphone would have sent."""
    card = SoundCard(reactor, "speakerphone", "speakerphone")
    microphone, speaker = await card.connect()
    begin()
    sent, started = [], reactor.seconds()
    for tick, frame in enumerate(far.reshape(-1, CALL_RATE // 50)):
        await task.deferLater(reactor, max(0, started + tick / 50 - reactor.seconds()))
        speaker.write(frame, CALL_RATE)
        sent.append(microphone.read(CALL_RATE))
    await card.close()
    return np.concatenate(sent)


async def measure(reactor, server, seconds):
    far = speech(FAR_TEXT, "en-us", CALL_RATE, seconds)
    near = speech(NEAR_TEXT, "en+f3", RATE, seconds)
    noise = np.random.default_rng(1).normal(0, 300, RATE * (seconds + 1))
    settled = 2 * CALL_RATE

    room = server.listen("room")
    sent = await call(reactor, far)
    echo = level(room()[-(seconds - 2) * RATE :])
    print(f"echo at the microphone          {echo:6.1f} dBFS")
    print(f"echo reduction, first 2 s       {level(far[:settled]) - level(sent[:settled]):6.1f} dB")
    print(f"echo reduction, after that      {echo - level(sent[settled:]):6.1f} dB")

    for name, played, far_end, reference in [
        ("near speech lost, alone", near, far * 0, near[2 * RATE :]),
        ("near speech lost, both talking", near, far, near[2 * RATE :]),
        (
            "noise reduction",
            noise,
            far * 0,
            noise * (CALL_RATE / RATE) ** 0.5,
        ),  # the call's share of the band
    ]:
        sent = await call(reactor, far_end, lambda played=played: server.play("room", played))
        print(f"{name:31} {level(reference) - level(sent[settled:]):6.1f} dB")
        await task.deferLater(reactor, 1.5)


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--seconds", type=int, default=15, help="the length of each of four calls")
    seconds = max(3, parser.parse_args().seconds)
    server = PulseServer()
    try:
        server.start()
        os.environ.update(server.environment)
        task.react(measure, [server, seconds])
    finally:
        server.remove()


if __name__ == "__main__":
    main()
