"""A call with no audio one way or the other: signs of life, the NAT, and what counts as loss."""

import struct
from itertools import pairwise

import pytest

from harness.media_rig import ELSEWHERE, SSRC, THERE, Rtp, tone_packets
from tests.media.rtp.test_rtcp import reports
from tests.media.srtp.test_srtp import MASTER, OTHER, SUITE
from tests.media.srtp.test_srtp_changes import REPORT, opened, sender
from twisted_sipua.media.srtp.protection import SrtpKeys

KEYS = SrtpKeys(SUITE, OTHER, MASTER)
STUN_INDICATION = bytes.fromhex("0011 0000 2112a442") + bytes(12)


def lives_on(rig, call, peer, port, datagrams):
    peer.talk(datagrams, port, every=2)
    rig.run(2 * len(datagrams))
    return not call.stops


@pytest.fixture
def rig(rig):
    rig.engine.rtp_timeout = 3
    return rig


@pytest.mark.parametrize("talked", [False, True])
@pytest.mark.parametrize("mux", [False, True])
@pytest.mark.parametrize("secure", [False, True])
def test_rtcp_is_a_sign_of_life(rig, secure, mux, talked):
    call, session = rig.call(rtcp_mux=mux, srtp=KEYS if secure else None), sender(MASTER)
    call.talk([session.protect(bytes(p)) if secure else p for p in tone_packets(0.2 * talked)])
    peer, port = (call.peer, call.port) if mux else (call.rtcp_peer, call.port + 1)
    assert lives_on(
        rig, call, peer, port, [session.protect_rtcp(REPORT) if secure else REPORT for _ in range(5)]
    )
    rig.run(2)
    assert len(call.stops) == 1


def test_srtcp_that_counts_from_the_start_again_is_too(rig):
    call, first, second = rig.call(srtp=KEYS), sender(MASTER), sender(MASTER)
    other = struct.pack("!BBHI", 0x81, 201, 7, SSRC) + bytes(24)
    sent = [first.protect_rtcp(REPORT) for _ in range(4)] + [second.protect_rtcp(other) for _ in range(4)]
    assert lives_on(rig, call, call.rtcp_peer, call.port + 1, sent)
    assert not lives_on(rig, call, call.rtcp_peer, call.port + 1, sent)


@pytest.mark.parametrize("offset", [0, 1])
@pytest.mark.parametrize(
    ("address", "data", "keys"),
    [
        ((ELSEWHERE, 5), REPORT, None),
        ((ELSEWHERE, 5), b"", None),
        ((THERE, 5), REPORT[:4] + bytes(4), None),
        (None, b"hello, is anybody there?", None),
        (None, b"\x81" + REPORT[1:], None),
        (None, REPORT, KEYS),
    ],
    ids=["stranger", "stranger's keep-alive", "another call's", "junk", "cut short", "not encrypted"],
)
def test_other_datagrams_are_not(rig, address, data, keys, offset):
    call = rig.call(srtp=keys)
    call.talk(tone_packets(0.2))
    peer = rig.peer(*address) if address else (call.peer, call.rtcp_peer)[offset]
    assert not lives_on(rig, call, peer, call.port + offset, [data] * 3)


@pytest.mark.parametrize("talked", [False, True])
@pytest.mark.parametrize("kind", ["empty", "STUN", "unknown type", "comfort noise"])
def test_the_peers_keepalives_are_a_sign_of_life(rig, kind, talked):
    call = rig.call()
    call.talk(tone_packets(0.2 * talked), after=0)
    rig.run(0.3)
    packets = {"unknown type": Rtp(20, 0, 0, b""), "comfort noise": Rtp(13, 0, 0, b"\x50")}
    sent = [{"empty": b"", "STUN": STUN_INDICATION}.get(kind)] * 5
    if kind in packets:
        sent = [packets[kind]._replace(sequence=1010 + n) for n in range(5)]
    assert lives_on(rig, call, call.peer, call.port, sent)


@pytest.mark.parametrize("keys", [None, KEYS])
@pytest.mark.parametrize("receive", [True, False])
def test_a_stream_that_sends_no_audio_opens_the_nat_and_keeps_it_open(rig, receive, keys):
    call = rig.call(send=False, receive=receive, srtp=keys)
    rig.run(60)
    for peer, first in ((call.peer, 0.021), (call.rtcp_peer, 4.1)):
        times = [arrival for arrival, _ in peer.arrived]
        assert times[0] < first and all(later - earlier < 15 for earlier, later in pairwise([*times, 60]))
    sent = opened(call.peer) if keys else call.peer.rtp
    assert {(packet.payload_type, packet.payload) for packet in sent} == {(20, b"")} and len(sent) < 15
    assert [packet.sequence - sent[0].sequence for packet in sent] == list(range(len(sent)))
    assert call.stream.stats().packets_sent == 0


