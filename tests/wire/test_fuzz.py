"""Whatever arrives, only ParseError escapes."""

from contextlib import suppress

from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from tests.wire.samples import SDP, framed, options
from twisted_sipua.wire.dates import parse_date
from twisted_sipua.wire.framing import KeepAlive
from twisted_sipua.wire.grammar import ParseError, to_text
from twisted_sipua.wire.headers import Address, Via
from twisted_sipua.wire.message import Message
from twisted_sipua.wire.parser import BadMessage, parse_message
from twisted_sipua.wire.sdp import SessionDescription, find_sdp
from twisted_sipua.wire.uri import Uri

seeded = settings(
    derandomize=True, database=None, deadline=None, max_examples=300, suppress_health_check=list(HealthCheck)
)
PIECES = [
    *(bytes([byte]) for byte in b'\r\n\t\0 "\\<>[]:;,=@?&%/-\xff\x1c'),
    *(b"\r\n", b"\r\n ", b"\r\n\r\n", b"9" * 30, b"::", b"%00", b"--b", *map(str.encode, "\x85\xa0²\u2028")),
]
MULTIPART = (
    b"--b\r\nc: multipart/x;boundary=c\r\n\r\n--c\r\nc: application/sdp\r\n\r\n" + SDP + b"--c--\r\n--b--"
)
REQUEST = options(b'm: "A" <sip:a:p@[::1]:5;lr?x=y>;q=1', b"c: application/sdp", body=SDP)


def damaged(*originals):
    def apply(data, edits):
        for place, cut, piece in edits:
            place %= len(data) + 1
            data = data[:place] + piece + data[place + cut :]
        return data

    edit = st.tuples(st.integers(0, 999), st.integers(0, 8), st.sampled_from(PIECES) | st.binary(max_size=3))
    return st.builds(apply, st.sampled_from(originals), st.lists(edit, min_size=1, max_size=5))


MESSAGES = damaged(REQUEST, parse_message(REQUEST).response(200).encode())


@seeded
@given(MESSAGES)
def test_a_message_that_is_read_can_be_written_and_read_again(data):
    try:
        message = parse_message(data)
    except BadMessage as error:
        assert error.status in (400, 505, 513) and str(error).isascii()
        return
    again = parse_message(message.encode())
    assert (again.call_id, again.cseq, again.via) == (message.call_id, message.cseq, message.via)
    assert (again.body, str(again.contact)) == (message.body, str(message.contact))


@seeded
@given(MESSAGES, st.integers(1, 50))
def test_how_a_stream_is_cut_changes_nothing(data, step):
    def seen(step):
        items = framed(data + REQUEST, step)
        return [getattr(item, "raw", item) for item in items if not isinstance(item, KeepAlive)]

    assert seen(step) == seen(65536)


@seeded
@given(damaged(b"sip:a%41:p@[::1]:5060;lr;x=1?h=v&i=", b"sips:h.test?a=b", b"tel:+1;ext=2"))
def test_uris(data):
    try:
        uri = Uri.parse(to_text(data))
    except ParseError:
        return
    assert uri.equivalent(uri) and not uri.without_headers().headers


@seeded
@given(
    damaged(
        b'"A \\" B" <sip:a@h>;tag="1"', b"SIP/2.0/UDP [::1]:5;received=::1", b"Sat, 13 Nov 2010 23:29 +0100"
    )
)
def test_header_values(data):
    for read in (Address.parse, Via.parse, parse_date):
        with suppress(ParseError):
            assert str(read(to_text(data)))


@seeded
@given(damaged(SDP + b"a=rtpmap:0 PCMU/8000\r\n", MULTIPART))
def test_bodies(data):
    for message in (Message([("c", kind)], data) for kind in ("application/sdp", "multipart/x;boundary=b")):
        try:
            session = find_sdp(message)
        except ParseError:
            continue
        if session and session.media:
            again = SessionDescription.parse(session.encode())
            assert [(m.port, m.rtp_maps()) for m in again.media] == [
                (m.port, m.rtp_maps()) for m in session.media
            ]
