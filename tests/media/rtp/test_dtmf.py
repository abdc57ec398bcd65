import struct

import pytest

from harness.media_rig import EVENTS, Rtp, tone_packets
from twisted_sipua.media.audio.sources import Tone
from twisted_sipua.media.frames import MediaError


def event(code, duration, end=False):
    return struct.pack("!BBH", code, 10 | end << 7, duration)


def press(code, sequence, timestamp, **fields):
    payloads = [event(code, 160 * n) for n in (1, 2, 3, 4)] + [event(code, 800, True)] * 3
    return [Rtp(EVENTS, sequence + n, timestamp, payload, **fields) for n, payload in enumerate(payloads)]


@pytest.mark.parametrize("listening", [True, False])
@pytest.mark.parametrize(
    "delays",
    [
        lambda n: [0],
        lambda n: [0, 0.001, 0.3],
        lambda n: [0] if n % 7 > 2 else [],
        lambda n: [0] if n % 7 < 4 else [],
        lambda n: [0] if n % 7 == 6 else [],
        lambda n: [0.15 if n % 7 in (0, 6) else 0],
    ],
    ids=["clean", "duplicated", "start lost", "end lost", "one packet", "reordered"],
)
def test_each_press_is_one_digit(rig, delays, listening):
    call = rig.call()
    if listening:
        call.listen()
    presses = [
        press(code, 65520 + 7 * n, 2**32 - 2000 + 1120 * n) for n, code in enumerate([1, 1, 11, 1, 15])
    ]
    call.talk([packet for each in presses for packet in each], delays=delays)
    rig.run(1.5)
    assert call.digits == "11#1D"


def test_a_digit_is_reported_within_100_ms(rig):
    calls = [rig.call() for _ in range(10)]
    for call in calls:
        call.talk(tone_packets(1) + press(5, 1050, 58000))
    rig.run(1.103)
    assert [call.digits for call in calls] == ["5"] * 10


def test_a_press_too_long_for_the_duration_field_is_one_digit(rig):
    call = rig.call()
    parts = [
        (0, event(5, 800)),
        (0, event(5, 0xFFFF)),
        (0xFFFF, event(5, 160)),
        (0xFFFF, event(5, 320, True)),
    ]
    call.talk([Rtp(EVENTS, n, timestamp, payload) for n, (timestamp, payload) in enumerate(parts)])
    rig.run(0.5)
    assert call.digits == "5"


def test_packed_events_count_and_other_events_do_not(rig):
    call = rig.call()
    packed = event(1, 400, True) + event(16, 400, True) + event(2, 400, True)
    call.talk([Rtp(EVENTS, 1, 0, packed), Rtp(EVENTS, 2, 0, packed), Rtp(101, 3, 9000, event(3, 160))])
    rig.run(0.5)
    assert call.digits == "12"


def test_events_under_an_ssrc_of_their_own_leave_the_audio_alone(rig):
    call = rig.call()
    ear = call.listen()
    call.talk(tone_packets(1))
    call.talk(press(7, 9, 9, ssrc=99), after=0.3)
    rig.run(1)
    assert call.digits == "7" and ear.tone(440).all()


@pytest.mark.parametrize(
    ("codec", "clock"), [("pcmu", 8000), ("g722", 8000), ("opus", 48000), ("opus", 8000)]
)
def test_a_press_is_sent_as_rfc_4733_says(rig, codec, clock):
    call = rig.call(codec, dtmf_send=(120, clock))
    rig.run(0.1)
    call.stream.send_dtmf("#")
    rig.run(0.3)
    sent = call.peer.rtp
    assert [packet.sequence - sent[0].sequence for packet in sent] == list(range(20))
    events = [packet for packet in sent if packet.payload_type == 120]
    step = clock // 50
    expected = [event(11, step * n) for n in (1, 2, 3, 4)] + [event(11, step * 5, True)] * 3
    assert [packet.payload for packet in events] == expected
    assert [packet.marker for packet in events] == [True] + [False] * 6
    tick = (sent[1].timestamp - sent[0].timestamp) % 2**32
    assert {packet.timestamp for packet in events} == {(sent[0].timestamp + 5 * tick) % 2**32}
    assert sent[-1].timestamp == (sent[0].timestamp + 19 * tick) % 2**32


@pytest.mark.parametrize(("seconds", "returned", "ends"), [(0, "12", 0), (0.05, "2", 3), (0.17, "2", 3)])
def test_withdrawing_digits_ends_the_press_under_way(rig, seconds, returned, ends):
    call = rig.call("pcmu", dtmf_send=(120, 8000))
    rig.run(0.1)
    call.stream.send_dtmf("12")
    rig.run(seconds)
    assert call.stream.withdraw_dtmf() == returned
    rig.run(1)
    events = [packet.payload for packet in call.peer.rtp if packet.payload_type == 120]
    assert events.count(event(1, 800, True)) == ends and all(payload[0] == 1 for payload in events)


def test_digits_cross_a_bad_network(rig):
    ours, theirs = rig.pair()
    rig.network.loss, rig.network.jitter = 0.2, 0.05
    ours.stream.play(Tone(440))
    ours.stream.send_dtmf("0123456789*#abcd1111")
    rig.run(5)
    assert theirs.digits == "0123456789*#ABCD1111"


def test_a_comma_waits_two_seconds_and_hold_waits_for_resume(rig):
    ours, theirs = rig.pair()
    ours.stream.send_dtmf("1,2")
    rig.run(2.1)
    assert theirs.digits == "1"
    ours.agree(send=False)
    rig.run(2)
    assert theirs.digits == "1"
    ours.agree(send=True)
    rig.run(0.3)
    assert theirs.digits == "12"


@pytest.mark.parametrize(
    ("digits", "plan", "reason"),
    [
        ("12x", {}, "bad_digit"),
        ("1" * 257, {}, "too_many_digits"),
        ("1", {"dtmf_send": None}, "no_telephone_event"),
    ],
    ids=lambda value: str(value)[:20],
)
def test_refused_digits_send_nothing(rig, digits, plan, reason):
    call = rig.call(**plan)
    with pytest.raises(MediaError) as raised:
        call.stream.send_dtmf(digits)
    rig.run(0.2)
    assert raised.value.reason == reason
    assert {packet.payload_type for packet in call.peer.rtp} == {0}