def test_a_hold_opens_the_way_only_to_a_new_address(rig):
    call, music = rig.call(), rig.peer(ELSEWHERE, 7000)
    rig.run(1)
    call.agree(send=False)
    rig.run(5)
    assert len(call.peer.rtp) == 50
    rig.run(5)
    assert len(call.peer.rtp) == 51
    call.agree(remote=music.address)
    rig.run(0.1)
    assert len(music.rtp) == 5


def test_keepalives_show_where_a_listener_behind_a_nat_is(rig):
    call, mapped = rig.call(), rig.peer(ELSEWHERE, 7000)
    mapped.talk([Rtp(20, n, 0, b"") for n in range(2)], call.port)
    rig.run(1)
    assert len(mapped.rtp) == 49


@pytest.mark.parametrize("mux", [False, True])
@pytest.mark.parametrize("host", [THERE, ELSEWHERE])
def test_without_latching_all_goes_to_the_sdps_address(rig, host, mux):
    call, mouth, reporter = rig.call(latch=False, rtcp_mux=mux), rig.peer(host, 7000), rig.peer(host, 7001)
    ear = call.listen()
    call.talk([Rtp(20, n, 0, b"", ssrc=5) for n in range(4)], every=0.25)
    mouth.talk(tone_packets(1), call.port)
    assert lives_on(rig, call, mouth if mux else reporter, call.port + (not mux), [REPORT] * 5)
    assert ear.tone(440).sum() >= 48 and not mouth.arrived and not reporter.arrived
    assert len(call.peer.rtp) == 500 and reports(call.peer if mux else call.rtcp_peer)


def talk(rig, call, first, last, lose=(), peer=None, **fields):
    sent = [Rtp(0, n, 160 * n, b"\xff" * 160)._replace(**fields) for n in range(first, last)]
    (peer or call.peer).talk(sent, call.port, delays=lambda n: [] if first + n in lose else [0])
    rig.run(len(sent) / 50)


def lost(rig, call):
    """The statistics and the last report must agree."""
    rig.run(0.2)
    stats = call.stream.stats()
    call.stream.close()
    blocks = [data for _, data in reports(call.rtcp_peer) if data[0] & 31]
    assert (
        int.from_bytes(blocks[-1][33:36] if blocks[-1][1] == 200 else blocks[-1][13:16]) == stats.packets_lost
    )
    assert stats.packets_lost > 5 or stats.mos > 4
    return stats.packets_lost


@pytest.mark.parametrize("listening", [False, True])
@pytest.mark.parametrize("ticks", [40, 300, 4000])
@pytest.mark.parametrize(("goes_on", "early"), [(0, 0), (10, 0), (0, 10), (10, 10)])
@pytest.mark.parametrize(
    "hold", [{"receive": False, "on_hold": True}, {"send": False, "on_hold": True}, {"remote": (THERE, 9)}]
)
def test_a_hold_or_a_move_is_no_loss(rig, hold, goes_on, early, ticks, listening):
    call = rig.call()
    plan = call.plan
    if listening:
        call.listen()
    talk(rig, call, 0, 100, lose={50})
    call.agree(**hold)
    talk(rig, call, 100, 100 + ticks, lose=range(100 + goes_on, 100 + ticks - early))
    call.stream.configure(plan)
    talk(rig, call, 100 + ticks, 200 + ticks, lose={105 + ticks, 150 + ticks})
    assert lost(rig, call) == 3


def test_another_source_and_back_is_no_loss(rig):
    call, music = rig.call(), rig.peer(ELSEWHERE, 7000)
    talk(rig, call, 0, 50)
    call.agree(remote=music.address)
    talk(rig, call, 9000, 9100, peer=music, ssrc=9)
    call.agree(remote=call.peer.address)
    talk(rig, call, 150, 200)
    assert lost(rig, call) == 0 and call.stream.stats().packets_received == 200


@pytest.mark.parametrize("jump", [20, 90, 2000])
def test_a_jump_of_the_sequence_alone_is_no_loss(rig, jump):
    call = rig.call()
    call.talk(tone_packets(1) + tone_packets(1, sequence=1050 + jump, timestamp=58000))
    rig.run(2)
    assert lost(rig, call) == 0


@pytest.mark.parametrize(("marker", "count"), [(True, 0), (False, 100)])
def test_a_pause_that_no_agreement_tells_of_is_known_by_its_marker(rig, marker, count):
    call = rig.call()
    talk(rig, call, 0, 150, lose=range(50, 150))
    talk(rig, call, 150, 151, marker=marker)
    talk(rig, call, 151, 200)
    assert lost(rig, call) == count


def test_an_outage_counts_through_a_refresh_and_so_does_loss_in_music_on_hold(rig):
    call = rig.call()
    talk(rig, call, 0, 60, lose=range(10, 60))
    call.agree()
    talk(rig, call, 60, 150, lose=range(60, 110))
    call.agree(send=False, on_hold=True)
    talk(rig, call, 150, 250, lose={160, 200, 201})
    assert lost(rig, call) == 103
