import base64

import pytest

from tests.phone.rig import PHONE, SERVER, Leg, audio_of, sdp
from twisted_sipua.wire.sdp import SessionDescription

ALL_CODECS = {"codecs": ["opus", "g722", "pcmu", "pcma"]}
KEY = base64.b64encode(bytes(range(30))).decode()
CRYPTO = f"a=crypto:1 AES_CM_128_HMAC_SHA1_80 inline:{KEY}"


def sent(rig, seconds=0.2):
    """The destinations and payload types of the RTP that flows now."""
    rig.media.log = []
    rig.advance(seconds)
    return {(to, data[1] & 127) for _, data, _, to in rig.media.log if not 200 <= data[1] <= 204}


def test_payload_types_come_from_the_offer_and_keep_their_meaning(rig, server):
    alice = rig.registered(media=ALL_CODECS)
    maps = ["a=rtpmap:101 OPUS/48000/2", "a=rtpmap:97 telephone-event/8000", "a=rtpmap:110 iLBC/8000"]
    call, leg = rig.incoming(alice, body=sdp("110 97 0", *maps).replace(b" 110 ", b" 110 101 "))
    assert audio_of(leg.answer).formats == ["101", "97"]
    call.send_dtmf("5")
    assert sent(rig, 0.5) == {((SERVER, 4000), 97), ((SERVER, 4000), 101)}
    offered = audio_of(leg.ask("INVITE")).rtp_maps()
    assert (offered["101"], offered["97"]) == (("opus", 48000), ("telephone-event", 8000))
    assert "110" not in offered and len(offered) == 6


def test_other_streams_are_declined_in_place(rig, alice):
    offer = sdp("0", "m=image 4004 udptl t38").replace(b"m=audio", b"m=video 4002 RTP/AVP 96 97\r\nm=audio")
    _, leg = rig.incoming(alice, body=offer)
    for message in (leg.answer, leg.ask("INVITE")):
        media = SessionDescription.parse(message.body).media
        assert [(m.kind, m.port > 0) for m in media] == [("video", False), ("audio", True), ("image", False)]


@pytest.mark.parametrize("line", ["m=application 0", "m=video x RTP/AVP", "m=audio 99999 RTP/AVP 0", "m="])
def test_an_unreadable_stream_is_declined_and_the_audio_goes_on(rig, alice, line):
    call, leg = rig.incoming(alice, body=sdp("0", line, "c=IN IP4 0.0.0.0", "a=inactive"))
    lines = [line.split() for line in leg.answer.body.splitlines() if line.startswith(b"m=")]
    assert [(words[1] == b"0", len(words) > 3) for words in lines] == [(False, True), (True, True)]
    assert (call.info().codec, call.info().remote_held) == ("pcmu", False)


def test_sdp_inside_a_multipart_body(rig, alice):
    body = (
        b"--b\r\nContent-Type: application/isup\r\n\r\n\0\1\r\n--b\r\nContent-Type: application/sdp\r\n\r\n"
    )
    call, _ = rig.incoming(
        alice, {"Content-Type": "multipart/mixed;boundary=b"}, body + sdp("8") + b"\r\n--b--"
    )
    assert call.info().codec == "pcma"


@pytest.mark.parametrize(
    ("offer", "host"),
    [
        (sdp("0", host="media.example.com"), "203.0.113.4"),
        (sdp("0", host="unknown.example.com"), SERVER),
        (b"v=0\nm=audio  4000  rtp/avp  0 x\n\n", SERVER),
        (sdp("0", "c=IN IP4 203.0.113.8", "a=ptime:20.0", "a=rtcp:none", "a=rtpmap:0 pcmu"), "203.0.113.8"),
        (sdp("0", "a=ptime:0", "a=maxptime:3", "a=rtcp:99999"), SERVER),
    ],
)
def test_sloppy_sdp(rig, alice, offer, host):
    rig.network.names["media.example.com"] = ["203.0.113.4"]
    rig.incoming(alice, body=offer)
    assert sent(rig) == {((host, 4000), 0)}


def test_the_peers_packet_time_and_rtcp_wishes(rig, alice):
    call, leg = rig.incoming(alice, body=sdp("0", "a=ptime:40", "a=rtcp:7000"))
    assert audio_of(leg.answer).first("rtcp-mux") is None
    rig.media.log = []
    rig.advance(10)
    assert call.stats().packets_sent in (249, 250)
    assert {to[1] for _, _, _, to in rig.media.log} == {4000, 7000}
    assert audio_of(leg.ask("INVITE", body=sdp("0", "a=rtcp-mux"))).first("rtcp-mux") == ""


