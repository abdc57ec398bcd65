"""What a media B2BUA does to a signature: section 5 of the id-coexist draft."""

import re

from twisted_sipua.wire.message import Request

_SESSION_NAME = re.compile(rb"^s=[^\r\n]*", re.MULTILINE)


def rewrite_body(request: Request) -> None:
    """A real one puts in its own media address. Any change breaks RFC 4474, and this needs no relay."""
    if request.content_type == "application/sdp":
        request.body = _SESSION_NAME.sub(rb"\g<0> (through a B2BUA)", request.body, count=1)
