import errno
import gc
import os
import tracemalloc
import weakref
from types import SimpleNamespace

import numpy as np
import pytest

from harness.media_rig import EVENTS, HERE, Call, Ear, Rtp, decoded, tone_packets
from harness.tones import tone_share
from twisted_sipua.media.audio.sources import Tone
from twisted_sipua.media.engine import MediaEngine
from twisted_sipua.media.frames import MediaError
from twisted_sipua.media.plan import StreamPlan


def test_one_timer_serves_all_calls_and_none_runs_without_them(rig):
    calls = [Call(rig) for _ in range(3)]
    assert not rig.clock.getDelayedCalls()
    for call in calls:
        call.agree()
    rig.run(0.1)
    assert len(rig.clock.getDelayedCalls()) == 1
    for call in calls:
        call.stream.close()
    assert not rig.clock.getDelayedCalls()


@pytest.mark.parametrize(("stall", "made_up"), [(0.1, True), (3, False)])
def test_timestamps_and_recordings_follow_real_time_through_a_stall(rig, stall, made_up):
    call = rig.call()
    ear = call.listen()
    rig.run(1)
    rig.clock.advance(stall)
    rig.run(1)
    sent, ticks = call.peer.rtp, round(50 * (2 + stall))
    assert len(ear.frames) == ticks
    assert (sent[-1].timestamp - sent[0].timestamp) % 2**32 == 160 * (ticks - 1)
    assert len(sent) == (ticks if made_up else 101)
    assert rig.engine.late_ticks >= 50 * stall - 1


def test_hold_sends_nothing_and_resuming_starts_a_talkspurt(rig):
    call = rig.call()
    for send in (True, False, True):
        call.agree(send=send)
        rig.run(1)
    before, after = call.peer.rtp[49:51]
    assert after.marker and after.sequence == before.sequence + 1
    assert (after.timestamp - before.timestamp) % 2**32 == 160 * 51


def test_sinks_get_their_side_and_mute_sends_silence(rig):
    call = rig.call()
    remote, local, both = (call.listen(side) for side in ("remote", "local", "both"))
    call.stream.play(Tone(900))
    call.talk(tone_packets(2))
    rig.run(1)
    assert remote.tone(440).all() and local.tone(900).all()
    assert np.array_equal(both.samples, remote.samples + local.samples)
    call.stream.muted = True
    rig.run(1)
    assert tone_share(decoded("pcmu", call.peer.rtp[:50]), 900) == 1
    assert not decoded("pcmu", call.peer.rtp[50:]).any() and not local.frames[-1].any()
    call.stream.close()
    assert remote.closed and local.closed and both.closed


@pytest.mark.parametrize("read", [lambda rate: None, lambda rate: 1 / 0, lambda rate: np.zeros(7, np.int16)])
def test_a_source_that_ends_or_fails_gives_way_to_silence(rig, failures, read):
    call, closed = rig.call(), []
    call.stream.play(SimpleNamespace(read=read, close=lambda: closed.append(True)))
    rig.run(0.2)
    assert (call.ends, closed, len(call.peer.rtp)) == (1, [True], 10)
    assert len(failures) <= 1
    failures.clear()


def test_a_failing_sink_or_listener_harms_nothing_else(rig, failures):
    call, broken = rig.call(), Ear()
    broken.write = call.dtmf_received = lambda *_: 1 / 0
    call.stream.add_sink(broken)
    ear = call.listen()
    call.talk([Rtp(EVENTS, 1, 1, b"\1\0\0\1")])
    rig.run(0.2)
    assert broken.closed and len(ear.frames) == len(call.peer.rtp) == 10 and len(failures) == 2
    failures.clear()


@pytest.mark.parametrize("occasion", ["dtmf_received", "source_ended", "rtp_stopped"])
def test_a_listener_may_close_everything(rig, occasion):
    rig.engine.rtp_timeout = 1
    call, other = rig.call(), rig.call()
    rig.engine.merge([call.stream, other.stream])
    setattr(call, occasion, lambda *_: rig.engine.close())
    call.stream.play(SimpleNamespace(read=lambda rate: None, close=lambda: None))
    call.talk([Rtp(EVENTS, 1, 1, b"\1\0\0\1")])
    rig.run(2)
    assert other.stream.closed and not rig.clock.getDelayedCalls()


def test_a_name_in_place_of_an_address_is_refused_and_the_old_plan_stays(rig):
    call = rig.call()
    with pytest.raises(MediaError) as raised:
        call.agree("opus", remote=("media.example.com", 4000))
    rig.run(0.1)
    assert raised.value.reason == "bad_media_address"
    assert [packet.payload_type for packet in call.peer.rtp] == [0] * 5


def test_ports_that_are_used_up_are_named_and_come_back(rig):
    engine = MediaEngine(rig.clock, range(4001, 4009), open_socket=rig.network.open_socket)
    taken = rig.network.open_socket(HERE, 4005)
    streams = [engine.open(HERE, None) for _ in range(2)]
    assert {stream.port for stream in streams} == {4002, 4006}
    with pytest.raises(MediaError, match="4001-4008") as raised:
        engine.open(HERE, None)
    assert raised.value.reason == "no_media_ports"
    streams[0].close()
    taken.close()
    assert {engine.open(HERE, None).port for _ in range(2)} == {streams[0].port, 4004}
    engine.close()


@pytest.mark.parametrize("spare", [0, 1])
def test_descriptors_that_are_used_up_refuse_one_call_and_leak_nothing(rig, spare):
    def open_socket(host, port):
        if len(rig.network.sockets) >= limit:
            raise OSError(errno.EMFILE, os.strerror(errno.EMFILE))
        return rig.network.open_socket(host, port)

    engine, limit = MediaEngine(rig.clock, range(4000, 4002), open_socket=open_socket), spare
    with pytest.raises(MediaError, match="Too many open files"):
        engine.open(HERE, None)
    assert not rig.network.sockets
    limit = 2
    engine.open(HERE, None).close()


def test_a_closed_stream_is_freed_without_the_garbage_collector(rig):
    stream = rig.engine.open(HERE, None)
    stream.configure(StreamPlan((HERE, stream.port), "pcmu", 0))
    stream.echo()
    rig.run(0.2)
    gc.disable()
    try:
        stream.close()
        stream = weakref.ref(stream)
        assert stream() is None
    finally:
        gc.enable()


def test_a_stream_holds_under_30_kib(rig):
    def talk(count):
        for _ in range(count):
            stream = rig.engine.open(HERE, None)
            stream.configure(StreamPlan((HERE, stream.port), "pcmu", 0))
            stream.echo()
        rig.run(5)

    talk(1)
    tracemalloc.start()
    try:
        talk(10)
        held, _ = tracemalloc.get_traced_memory()
    finally:
        tracemalloc.stop()
    assert held / 10 < 30 * 1024
