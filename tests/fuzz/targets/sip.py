"""A datagram, and the same bytes as a stream, whole and in pieces."""

from contextlib import suppress

from tests.wire.samples import SDP, framed, options
from twisted_sipua.sip.trace import mask
from twisted_sipua.sip.transactions.server import stateless_refusal
from twisted_sipua.wire.framing import KeepAlive
from twisted_sipua.wire.grammar import ParseError
from twisted_sipua.wire.parser import BadMessage, parse_message
from twisted_sipua.wire.sdp import find_sdp
from twisted_sipua.wire.uri import Uri

SEEDS = [
    options(),
    options(
        b'm: "A \\"B\\"" <sips:a%40;x=1:pw@[2001:db8::1]:5061;lr?Subject=a%20b>;q=0.5,',
        b"\t<tel:+1-202;ext=2>",
    ),
    options(b"c: multipart/mixed;boundary=b", body=b"--b\r\nc: application/sdp\r\n\r\n" + SDP + b"\r\n--b--"),
    options(b'Authorization: Digest username="a", response="0f"', b"Expires: 60", b"k: timer, 100rel") * 2,
    b"\r\n\r\n"
    + options(b"Route: <sip:p.test;lr>").replace(b"OPTIONS sip:bob@b.test SIP/2.0", b"SIP/2.0 200 OK"),
]
WORDS = b"""
sip: sips: tel: urn:service:sos SIP/2.0 SIP/2.0/TCP z9hG4bK ;lr ;tag= ;rport ;rport=70000 ;received=x
;branch= ;maddr= ;maddr=[::1] ;transport=tls ;transport=tcp ;transport=ws ;transport ;user=phone
;phone-context=+1 ;expires= ;q= ;gr ;ob ;method=BYE ?Route= ?Replaces= :0 :65536 [::1] [fe80::1%25eth0]
0.0.0.0 192.0.2.10 255.255.255.255 example.com a..b xn-- anonymous.invalid multipart/mixed ;boundary=
;charset= application/sdp 100rel timer replaces outbound MD5-sess SHA-512-256 stale=true userhash=true
""".split()


def run(data):
    mask(data)
    try:
        message = parse_message(data)
    except BadMessage as error:
        if error.request is not None and "via" in error.request:
            stateless_refusal(error.request, error.status, str(error)).encode()
    else:
        _read(message)
    assert _outline(framed(data, len(data) or 1)) == _outline(framed(data, 7))


def _read(message):
    with suppress(ParseError):
        find_sdp(message)
    for name in list(message.fields):
        with suppress(ParseError):
            message.number(name), message.tokens(name)
            for address in message.addresses(name):
                assert Uri.parse(address.uri.text).equivalent(address.uri)
                address.uri.without_headers(), address.uri.transport, dict(address.uri.headers), str(address)


def _outline(items):
    return [getattr(item, "raw", item) for item in items if not isinstance(item, KeepAlive)]
