"""SRTP through changes of key, source and address. The peer is libsrtp, or RFC 3711's own session keys."""

import base64
import struct

import pytest
from pylibsrtp import Policy, Session

from harness.media_rig import ELSEWHERE, SSRC, THERE, Rtp, tone_packets
from tests.media.srtp.test_srtp import MASTER, OTHER, SUITE, protect
from twisted_sipua.media.srtp import inbound
from twisted_sipua.media.srtp.protection import SUITES, SrtpKeys
from twisted_sipua.phone.calls.media.sdes import Crypto, srtp_keys, usable_cryptos
from twisted_sipua.wire.sdp import MediaSection

NEW = bytes(range(50, 80))
GCM = "AEAD_AES_128_GCM"
PROFILES = {
    SUITE: Policy.SRTP_PROFILE_AES128_CM_SHA1_80,
    "AES_CM_128_HMAC_SHA1_32": Policy.SRTP_PROFILE_AES128_CM_SHA1_32,
    GCM: Policy.SRTP_PROFILE_AEAD_AES_128_GCM,
}
REPORT = struct.pack("!BBHI", 0x80, 201, 1, SSRC)


def sender(key, suite=SUITE):
    return Session(Policy(key, Policy.SSRC_ANY_OUTBOUND, srtp_profile=PROFILES[suite]))


def speech(key, index, seconds=0.5, frequency=440, timestamp=None, ssrc=SSRC):
    """Packets from the index `index` on, whose bits past 16 are the rollover count."""
    session = sender(key)
    for earlier in range(1, index, 20000):
        session.protect(bytes(Rtp(0, earlier, 0, b"", ssrc)))
    timestamp = 160 * index if timestamp is None else timestamp
    plain = tone_packets(seconds, frequency=frequency, sequence=index, timestamp=timestamp, ssrc=ssrc)
    return [session.protect(bytes(packet)) for packet in plain]


def taken(rig, call, packets, peer=None):
    before = call.stream.stats().packets_received
    (peer or call.peer).talk(packets, call.port)
    rig.run(len(packets) / 50 + 0.12)
    return call.stream.stats().packets_received - before


def wind(rig, call, last):
    """A call that has gone on to the index `last`. Returns the few packets that stand for it."""
    indexes = [*range(1000, last - 30, 30000), *range(last - 24, last + 1)]
    sent = [protect(Rtp(0, index, 160 * index, b"\xff" * 160)) for index in indexes]
    taken(rig, call, sent)
    return sent


@pytest.fixture
def call(rig):
    call = rig.call(srtp=SrtpKeys(SUITE, OTHER, MASTER))
    call.ear = call.listen()
    return call


@pytest.mark.parametrize("wraps", [1, 2, 70])
@pytest.mark.parametrize("keeps_count", [False, True])
@pytest.mark.parametrize("ssrc", [SSRC, 9])
@pytest.mark.parametrize("change", ["none", "agreement", "key", "address", "key and address"])
def test_audio_goes_on_with_the_rollover_count_kept_or_not(rig, call, wraps, keeps_count, ssrc, change):
    last, key = wraps * 2**16 + 5000, NEW if "key" in change else MASTER
    before = wind(rig, call, last)
    peer = rig.peer(ELSEWHERE, 7000) if "address" in change else call.peer
    if change != "none":
        call.agree(srtp=SrtpKeys(SUITE, OTHER, key), remote=peer.address)
    after = speech(key, last + 1 if keeps_count else 5001, timestamp=160 * (last + 1), ssrc=ssrc)
    assert taken(rig, call, after, peer) == 25 and call.ear.tone(440).sum() >= 23
    call.agree()
    assert taken(rig, call, before[:40] + before[-25:] + after, peer) == 0
    more = speech(key, last + 26 if keeps_count else 5026, timestamp=160 * (last + 26), ssrc=ssrc)
    assert taken(rig, call, more, peer) == 25


@pytest.mark.parametrize("index", [65530, 2**16 + 3, 9 * 2**16 + 40000])
def test_a_sender_that_began_before_we_listened(rig, call, index):
    assert taken(rig, call, speech(MASTER, index)) == 25


