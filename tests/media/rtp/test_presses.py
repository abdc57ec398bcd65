"""One press is one digit and two are two, whatever a relay does to the packets."""

import random
from itertools import product

import pytest

from harness.media_rig import EVENTS, Rtp
from tests.media.rtp.test_dtmf import event
from twisted_sipua.media.rtp.packet import parse
from twisted_sipua.media.rtp.presses import PressFinder


def dial(codes, ticks=5, pause=3, step=160):
    """(tick, packet) as RFC 4733 has it. Audio uses up sequence numbers in the pauses."""
    sent = []
    for number, code in enumerate(codes):
        start = number * (ticks + pause)
        for n in range(ticks + 2):
            payload = event(code, step * min(n + 1, ticks), end=n + 1 >= ticks)
            packet = Rtp(EVENTS, 65530 + start + n, 2**32 - 900 + step * start, payload, marker=not n)
            sent.append((start + n, n, packet))
    return sent


def is_end(packet):
    return packet.payload[1] > 127


def changed(change):
    return lambda sent: [(tick, n, packet._replace(**change(n, packet))) for tick, n, packet in sent]


def kept(wanted):
    return lambda sent: [(tick, n, packet) for tick, n, packet in sent if wanted(n, packet)]


def late(numbers, ticks):
    return lambda sent: sorted((tick + ticks * (n in numbers), n, packet) for tick, n, packet in sent)


def renumbered(sent):
    return [(tick, n, packet._replace(sequence=place)) for place, (tick, n, packet) in enumerate(sent)]


def digits(sent, clock_rate=8000, pace=0.02):
    finder = PressFinder()
    return "".join(finder.digits_in(parse(bytes(p)), clock_rate, tick * pace) for tick, _, p in sent)


STAMPS = {
    "kept": list,
    "ends drift": changed(lambda n, p: {"timestamp": p.timestamp + 160 * max(0, n - 4)}),
    "all drift": changed(lambda n, p: {"timestamp": p.timestamp + 160 * n}),
    "wobble": changed(lambda n, p: {"timestamp": p.timestamp + (0, 8, -8)[n % 3]}),
    "ends at the end": changed(lambda n, p: {"timestamp": p.timestamp + 800 * is_end(p)}),
}
MARKERS = {
    "first": list,
    "none": changed(lambda n, p: {"marker": False}),
    "first three": changed(lambda n, p: {"marker": n < 3}),
    "all": changed(lambda n, p: {"marker": True}),
}
NETWORKS = {
    "clean": list,
    "doubled": lambda sent: [each for each in sent for _ in range(2)],
    "copies later": lambda sent: sorted(sent + [(tick + 11, n, packet) for tick, n, packet in sent]),
    "ends lost": kept(lambda n, p: not is_end(p)),
    "starts lost": kept(lambda n, p: n > 1),
    "middles lost": kept(lambda n, p: n in (0, 6)),
    "only ends": kept(lambda n, p: is_end(p)),
    "start late": late({0}, 1.5),
    "update after the end": late({3}, 1.5),
    "ends swapped": late({4}, 2.5),
    "end in the next press": late({6}, 3.5),
}
KEYS = [1, 1, 1, 2, 1, 11, 11]


@pytest.mark.parametrize("network", NETWORKS)
@pytest.mark.parametrize("stamps", STAMPS)
def test_restamped_presses(stamps, network):
    for name, markers in MARKERS.items():
        assert digits(NETWORKS[network](markers(STAMPS[stamps](dial(KEYS))))) == "11121##", name


@pytest.mark.parametrize("network", ["clean", "doubled", "ends lost", "starts lost", "update after the end"])
def test_a_relay_that_numbers_packets_as_they_come(network):
    for stamps, markers in product(STAMPS, ["first", "none"]):
        sent = renumbered(NETWORKS[network](MARKERS[markers](STAMPS[stamps](dial(KEYS)))))
        assert digits(sent) == "11121##", (stamps, markers)


@pytest.mark.parametrize("network", ["clean", "doubled", "ends lost", "starts lost", "start late"])
@pytest.mark.parametrize("markers", ["first", "none"])
def test_a_sender_with_one_timestamp_for_all_presses(network, markers):
    sent = changed(lambda n, p: {"timestamp": 7})(dial(KEYS, ticks=6))
    assert digits(NETWORKS[network](MARKERS[markers](sent))) == "11121##"


@pytest.mark.parametrize("pace", [0, 0.02])
@pytest.mark.parametrize("network", ["clean", "ends lost", "only ends"])
@pytest.mark.parametrize(("ticks", "step"), [(2, 160), (3, 160), (5, 960), (50, 160)])
def test_short_and_long_presses_paced_or_in_a_burst(ticks, step, network, pace):
    sent = NETWORKS[network](dial(KEYS, ticks, pause=2, step=step))
    assert digits(sent, 50 * step, pace) == "11121##"


@pytest.mark.parametrize("at", range(1, 7))
@pytest.mark.parametrize("marker", [False, True])
@pytest.mark.parametrize("ssrc", [5, 0x11223344])
def test_a_relay_that_changes_its_numbers_in_mid_press(at, marker, ssrc):
    sent = dial([4, 4])
    for place, (tick, n, p) in enumerate(sent[at:], at):
        moved = p._replace(ssrc=ssrc, sequence=p.sequence + 9000 * (ssrc == 5), timestamp=p.timestamp + 10**6)
        sent[place] = (tick, n, moved._replace(marker=p.marker or (marker and place == at)))
    assert digits(sent) == "44"


def test_a_second_press_from_a_new_source_counts():
    first, second = dial([4, 4])[:7], changed(lambda n, p: {"ssrc": 5, "timestamp": 1})(dial([4, 4])[7:])
    assert digits(first + second) == digits(first[:4] + second) == "44"


@pytest.mark.parametrize("segment", [1, 10, 409])
def test_a_long_press_in_segments(segment):
    sent = [
        (n, n, Rtp(EVENTS, n, 160 * (n - n % segment), event(9, 160 * (n % segment + 1)), marker=not n))
        for n in range(3 * segment + 5)
    ]
    sent += [
        (tick + 1, n, p._replace(sequence=n + 1, payload=b"\t\x8a" + p.payload[2:]))
        for tick, n, p in sent[-1:]
    ]
    assert digits(sent) == "9"


def test_one_key_packed_twice():
    packet = Rtp(EVENTS, 1, 0, event(1, 400, True) * 2)
    assert digits([(n, n, packet._replace(sequence=n)) for n in range(3)]) == "11"


@pytest.mark.parametrize("stamps", ["kept", "ends drift", "all drift"])
def test_random_loss_copies_and_jitter(stamps):
    for seed in range(200):
        dice = random.Random(seed)
        sent = STAMPS[stamps](dial(KEYS, ticks=5, pause=5))
        copies = [each for each in sent for _ in range(dice.choices([0, 1, 2], [15, 75, 10])[0])]
        arrived = sorted((tick + dice.uniform(0, 2), n, packet) for tick, n, packet in copies)
        assert digits(arrived) == "11121##", seed
