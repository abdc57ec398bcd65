"""SDP and multipart bodies."""

import pytest

from tests.wire.samples import SDP
from twisted_sipua.wire.grammar import ParseError
from twisted_sipua.wire.message import Message
from twisted_sipua.wire.multipart import MAX_DEPTH, MAX_PARTS, split_parts
from twisted_sipua.wire.sdp import MAX_STREAMS, SessionDescription, find_sdp


def mixed(body, boundary="b"):
    return Message([("Content-Type", f'Multipart/Mixed; boundary="{boundary}"')], body)


@pytest.mark.parametrize("end", ["\r\n", "\n", " \r\n\r\n"])
def test_streams_inherit_from_the_session(end):
    lines = [
        *("o=- 1 1 IN IP4 h", "v=0", "a=sendonly", "c=IN IP4 192.0.2.1/127"),
        *("m=audio 4000/2  RTP/AVP 96 0", "a=rtpmap:96 OPUS/48000/2", "a=rtpmap:0", "a=fmtp:96 x=1; y=2"),
        *("m=video 0 RTP/AVP 31", "c=IN IP6 [::1]", "a=inactive"),
    ]
    audio, video = SessionDescription.parse(end.join(lines).encode()).media
    assert (audio.address, audio.port, audio.direction) == ("192.0.2.1", 4000, "sendonly")
    assert (audio.formats, audio.rtp_maps()) == (["96", "0"], {"96": ("opus", 48000)})
    assert audio.by_format("fmtp") == {"96": "x=1; y=2"}
    assert (video.address, video.port, video.direction) == ("::1", 0, "inactive")


def test_sdp_is_written_in_the_order_of_rfc_8866():
    assert SessionDescription.parse(SDP).encode() == SDP + b"a=sendrecv\r\n"


@pytest.mark.parametrize("body", [b"hello", b"m=audio", b"m=audio x RTP/AVP 0", b"m=audio 65536 RTP/AVP 0"])
def test_bad_sdp(body):
    with pytest.raises(ParseError):
        SessionDescription.parse(body)


def test_where_sdp_is_found():
    parts = b"--b\r\nContent-Type: application/isup\r\n\r\n\0\1\r\n--b\r\nc: application/sdp\r\n\r\n" + SDP
    for message in (Message([("c", "Application/SDP; x=1")], SDP), Message([], SDP), mixed(parts)):
        assert find_sdp(message).media[0].port == 4000
    for message in (Message([("c", "application/sdp")], b"\r\n"), Message([("c", "text/plain")], SDP)):
        assert find_sdp(message) is None


def test_parts_keep_their_exact_bytes():
    first = b"A: 1\r\n\r\n--b.x is text\r\n--b--x too\r\n"
    body = b"preamble\r\n--b \r\n" + first + b"\r\n--b\r\n--b\n\nbare\n--b--\r\nepilogue"
    parts = split_parts(mixed(body))
    assert [part.raw for part in parts] == [first, b"", b"\nbare"]
    assert [part.body for part in parts] == [first[8:], b"", b"bare"]
    with pytest.raises(ParseError, match="boundary"):
        split_parts(mixed(body, ""))


def nested(depth):
    inner = b"".join(b"c: multipart/mixed;boundary=%d\n\n--%d\n" % (n, n) for n in range(depth - 1))
    return mixed(b"--b\n" + inner + b"c: application/sdp\n\n" + SDP)


@pytest.mark.parametrize(
    ("build", "limit", "status"),
    [
        (nested, MAX_DEPTH, 413),
        (lambda n: mixed((b"--b\nc: application/sdp\n\n" + SDP) * n), MAX_PARTS, 413),
        (lambda n: Message([], SDP + b"m=video 0 RTP/AVP 31\r\n" * (n - 1)), MAX_STREAMS, 488),
    ],
)
def test_limits_are_exact(build, limit, status):
    assert find_sdp(build(limit)).media[0].port == 4000
    with pytest.raises(ParseError) as refused:
        find_sdp(build(limit + 1))
    assert refused.value.status == status
