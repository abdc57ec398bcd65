"""Reading and writing messages, from datagrams and from streams."""

import pytest

from tests.wire.samples import HEAD, SDP, framed, options
from twisted_sipua.wire.dates import format_date, parse_date
from twisted_sipua.wire.framing import Framer, KeepAlive
from twisted_sipua.wire.grammar import ParseError, number
from twisted_sipua.wire.headers import Address, Via
from twisted_sipua.wire.message import Request
from twisted_sipua.wire.parser import MAX_HEADER_LINES, MAX_MESSAGE_BYTES, BadMessage, parse_message


@pytest.mark.parametrize(
    ("text", "name", "uri", "params"),
    [
        ('"Name"<sip:7002@h.test>', "Name", "sip:7002@h.test", {}),
        ("Two Words <sip:a@h.test;lr>;Tag=1", "Two Words", "sip:a@h.test;lr", {"tag": "1"}),
        ('"<sip:boss@h.test>" <sip:a@h.test>', "<sip:boss@h.test>", "sip:a@h.test", {}),
        ('sip:a@h.test;+sip.instance="<urn:x;y>"', None, "sip:a@h.test", {"+sip.instance": '"<urn:x;y>"'}),
        ('"" <tel:+15550100>', None, "tel:+15550100", {}),
        ('"a\x1b[2J\u202eb" <sip:h.test>', "a [2J b", "sip:h.test", {}),
        ('"Ren\udce9" <sip:h.test>', "René", "sip:h.test", {}),
    ],
)
def test_addresses(text, name, uri, params):
    for address in (Address.parse(text), Address.parse(str(Address.parse(text)))):
        assert (address.name, str(address.uri), address.params) == (name, uri, params)


def test_lists_split_only_outside_quotes_and_brackets_and_survive_a_broken_value():
    message = parse_message(
        options(b'm: <sip:a,b@h.test>;x="1,2", nonsense, "c, d" <sip:c@h.test>', b"m: sip:e")
    )
    assert [contact.uri.text for contact in message.addresses("contact")] == [
        "sip:a,b@h.test",
        "sip:c@h.test",
        "sip:e",
    ]
    assert message.contact.params == {"x": '"1,2"'}


@pytest.mark.parametrize(
    ("params", "received", "rport"),
    [
        ("received=[fd00::1];rport=7", "fd00::1", 7),
        ("received=fd00::1;rport", "fd00::1", None),
        ("received=::ffff:192.0.2.1;rport=65536", "192.0.2.1", None),
        ("received=fe80::1%eth0;rport=0", None, None),
        ("received=h.test;rport=x", None, None),
    ],
)
def test_what_a_via_says_of_our_address(params, received, rport):
    via = Via.parse(f"SIP/2.0/UDP h.test;{params}")
    assert (via.received, via.rport) == (received, rport)


def test_content_length_rules_over_an_extra_blank_line():
    data = options(body=SDP) + b"\r\n"
    assert parse_message(data).body == SDP
    assert [item.body for item in framed(data * 2, 5) if item is not KeepAlive.PONG] == [SDP, SDP]


def test_bare_line_feeds_and_stray_lines_are_tolerated():
    message = parse_message(b"\r\n" + options(b"no colon", b"bad name: x", b"s: hi").replace(b"\r\n", b"\n"))
    assert list(message.fields)[5:] == ["subject", "content-length"]


def test_bytes_that_are_not_utf_8_come_back_unchanged():
    assert b"Subject: \xe9\xff\x00\r\n" in parse_message(options(b"s: \xe9\xff\x00")).encode()


def test_no_header_can_be_smuggled_in():
    request = parse_message(options().replace(b"tag=a", b"tag=a\rEvil: 1"))
    assert b"\rEvil" not in request.response(200).encode()
    for write in (request.add, request.set, request.prepend):
        with pytest.raises(ValueError, match="line break"):
            write("Subject", "a\nEvil: 1")


def test_writing_puts_via_first_and_corrects_the_length():
    request = Request("INFO", "sip:h.test", [("X-myName", "1"), ("l", "9"), ("v", "SIP/2.0/UDP a")], b"hi")
    assert request.encode() == (
        b"INFO sip:h.test SIP/2.0\r\nVia: SIP/2.0/UDP a\r\nX-myName: 1\r\nContent-Length: 2\r\n\r\nhi"
    )
    copy = request.copy()
    assert copy.via.host == "a"
    copy.prepend("Via", "SIP/2.0/TCP b")
    assert (copy.via.host, request.via.host) == ("b", "a")


def test_numbers_and_dates():
    texts = (" 007 ", "9" * 5000, "-1", "1.0", "\u0663", "")
    assert [number(text) for text in texts] == [7, 2**32 - 1, None, None, None, None]
    assert format_date(1289690940) == "Sat, 13 Nov 2010 23:29:00 GMT"
    assert parse_date("Sat, 13 Nov 2010 18:29:00 EST") == 1289690940
    with pytest.raises(ParseError):
        parse_date("Sat, 31 Nov 2010 23:29:00 GMT")


def of_size(size):
    return options(body=b"x" * (size - len(options(body=b"x" * 10000)) + 10000))


@pytest.mark.parametrize(
    ("build", "limit"),
    [(of_size, MAX_MESSAGE_BYTES), (lambda n: options(*[b"X: 1"] * (n - 6)), MAX_HEADER_LINES)],
)
def test_limits_are_exact(build, limit):
    assert parse_message(build(limit)).raw == framed(build(limit), 1400)[0].raw == build(limit)
    with pytest.raises(BadMessage) as refused:
        parse_message(build(limit + 1))
    for error in (refused.value, framed(build(limit + 1), 1400)[0]):
        assert (error.status, error.request.call_id) == (513, "call")


@pytest.mark.parametrize("data", [HEAD + b"l: 99999999999999\r\n\r\n", HEAD + b"X: " + b"x" * 65536])
def test_a_stream_refuses_an_oversized_message_without_waiting_for_its_end(data):
    error, end = framed(data, 1400)
    assert (error.status, end) == (513, "closed")


def test_keep_alives_between_messages():
    framer = Framer()
    assert list(framer.feed(b"\r\n\r\n")) == [KeepAlive.PING]
    assert [*framer.feed(b"\r\n"), *framer.feed(b"\r\n")] == [KeepAlive.PONG, KeepAlive.PING]
    for _ in range(2):
        framer.expect_pong()
        assert list(framer.feed(b"\r\n")) == [KeepAlive.PONG]
    assert not framer.in_mid_message
    assert list(framer.feed(b" ")) == [] and framer.in_mid_message