@pytest.mark.parametrize(
    ("setting", "protocol", "crypto", "outcome"),
    [
        ("off", "RTP/AVP", CRYPTO, False),
        ("off", "RTP/SAVP", CRYPTO, 488),
        ("optional", "RTP/AVP", "", False),
        ("optional", "RTP/AVP", CRYPTO, True),
        ("optional", "RTP/SAVP", CRYPTO + "|2^31 WSH=64", True),
        ("optional", "RTP/SAVP", "", 488),
        ("required", "RTP/AVP", CRYPTO, True),
        ("required", "RTP/AVP", "", 488),
        ("required", "RTP/SAVP", CRYPTO + " UNENCRYPTED_SRTP", 488),
        ("required", "RTP/SAVP", CRYPTO + "|2^20|1:4", True),
        ("required", "RTP/SAVP", CRYPTO[:-4], 488),
    ],
)
def test_answering_by_the_srtp_setting(rig, server, setting, protocol, crypto, outcome):
    alice = rig.registered(srtp=setting, auto_answer=True)
    response = Leg.towards(server, alice).ask("INVITE", body=sdp("0", crypto, protocol=protocol))
    if outcome == 488:
        assert response.status == 488
    else:
        assert alice.next_call().info().encrypted is outcome is bool(audio_of(response).all("crypto"))
        assert audio_of(response).protocol == protocol and KEY.encode() not in response.body


def test_required_srtp_never_falls_back(rig, server, logged):
    alice = rig.registered(srtp="required")
    rig.media.log = []
    call = alice.account.dial("bob")
    invite = server.expect("INVITE")
    assert audio_of(invite).protocol == "RTP/SAVP"
    server.reply(invite, 183, body=sdp())
    rig.advance(1)
    server.reply(invite, 200, body=sdp())
    assert rig.run(call.ended()).end.status == 488 and not rig.media.log
    call, leg = rig.incoming(alice, body=sdp("0", CRYPTO, protocol="RTP/SAVP"))
    assert leg.ask("INVITE", body=sdp()).status == 488 and call.info().encrypted
    assert sum("without TLS" in entry.get("log_format", "") for entry in logged) == 1


def test_the_encrypted_one_of_two_streams_is_chosen(rig):
    alice = rig.registered(srtp="optional")
    call, leg = rig.incoming(alice, body=sdp("0", "m=audio 4002 RTP/SAVP 0", CRYPTO))
    assert [m.port > 0 for m in SessionDescription.parse(leg.answer.body).media] == [False, True]
    assert call.info().encrypted


def test_a_fixed_public_address(rig):
    _, leg = rig.incoming(rig.registered(media={"public_address": "203.0.113.77"}))
    assert audio_of(leg.answer).address == "203.0.113.77"


def test_a_silent_stun_server_costs_no_call(rig):
    _, leg = rig.incoming(rig.registered(media={"stun_server": "203.0.113.3"}))
    assert audio_of(leg.answer).address == PHONE


def test_an_address_family_that_we_lack(rig, server, alice):
    assert Leg.towards(server, alice).ask("INVITE", body=sdp(host="2001:db8::1")).status == 488


def way_of(invite):
    return audio_of(invite).protocol, bool(audio_of(invite).all("crypto"))


WAYS = [("RTP/AVP", True), ("RTP/SAVP", True), ("RTP/AVP", False)]


@pytest.mark.parametrize("refusal", [406, 415, 488, 606])
@pytest.mark.parametrize("taken", WAYS)
def test_optional_srtp_finds_the_way_that_the_peer_takes_and_keeps_to_it(rig, server, refusal, taken):
    call = rig.registered(srtp="optional").account.dial("bob")
    for way in WAYS[: WAYS.index(taken) + 1]:
        invite = server.expect("INVITE")
        assert way_of(invite) == way
        if way != taken:
            server.reply(invite, refusal)
    server.reply(invite, 200, body=sdp("0", CRYPTO * taken[1], protocol=taken[0]))
    assert rig.run(call.answered()).encrypted is taken[1]
    call.hold().addErrback(lambda _: None)
    assert way_of(server.expect("INVITE")) == taken


@pytest.mark.parametrize(("setting", "offers"), [("off", 1), ("required", 1), ("optional", 3)])
def test_an_offer_that_is_refused_in_every_way_ends_the_call(rig, server, setting, offers):
    call = rig.registered(srtp=setting).account.dial("bob")
    for _ in range(offers):
        server.reply(server.expect("INVITE"), 488)
    assert rig.run(call.ended(), limit=1).end.status == 488


