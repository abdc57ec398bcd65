import numpy as np
import pytest

from harness.tones import tone
from twisted_sipua.diagnostics.audio_checks import RATE, AudioCheck
from twisted_sipua.diagnostics.ladder import MAX_RUNGS, Ladder
from twisted_sipua.sip.trace import Packet

NOISE = np.random.default_rng(1).normal(0, 1, RATE)


def packet(outgoing, port, text):
    return Packet(outgoing, "udp", ("127.0.0.1", 1), ("127.0.0.1", port), text.encode())


def test_a_ladder_with_two_peers_and_a_retransmission():
    ladder = Ladder("alice", iter([10, 10.5, 10.6, 12]).__next__)
    for _ in range(2):
        ladder.add(packet(True, 5060, "INVITE sip:b SIP/2.0\r\n\r\nv=0\r\n"))
    ladder.add(packet(False, 5060, "SIP/2.0 200 Très bien\r\nCSeq: 1 INVITE\r\n\r\n"))
    ladder.add(packet(False, 5070, "SIP/2.0 200 OK\r\nCSeq: 2 BYE\r\n\r\n"))
    assert ladder.lines() == [
        "          alice                       udp:127.0.0.1:5060  udp:127.0.0.1:5070",
        "   0.000  |-- INVITE (SDP) ---------->|                   |",
        "   0.500  |-- INVITE (SDP) again ---->|                   |",
        "   0.600  |<-- 200 Tr?s bien ---------|                   |",
        "   2.000  |<-- 200 OK (BYE) ------------------------------|",
    ]


def test_a_flood_leaves_the_ladder_small():
    ladder = Ladder("alice", float)
    for port in range(MAX_RUNGS + 7):
        ladder.add(packet(False, port, f"{'X' * 999} sip:{port} SIP/2.0"))
    lines = ladder.lines()
    assert (len(lines), lines[1].strip()) == (MAX_RUNGS + 2, "(7 earlier messages are left out)")
    assert max(map(len, lines)) < 150


@pytest.mark.parametrize(
    ("samples", "sound", "has_tone"),
    [
        (tone(440, 1, RATE), 1, True),
        (tone(440, 1, RATE, level=0.02), 1, True),
        (tone(350, 1, RATE) + tone(440, 1, RATE), 1, True),
        (tone(480, 1, RATE), 1, False),
        (3000 * NOISE, 1, False),
        (50 * NOISE, 0, False),
    ],
)
def test_the_ear(samples, sound, has_tone):
    ear = AudioCheck(440)
    for frame in samples.astype("<i2").reshape(50, -1):
        ear.hear(frame.tobytes())
    assert (ear.sound_seconds, ear.silence_seconds, ear.tone_seconds >= 0.2) == (sound, 1 - sound, has_tone)
