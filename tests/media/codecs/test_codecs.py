import subprocess
from itertools import pairwise, permutations
from types import SimpleNamespace

import numpy as np
import pytest

from harness.media_rig import CLOCKS, RATES, TYPES, decoded, echo_delay, packets, tone_packets
from harness.programs.installed import need
from harness.tones import tone, tone_share
from twisted_sipua.media.audio.sources import Tone
from twisted_sipua.media.codecs import g711

LENGTHS = [
    (codec, ms) for codec in TYPES for ms in (10, 20, 30, 40, 50, 60) if codec != "opus" or ms not in (30, 50)
]


def sox(data, given, wanted):
    command = [need("sox"), "-V1", "-D", "-r", "8000", "-c", "1", "-t", given, "-", "-t", wanted, "-"]
    return subprocess.run(command, input=data, capture_output=True, check=True).stdout


@pytest.mark.parametrize(("law", "kind", "dropped_bits"), [(g711.ulaw, "ul", 2), (g711.alaw, "al", 3)])
def test_g711_agrees_with_sox_on_every_value(law, kind, dropped_bits):
    codes = bytes(range(256))
    assert law().decode(codes).tobytes() == sox(codes, kind, "s16")
    # G.711 takes 14 or 13 bits. sox rounds to them and we truncate, so only exact values compare.
    samples = np.arange(-32768, 32768, 1 << dropped_bits).astype(np.int16)
    assert law().encode(samples) == sox(samples.tobytes(), "s16", kind)


def test_shared_frames_encode_like_any_others():
    frames = np.random.default_rng(1).integers(-32768, 32768, (2000, 160), np.int16)
    frames.flags.writeable = False
    for _ in range(2):
        for codec, law in [("pcmu", g711.ulaw), ("pcma", g711.alaw)]:
            assert b"".join(p.payload for p in packets(codec, frames.ravel())) == law().encode(frames.ravel())


@pytest.mark.parametrize(("codec", "ptime"), LENGTHS)
def test_packets_of_any_length_are_heard_without_a_gap(rig, codec, ptime):
    call = rig.call(codec)
    ear, sent = call.listen(), tone_packets(1.2, codec, ptime=ptime)
    call.talk(sent, every=ptime / 1000)
    rig.run(1.5)
    start = np.flatnonzero(ear.samples)[0] - np.flatnonzero(decoded(codec, sent))[0]
    whole = ear.samples[start : start + RATES[codec] * 12 // 10]
    assert np.array_equal(whole, decoded(codec, sent))
    assert tone_share(whole, 440, RATES[codec]) > 0.95


@pytest.mark.parametrize(("codec", "ptime"), LENGTHS)
def test_the_peers_ptime_is_honoured(rig, codec, ptime):
    call = rig.call(codec, ptime=ptime)
    call.stream.play(Tone(440))
    rig.run(1.2)
    sent = call.peer.rtp
    assert len(sent) == 1200 // ptime == call.stream.stats().packets_sent
    assert {packet.payload_type for packet in sent} == {TYPES[codec]}
    assert [packet.marker for packet in sent] == [True] + [False] * (len(sent) - 1)
    steps = {(b.sequence - a.sequence, (b.timestamp - a.timestamp) % 2**32) for a, b in pairwise(sent)}
    assert steps == {(1, CLOCKS[codec] * ptime // 1000)}
    assert tone_share(decoded(codec, sent), 440, RATES[codec]) > 0.95


@pytest.mark.parametrize(("codec", "asked", "used"), [("opus", 30, 20), ("pcmu", 200, 60), ("pcmu", 5, 10)])
def test_a_ptime_that_cannot_be_sent_gives_way_to_a_near_one(rig, codec, asked, used):
    call = rig.call(codec, ptime=asked)
    rig.run(1.2)
    assert len(call.peer.rtp) == 1200 // used


def test_g722_is_wideband_on_an_8_khz_clock(rig):
    call = rig.call("g722")
    call.stream.play(Tone(6000))
    rig.run(1)
    first, second = call.peer.rtp[:2]
    assert len(first.payload) == (second.timestamp - first.timestamp) % 2**32 == 160
    assert tone_share(decoded("g722", call.peer.rtp), 6000, 16000) > 0.95


@pytest.mark.parametrize(("before", "after"), list(permutations(TYPES, 2)))
def test_the_codec_changes_in_mid_call(rig, before, after):
    call = rig.call(before)
    ear = call.listen()
    call.stream.play(Tone(700))
    first = tone_packets(1, before)
    call.talk(first + tone_packets(1, after, sequence=1050, timestamp=50000 + CLOCKS[before]))
    rig.run(1.1)
    call.agree(after)
    rig.run(0.9)
    assert ear.tone(440).sum() >= 95
    sent = call.peer.rtp
    assert [packet.payload_type for packet in sent] == [TYPES[before]] * 55 + [TYPES[after]] * 45
    assert tone_share(decoded(after, sent[55:]), 700, RATES[after]) > 0.95
    assert call.stream.stats().codec == after


def test_payload_types_come_from_the_plan(rig):
    call = rig.call(payload_type=0, receive_types={120: "pcma"})
    ear = call.listen()
    call.talk([packet._replace(payload_type=120) for packet in tone_packets(1, "pcma")])
    call.talk(tone_packets(1, "pcma", 900, sequence=1050, timestamp=58000), after=1.003)
    rig.run(2.1)
    assert ear.tone(440).sum() >= 49 and not ear.tone(900).any()


@pytest.mark.parametrize(("fmtp", "rebuilt"), [("useinbandfec=1", True), ("", False)])
def test_opus_rebuilds_a_lost_packet_from_the_next(rig, fmtp, rebuilt):
    # Each lost packet holds a note of its own, which concealment could never guess.
    lost = range(20, 200, 10)
    notes = [tone(900 if number in lost else 300, 0.02, 48000) for number in range(200)]
    sender, receiver = rig.pair("opus", send_fmtp=fmtp)
    source = iter(notes)
    sender.stream.play(SimpleNamespace(read=lambda rate: next(source, None), close=lambda: None))
    ear, numbers = receiver.listen(), iter(range(1000))
    rig.network.route = lambda data, by, to: (
        [] if to[1] == receiver.port and next(numbers) in lost else [0.003]
    )
    rig.run(4.1)
    heard = ear.tone(900, purity=0.3).sum()
    assert heard >= 0.8 * len(lost) if rebuilt else heard == 0


def test_opus_obeys_the_peers_limits():
    noise = np.random.default_rng(1).normal(0, 3000, 48000).astype(np.int16)
    sizes = {len(p.payload) for p in packets("opus", noise, fmtp="maxaveragebitrate=12000; cbr=1")}
    assert sizes == {12000 // 8 // 50}
    narrow = decoded("opus", packets("opus", noise, fmtp="maxplaybackrate=8000"))
    power = abs(np.fft.rfft(narrow)) ** 2
    assert power[5000:].sum() < 0.01 * power.sum()


@pytest.mark.parametrize("codec", TYPES)
@pytest.mark.parametrize("phase", [0.0005, 0.005, 0.0095, 0.0105, 0.015, 0.0195])
def test_an_echo_leaves_within_60_ms(rig, codec, phase):
    assert 0 < echo_delay(rig, codec, phase) <= 0.06
