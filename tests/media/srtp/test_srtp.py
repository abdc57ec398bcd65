import hmac
import struct

import pytest
from cryptography.hazmat.primitives.ciphers import Cipher, algorithms, modes

from harness.media_rig import ELSEWHERE, Rtp, decoded, tone_packets
from harness.tones import tone_share
from twisted_sipua.media.audio.sources import Tone
from twisted_sipua.media.frames import MediaError
from twisted_sipua.media.srtp.protection import SUITES, SrtpKeys

# RFC 3711 appendix B.3: a master key and salt, and the session keys that follow from them.
MASTER = bytes.fromhex("E1F97A0D3E018BE0D64FA32C06DE4139 0EC675AD498AFEEBB6960B3AABE6")
CIPHER_KEY = bytes.fromhex("C61E7A93744F39EE10734AFE3FF7A087")
CIPHER_SALT = 0x30CBBC08863D8C85D49DB34A9AE1
AUTH_KEY = bytes.fromhex("CEBE321F6FF7716B6FD4AB49AF256A156D38BAA4")
OTHER = bytes(range(30))
SUITE = "AES_CM_128_HMAC_SHA1_80"


def crypt(packet):
    """Section 4.1.1. A sequence number past 16 bits holds the rollover count."""
    counter = (CIPHER_SALT << 16 ^ packet.ssrc << 64 ^ packet.sequence << 16).to_bytes(16)
    cipher = Cipher(algorithms.AES(CIPHER_KEY), modes.CTR(counter)).encryptor()
    return packet._replace(payload=cipher.update(packet.payload))


def protect(packet, tag_size=10):
    data = bytes(crypt(packet))
    return data + hmac.digest(AUTH_KEY, data + struct.pack("!I", packet.sequence >> 16), "sha1")[:tag_size]


@pytest.fixture
def call(rig):
    return rig.call(srtp=SrtpKeys(SUITE, OTHER, MASTER))


@pytest.mark.parametrize(("suite", "tag_size"), [(SUITE, 10), ("AES_CM_128_HMAC_SHA1_32", 4)])
def test_what_we_send_opens_with_the_rfcs_session_keys(rig, suite, tag_size):
    call = rig.call(srtp=SrtpKeys(suite, MASTER, OTHER))
    call.stream.play(Tone(440))
    rig.run(1)
    plain = [crypt(Rtp.read(data[:-tag_size])) for _, data in call.peer.arrived]
    assert [protect(packet, tag_size) for packet in plain] == [data for _, data in call.peer.arrived]
    assert tone_share(decoded("pcmu", plain), 440) == 1
    call.stream.close()
    # A sender report, a CNAME and a BYE; then the index with its E flag, and 80 bits of tag in both suites.
    report = call.rtcp_peer.arrived[-1][1]
    assert len(report) == 28 + 36 + 8 + 4 + 10 and report[-14] & 0x80


def test_what_the_rfcs_session_keys_protect_is_heard_across_a_rollover(rig, call):
    ear = call.listen()
    call.talk([protect(packet) for packet in tone_packets(1, sequence=65510)])
    rig.run(1)
    assert ear.tone(440).all()


@pytest.mark.parametrize("suite", SUITES)
@pytest.mark.parametrize("mux", [False, True])
def test_every_suite_carries_audio_digits_and_reports_through_a_new_key(rig, suite, mux):
    ours, theirs = rig.pair(rtcp_mux=mux)
    ear = theirs.listen()
    ours.stream.play(Tone(440))
    for fill in (1, 3):
        first, second = bytes([fill]) * SUITES[suite], bytes([2]) * SUITES[suite]
        ours.agree(srtp=SrtpKeys(suite, first, second))
        theirs.agree(srtp=SrtpKeys(suite, second, first))
        ours.stream.send_dtmf(str(fill))
        rig.run(7)
    assert ear.tone(440).mean() > 0.95 and theirs.digits == "13"
    assert ours.stream.stats().rtt_ms is not None


@pytest.mark.parametrize(
    "spoil", [bytes, lambda packet: protect(packet)[:-1], lambda p: bytes(p) + bytes(2000)]
)
def test_plain_and_damaged_packets_are_never_heard(rig, call, spoil):
    ear = call.listen()
    call.talk([spoil(packet) for packet in tone_packets(1)])
    rig.run(1)
    assert not ear.samples.any() and call.stream.stats().packets_received == 0


def test_a_replay_from_elsewhere_is_not_heard_and_latches_nothing(rig, call):
    sent, stranger = [protect(packet) for packet in tone_packets(1)], rig.peer(ELSEWHERE, 7000)
    call.agree()
    call.talk(sent)
    stranger.talk(sent, call.port, after=2)
    rig.run(3.2)
    assert call.stream.stats().packets_received == 50 and not stranger.arrived


@pytest.mark.parametrize("renegotiated", [True, False])
def test_a_restart_under_the_old_key_is_followed_only_after_a_new_agreement(rig, call, renegotiated):
    ear = call.listen()
    call.talk(
        [protect(p) for p in tone_packets(1, sequence=9000) + tone_packets(1, frequency=900, sequence=5)]
    )
    rig.run(1)
    if renegotiated:
        call.agree()
    rig.run(1)
    assert ear.tone(900).sum() >= 42 if renegotiated else not ear.tone(900).any()


def test_a_key_of_the_wrong_size_is_refused_and_the_old_one_stays(rig, call):
    with pytest.raises(MediaError) as raised:
        call.agree(srtp=SrtpKeys(SUITE, OTHER, MASTER[:16]))
    assert raised.value.reason == "bad_srtp_key"
    call.talk([protect(packet) for packet in tone_packets(0.2)])
    rig.run(0.4)
    assert call.stream.stats().packets_received == 10
    assert repr(MASTER) not in repr(call.plan)