def test_a_sender_that_numbered_on_through_a_long_hold(rig, call):
    taken(rig, call, speech(MASTER, 1000))
    call.agree(receive=False)
    call.agree(receive=True)
    taken(rig, call, speech(MASTER, 2**16 + 50000, frequency=900))
    assert call.ear.tone(900).sum() >= 21 and call.stream.stats().packets_lost == 0


def test_a_replay_of_the_lap_before_does_not_pass_for_the_next_packet(rig, call):
    first_lap = speech(MASTER, 5000, 1, frequency=900)
    taken(rig, call, first_lap)
    for index in (35000, 65000, *range(2**16 + 4995, 2**16 + 5000)):
        taken(rig, call, [protect(Rtp(0, index, 160 * index, b"\xff" * 160))])
    second_lap = speech(MASTER, 5000, 1, timestamp=160 * (2**16 + 5000))
    assert taken(rig, call, second_lap[:25]) == 25
    assert taken(rig, call, first_lap[25:]) == 0
    assert taken(rig, call, second_lap[25:]) == 25


def test_a_sender_that_starts_over_with_the_same_numbers_is_no_replay(rig, call):
    first = speech(MASTER, 0, 4)
    taken(rig, call, first)
    call.agree()
    assert taken(rig, call, first) == 0
    rig.run(1)
    taken(rig, call, speech(MASTER, 0, 2, frequency=900))
    assert call.ear.tone(900).sum() >= 95


def test_a_key_that_returns_still_refuses_its_replays(rig, call):
    sent = speech(MASTER, 1000)
    taken(rig, call, sent)
    for keys in (SrtpKeys(SUITE, OTHER, NEW), None, SrtpKeys(SUITE, OTHER, MASTER)):
        call.agree(srtp=keys)
    assert taken(rig, call, sent) == 0


def test_the_old_key_is_good_for_a_moment(rig, call):
    old, new = speech(MASTER, 1000, 2), speech(NEW, 1000, 2)
    taken(rig, call, old[:25])
    call.agree(srtp=SrtpKeys(SUITE, OTHER, NEW))
    assert taken(rig, call, [*old[25:35], new[36], old[35], *new[37:50]]) == 25
    rig.run(5)
    assert taken(rig, call, old[50:]) == 0


def test_a_replaced_endpoint_does_not_draw_the_stream_back(rig, call):
    call.talk(speech(MASTER, 1000, 4))
    rig.run(0.5)
    moved = rig.peer(ELSEWHERE, 7000)
    call.agree(srtp=SrtpKeys(SUITE, OTHER, NEW), remote=moved.address)
    rig.run(3)
    assert len(moved.arrived) == 150


def test_the_new_key_may_come_before_its_answer(rig, call):
    wind(rig, call, 2**16 + 100)
    sent = speech(NEW, 2**16 + 101, 4)
    assert taken(rig, call, sent[:150]) == 0
    call.agree(srtp=SrtpKeys(SUITE, OTHER, NEW))
    assert taken(rig, call, sent[150:]) == 50


def test_junk_costs_few_searches_and_does_not_use_up_the_peers(rig, call, monkeypatch):
    searches, wind_forward = [], inbound.wind_forward
    monkeypatch.setattr(inbound, "wind_forward", lambda *args: searches.append(1) or wind_forward(*args))
    wind(rig, call, 2**16 + 100)
    rig.peer(ELSEWHERE, 5).talk(speech(NEW, 1, 10), call.port)
    rig.run(5)
    assert taken(rig, call, speech(MASTER, 101, timestamp=160 * 70000)) == 25
    rig.run(5)
    assert len(searches) < 20


def opened(peer, key=OTHER):
    """As by an endpoint that knows nothing but the key."""
    session = Session(Policy(key, Policy.SSRC_ANY_INBOUND))
    return [Rtp.read(session.unprotect(data)) for _, data in peer.arrived]