@pytest.mark.parametrize(("protocol", "crypto"), [("RTP/AVP", ""), ("RTP/SAVP", CRYPTO)])
def test_later_offers_follow_the_answer_to_an_optional_key(rig, server, protocol, crypto):
    call, _ = rig.outgoing(rig.registered(srtp="optional"), body=sdp("0", crypto, protocol=protocol))
    call.hold().addErrback(lambda _: None)
    assert way_of(server.expect("INVITE")) == (protocol, bool(crypto))


def test_an_encrypted_call_never_becomes_plain(rig, server):
    alice = rig.registered(srtp="optional")
    call, leg = rig.incoming(alice, body=sdp("0", CRYPTO))
    assert [leg.ask(method, body=sdp()).status for method in ("INVITE", "UPDATE")] == [488, 488]
    assert call.info().encrypted
    call.hold().addErrback(lambda _: None)
    server.reply(server.expect("INVITE"), 200, body=sdp("0", "a=recvonly"))
    assert rig.run(call.ended()).end.status == 488
    call, leg = rig.incoming(alice, body=sdp("0", CRYPTO))
    leg.final(leg.send("INVITE"))
    leg.ack(sdp())
    assert rig.run(call.ended()).end.status == 488


def test_encrypted_early_media_does_not_bind_whoever_answers(rig, server):
    call = rig.registered(srtp="optional").account.dial("bob")
    invite = server.expect("INVITE")
    server.reply(invite, 183, body=sdp("0", CRYPTO), to_tag="announcer")
    server.reply(invite, 200, body=sdp())
    assert rig.run(call.answered()).encrypted is False


NO_STREAMS = sdp().partition(b"m=")[0]


def test_a_call_controller_adds_the_audio_later(rig, alice):
    call, leg = rig.incoming(alice, body=NO_STREAMS)
    other, _ = rig.incoming(alice, body=sdp(port=4002))
    call.play("tone:440")
    alice.phone.merge([call, other])
    assert (call.info().state, call.info().codec, b"m=" in leg.answer.body) == ("active", None, False)
    assert leg.ask("UPDATE", body=NO_STREAMS).body == leg.answer.body
    assert sent(rig) == {((SERVER, 4002), 0)}
    assert leg.ask("INVITE", body=sdp("8")).status == 200
    assert sent(rig) == {((SERVER, 4002), 0), ((SERVER, 4000), 8)}
    assert leg.ask("INVITE", body=NO_STREAMS).status == 488


def test_a_call_controller_asks_for_our_offer_later(rig, alice):
    _, leg = rig.incoming(alice, body=NO_STREAMS)
    assert audio_of(leg.final(leg.send("INVITE"))).formats == ["0", "8", "101"]
    leg.ack(sdp())
    assert sent(rig) == {((SERVER, 4000), 0)}


@pytest.mark.parametrize(("latch", "port"), [(True, 4444), (False, 4000)])
def test_a_peer_that_sends_from_another_port(rig, latch, port):
    _, leg = rig.incoming(rig.registered(latch=latch))
    for number in range(20):
        packet = bytes([128, 0, 0, number]) + (160 * number).to_bytes(4) + b"ssrc" + bytes(160)
        rig.media.carry(packet, (SERVER, 4444), (PHONE, audio_of(leg.answer).port))
        rig.advance(0.02)
    assert sent(rig) == {((SERVER, port), 0)}


def test_keys_keep_the_numbers_that_asterisks_direct_media_gives_the_far_phone(rig, server):
    def opus(*events):
        maps = [f"a=rtpmap:{number} telephone-event/{rate}" for number, rate in events]
        return sdp(
            " ".join(["107", *(str(number) for number, _ in events)]), "a=rtpmap:107 opus/48000/2", *maps
        )

    call, leg = rig.outgoing(rig.registered(media=ALL_CODECS), body=opus((100, 48000), (101, 8000)))
    offered = audio_of(next(message for message in server.inbox if message.body)).rtp_maps()
    assert [offered[number] for number in ("107", "100", "101")] == [
        ("opus", 48000),
        ("telephone-event", 48000),
        ("telephone-event", 8000),
    ]
    call.send_dtmf("5")
    assert {kind for _, kind in sent(rig, 0.5)} == {107, 100}
    for _ in range(2):
        assert audio_of(leg.ask("INVITE", body=opus((101, 8000), (102, 48000)))).formats == ["107", "101"]
    call.send_dtmf("5")
    assert {kind for _, kind in sent(rig, 0.5)} == {107, 101}
