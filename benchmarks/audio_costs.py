"""The delay of an echo, the live resampler's delay and purity, and the CPU that sources and sinks take.

python -m benchmarks.audio_costs
"""

import tempfile
import time
import timeit
from itertools import permutations
from pathlib import Path

import numpy as np
import soxr
from twisted.internet import task

from harness.media_rig import TYPES, Rig, echo_delay
from harness.signals import decibels, fit, frames, rms, sine
from twisted_sipua.media.audio.clips import read_clip
from twisted_sipua.media.audio.program import PROGRAM_RATES, AudioQueue, AudioTap
from twisted_sipua.media.audio.recorder import Recorders
from twisted_sipua.media.audio.resample import LiveResampler
from twisted_sipua.media.audio.sources import ClipSource, Tone
from twisted_sipua.media.audio.wav import mono_header

FRAME = sine(440, 8000, 0.02)


def microseconds(action, *arguments):
    return (
        min(timeit.repeat(lambda: action(*arguments), number=1000, repeat=5, timer=time.process_time)) * 1000
    )


def convert(samples, from_rate, to_rate):
    resampler = LiveResampler(from_rate, to_rate)
    return np.concatenate([resampler.convert(frame) for frame in frames(samples, from_rate)])


def worst_stray_output(from_rate, to_rate):
    """Over a sweep of tones, the loudest output that is not the tone itself, in dB of the input."""
    worst = 0
    for frequency in np.linspace(53, from_rate / 2 - 53, 300):
        tone = sine(frequency, from_rate, 0.1, 30000)
        output = convert(tone, from_rate, to_rate)[to_rate // 50 :]
        stray = fit(output, frequency, to_rate)[1] if frequency < to_rate / 2 else rms(output)
        worst = max(worst, stray / rms(tone))
    return decibels(worst)


def soxr_holds_back_ms(from_rate, to_rate):
    stream = soxr.ResampleStream(from_rate, to_rate, 1, dtype="int16")
    returned = np.cumsum([len(stream.resample_chunk(f)) for f in frames(sine(440, from_rate, 4), from_rate)])
    return max(20 * np.arange(1, 201) - 1000 * returned / to_rate)


def report_echo_delay():
    print("RTP in to RTP out with the echo source, in ms: 20 ms packets, a clean network, a fake clock")
    for codec in TYPES:
        delays = [1000 * echo_delay(Rig(), codec, phase) for phase in np.arange(0.0001, 0.02, 0.0005)]
        print(f"{codec:5} {min(delays):5.1f} to {max(delays):4.1f}")
    print()


def report_resampler():
    print(" from     to  delay ms  stray dB  CPU µs  soxr HQ holds back ms")
    for from_rate, to_rate in permutations(PROGRAM_RATES, 2):
        click = np.zeros(from_rate // 10, np.int16)
        click[0] = 30000
        delay = 1000 * np.argmax(convert(click, from_rate, to_rate)) / to_rate
        cost = microseconds(LiveResampler(from_rate, to_rate).convert, sine(440, from_rate, 0.02))
        stray, held = worst_stray_output(from_rate, to_rate), soxr_holds_back_ms(from_rate, to_rate)
        print(f"{from_rate:5} {to_rate:6} {delay:9.1f} {stray:9.1f} {cost:7.1f} {held:22.0f}")


async def recording_cost(reactor, folder, calls=500, ticks=250):
    """In real time, and with the writer thread's and the kernel's share."""
    recorders = Recorders(reactor)
    sinks = [await recorders.open(folder / f"{number}.wav", print) for number in range(calls)]
    started = time.process_time()
    for _ in range(ticks):
        for sink in sinks:
            sink.write(FRAME, 8000)
        await task.deferLater(reactor, 0.02)
    await recorders.close()
    return (time.process_time() - started) / calls / ticks * 1e6


async def main(reactor):
    report_echo_delay()
    report_resampler()
    with tempfile.TemporaryDirectory() as name:
        path = Path(name, "clip.wav")
        path.write_bytes(mono_header(8000, 160000) + sine(440, 8000, 10).tobytes())
        queue = AudioQueue(8000, print)
        queue.put(bytes(120 * 16000))
        print("\nCPU µs a frame, at 8 kHz")
        print(f"tone          {microseconds(Tone(440).read, 8000):5.1f}")
        print(f"file          {microseconds(ClipSource(read_clip(path), loop=True).read, 8000):5.1f}")
        print(f"queued audio  {microseconds(queue.read, 8000):5.1f}")
        print(f"stream        {microseconds(AudioTap(8000, len).write, FRAME, 8000):5.1f}")
        print(f"recording     {await recording_cost(reactor, Path(name)):5.1f}")


if __name__ == "__main__":
    task.react(main)
