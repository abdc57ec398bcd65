"""A peer that was told other dynamic payload types than we were."""

import pytest

from harness.media_rig import ELSEWHERE, EVENTS, HERE, TYPES, Call, Rtp, tone_packets
from tests.media.rtp.test_dtmf import press
from twisted_sipua.media.audio.sources import Tone


def as_type(number, packets):
    return [packet._replace(payload_type=number) for packet in packets]


def sent_types(rig, call, peer=None):
    peer = peer or call.peer
    before = len(peer.rtp)
    call.stream.send_dtmf("1")
    rig.run(0.3)
    return {packet.payload_type for packet in peer.rtp[before:]}


def test_its_numbers_are_heard_and_used_until_the_stream_moves(rig):
    call = rig.call("opus")
    ear = call.listen()
    call.talk(as_type(107, tone_packets(1, "opus")) + as_type(102, press(5, 1050, 98000)))
    rig.run(1.3)
    assert ear.tone(440).sum() >= 44 and call.digits == "5"
    for changes in ({}, {"remote": ("0.0.0.0", 9)}, {"remote": call.peer.address}):
        call.agree(**changes)
    assert sent_types(rig, call) == {107, 102}
    moved = rig.peer(ELSEWHERE, 7000)
    call.agree(remote=moved.address)
    assert sent_types(rig, call, moved) == {TYPES["opus"], EVENTS}


@pytest.mark.parametrize("delay", [0, 0.03, 0.2])
def test_two_phones_that_both_adapt_hear_each_other(rig, delay):
    rig.network.delay = delay
    one, other = Call(rig), Call(rig)
    for call, peer, audio, events in ((one, other, 111, 110), (other, one, 107, 102)):
        types = {
            "receive_types": {audio: "opus"},
            "dtmf_send": (events, 48000),
            "dtmf_receive": {events: 48000},
        }
        call.agree("opus", remote=(HERE, peer.port))
        call.agree(payload_type=audio, **types)
        call.stream.play(Tone(440))
        call.stream.send_dtmf("11#")
    rig.run(1.5)
    ears = one.listen(), other.listen()
    rig.run(2)
    assert all(ear.tone(440)[10:].all() for ear in ears) and one.digits == other.digits == "11#"


@pytest.mark.parametrize(
    "packets",
    [
        [Rtp(107, n, 960 * n, b"") for n in range(20)],
        [Rtp(107, n, 9600 * n, b"\x50") for n in range(20)],
        as_type(107, tone_packets(0.4)),
        as_type(55, tone_packets(0.4, "opus")),
        [p._replace(payload_type=107) if n % 3 else p for n, p in enumerate(tone_packets(0.4, "opus"))],
    ],
    ids=["keep-alives", "comfort noise", "another codec", "not dynamic", "among known audio"],
)
def test_other_packets_teach_nothing(rig, packets):
    call = rig.call("opus")
    call.talk(packets)
    rig.peer(ELSEWHERE, 5).talk(
        as_type(108, tone_packets(0.4, "opus")) + as_type(102, press(5, 9, 9)), call.port
    )
    rig.run(0.7)
    assert sent_types(rig, call) == {TYPES["opus"], EVENTS} and not call.digits
