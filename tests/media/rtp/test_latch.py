import pytest

from harness.media_rig import ELSEWHERE, THERE, Rtp, tone_packets


@pytest.mark.parametrize("host", [THERE, ELSEWHERE])
def test_audio_is_sent_to_where_it_comes_from(rig, host):
    call, mapped = rig.call(), rig.peer(host, 7000)
    ear = call.listen()
    mapped.talk(tone_packets(1), call.port)
    rig.run(1)
    assert ear.tone(440).sum() >= 48
    assert len(mapped.rtp) == 49 and len(call.peer.rtp) == 1


@pytest.mark.parametrize(
    "noise",
    [
        tone_packets(0.02),
        tone_packets(1)[::10],
        [packet._replace(payload_type=55) for packet in tone_packets(0.2)],
        [b"", b"\x80", b"hello, is anybody there?"],
    ],
    ids=["one packet", "out of sequence", "unknown type", "not RTP"],
)
def test_stray_datagrams_latch_nothing(rig, noise):
    call, stranger = rig.call(), rig.peer(ELSEWHERE, 7000)
    stranger.talk(noise, call.port)
    rig.run(1)
    assert not stranger.arrived and call.stream.stats().packets_received == 0


@pytest.mark.parametrize("behind_nat", [False, True])
@pytest.mark.parametrize(("host", "options"), [(ELSEWHERE, {"ssrc": 9}), (ELSEWHERE, {}), (THERE, {})])
def test_no_stranger_takes_a_running_stream(rig, behind_nat, host, options):
    call, stranger = rig.call(), rig.peer(host, 7000)
    peer = rig.peer(THERE, 6000) if behind_nat else call.peer
    ear = call.listen()
    peer.talk(tone_packets(2), call.port)
    stranger.talk(tone_packets(1.5, frequency=900, **options), call.port, after=0.5)
    stranger.send(Rtp(96, 1, 1, b"\1\0\0\1"), call.port, after=1)
    rig.run(2)
    assert ear.tone(440)[3:].all() and not stranger.arrived and not call.digits


def test_no_stranger_takes_a_stream_that_has_paused(rig):
    call, stranger = rig.call(), rig.peer(ELSEWHERE, 7000)
    rig.peer("203.0.113.1", 6000).talk(tone_packets(0.2), call.port)
    stranger.talk(tone_packets(1, ssrc=9), call.port, after=3)
    rig.run(4)
    assert not stranger.arrived


def test_the_signalled_address_displaces_whoever_came_first(rig):
    call, stranger = rig.call(), rig.peer(ELSEWHERE, 7000)
    ear = call.listen()
    stranger.talk(tone_packets(2, frequency=900, ssrc=9), call.port)
    call.talk(tone_packets(1.5), after=0.503)
    rig.run(2)
    assert ear.tone(440)[27:].all() and stranger.arrived[-1][0] < 0.53


def test_a_peer_whose_nat_mapping_changes_is_followed(rig):
    call, old, new = rig.call(), rig.peer(ELSEWHERE, 6000), rig.peer("203.0.113.1", 7000)
    sent = tone_packets(3)
    old.talk(sent[:50], call.port)
    new.talk(sent[50:], call.port, after=1.003)
    rig.run(3)
    assert new.arrived[0][0] < 1.7 and old.arrived[-1][0] < 1.7


def test_a_new_address_in_the_plan_wins_over_the_old_ones_stragglers(rig):
    call, moved = rig.call(), rig.peer(ELSEWHERE, 7000)
    call.talk(tone_packets(1.5))
    rig.run(1)
    call.agree(remote=moved.address)
    rig.run(1)
    assert len(moved.rtp) == len(call.peer.rtp) == 50


def test_a_stream_that_expects_no_audio_believes_no_other_host(rig):
    call, stranger = rig.call(receive=False), rig.peer(ELSEWHERE, 7000)
    stranger.talk(tone_packets(1), call.port)
    rig.run(1)
    assert not stranger.arrived


@pytest.mark.parametrize("remote", [("0.0.0.0", 4000), (THERE, 0)])
def test_nothing_is_sent_to_a_null_address(rig, remote):
    rig.network.log = []
    call = rig.call(remote=remote)
    rig.run(5)
    call.stream.close()
    assert rig.network.log == []
