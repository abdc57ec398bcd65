from twisted_sipua.wire.framing import Framer
from twisted_sipua.wire.parser import BadMessage

HEAD = (
    b"OPTIONS sip:bob@b.test SIP/2.0\r\nVia: SIP/2.0/UDP a.test;branch=z9hG4bK1\r\n"
    b"From: <sip:alice@a.test>;tag=a\r\nTo: <sip:bob@b.test>\r\nCall-ID: call\r\nCSeq: 1 OPTIONS\r\n"
)
SDP = b"v=0\r\no=- 1 1 IN IP4 192.0.2.1\r\ns=-\r\nc=IN IP4 192.0.2.1\r\nt=0 0\r\nm=audio 4000 RTP/AVP 0\r\n"


def options(*lines, body=b""):
    return HEAD + b"".join(line + b"\r\n" for line in lines) + b"l: %d\r\n\r\n" % len(body) + body


def framed(data, step):
    """What a stream yields in pieces of `step` bytes; "closed" follows an error that ends it."""
    framer, items = Framer(), []
    try:
        for start in range(0, len(data), step):
            for item in framer.feed(data[start : start + step]):
                items.append(item)
    except BadMessage as error:
        items += [error, "closed"]
    return items