@pytest.mark.parametrize("change", ["host", "port", "their key", "our key", "hold", "plain spell"])
def test_what_we_send_after_a_wrap_opens_from_scratch(rig, call, change):
    call.stream._sender._sequence = 65500
    rig.run(1)
    old = opened(call.peer)
    call.peer.arrived.clear()
    peer = (
        rig.peer(*{"host": (ELSEWHERE, 7), "port": (THERE, 7)}[change])
        if change in ("host", "port")
        else call.peer
    )
    keys = SrtpKeys(SUITE, NEW if change == "our key" else OTHER, NEW if change == "their key" else MASTER)
    if change == "hold":
        call.agree(send=False)
    if change == "plain spell":
        call.agree(srtp=None)
    call.agree(srtp=keys, remote=peer.address, send=True)
    rig.run(1)
    new = opened(peer, keys.local)
    assert len(new) == 50 and new[0].marker and new[0].ssrc != old[0].ssrc and new[0].sequence <= 0x8000


def test_a_refresh_or_an_early_hold_keeps_our_source(rig, call):
    for changes in ({}, {"remote": ("0.0.0.0", 9)}, {"remote": call.peer.address}, {}):
        rig.run(0.1)
        call.agree(**changes)
    assert len({packet.ssrc for packet in opened(call.peer)}) == 1


def test_a_new_source_reports_only_its_own_packets(rig, call):
    rig.run(1)
    call.agree(srtp=SrtpKeys(SUITE, OTHER, NEW))
    rig.run(0.1)
    call.stream.close()
    report = Session(Policy(OTHER, Policy.SSRC_ANY_INBOUND)).unprotect_rtcp(call.rtcp_peer.arrived[-1][1])
    assert struct.unpack_from("!II", report, 20) == (5, 800) and call.stream.stats().packets_sent == 55


def inline(key, suffix=""):
    return f"inline:{base64.b64encode(key).decode()}{suffix}"


def read(*lines):
    return usable_cryptos(
        MediaSection("audio", 9, "RTP/SAVP", ["0"], None, [("crypto", each) for each in lines])
    )


@pytest.mark.parametrize("size", [1, 4, 128])
@pytest.mark.parametrize(
    ("suite", "tag", "rtcp_tag"), [(SUITE, 10, 10), ("AES_CM_128_HMAC_SHA1_32", 4, 10), (GCM, 0, 0)]
)
def test_each_packet_names_its_key(rig, suite, tag, rtcp_tag, size):
    def named(data, mki, after):
        return data[: len(data) - after] + mki.to_bytes(size) + data[len(data) - after :]

    ours, first, second = (key[: SUITES[suite]] for key in (OTHER, MASTER, NEW))
    (theirs,) = read(f"1 {suite} {inline(first, f'|2^20|1:{size}')};{inline(second, f'|200:{size}')}")
    rig.engine.rtp_timeout = 3
    call = rig.call(srtp=srtp_keys(Crypto("1", suite, ours), theirs))
    sessions = {1: sender(first, suite), 200: sender(second, suite), 3: sender(first, suite)}
    plain = tone_packets(1.5, sequence=65530)
    sent = {mki: [named(each.protect(bytes(p)), mki, tag) for p in plain] for mki, each in sessions.items()}
    assert taken(rig, call, sent[1][:25] + sent[200][25:50] + sent[3][50:]) == 50
    reports = [named(sessions[200].protect_rtcp(REPORT), 200, rtcp_tag) for _ in range(5)]
    call.rtcp_peer.talk(reports, call.port + 1, every=2)
    rig.run(9)
    assert not call.stops


@pytest.mark.parametrize(
    "suffix", ["", "|2^31", "|1048576", "|", "|1:1", "|2^48|1066:4", " wsh=64", " KDR=0 -X=1", ";"]
)
def test_crypto_lines_that_peers_send(suffix):
    longer = f"1 AES_256_CM_HMAC_SHA1_80 {inline(bytes(46))}"
    (crypto,) = read(longer, f"2 {SUITE.lower()}  INLINE{inline(MASTER, suffix)[6:]}")
    assert (crypto.tag, crypto.suite, crypto.key) == ("2", SUITE, MASTER)


@pytest.mark.parametrize(
    "suffix",
    ["|1:0", "|1:129", "|256:1", "|x:1", " KDR=4", " UNENCRYPTED_SRTCP", f";{inline(NEW)}"]
    + [f"|1:1;{inline(NEW, mki)}" for mki in ("", "|1:1", "|2:2")],
)
def test_crypto_lines_that_cannot_be_followed(suffix):
    assert not read(f"1 {SUITE} {inline(MASTER, suffix)}")
