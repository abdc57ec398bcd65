"""SIP messages as they crossed the wire, for logs, ladders and captures."""

import re
from typing import NamedTuple

from twisted_sipua.sip.transport.flow import HostPort
from twisted_sipua.wire.grammar import printable, to_text
from twisted_sipua.wire.uri import format_host_port

# Masks keep the length, so that Content-Length stays true.
_CREDENTIALS = re.compile(rb"(?im)^(?:proxy-)?authorization[ \t]*:(?:.*\n[ \t])*.*")
_DIGEST_RESPONSE = re.compile(rb'(?i)(\bresponse\s*+=\s*+"?)([^",\s]*)')
_OTHER_SCHEME = re.compile(rb"(?is)(\A[^:]*+:\s*+(?!digest\s)\S++\s++)(.*)")
_SECRETS = (
    # A server's rspauth is as good as our response for guessing the password.
    re.compile(rb'(?i)(\brspauth\s*+=\s*+"?)([^",\s]*)'),
    re.compile(rb"(?i)(\binline:)([A-Za-z0-9+/=]+)"),
    re.compile(rb"(?im)(^k=\w++:|^a=ice-pwd:|^a=key-mgmt:)(.*)"),
    re.compile(rb"(?i)(\bsips?:[^\s:@<>;,\[]{1,256}+:)([^\s@<>;]{1,256}+)(?=@)"),
)
_NOT_LINE_END = re.compile(rb"[^\r\n]")
_STARRED_KEY = re.compile(rb"(?i)(\binline:)(\*+)")
_MASK_IN_BODY = re.compile(rb"(?m)(?i:\binline:|^k=\w+:|^a=ice-pwd:|^a=key-mgmt:)(?:\*{4}|A{16})")


class Packet(NamedTuple):
    outgoing: bool
    transport: str
    local: HostPort
    remote: HostPort
    data: bytes  # with credentials and keys masked

    @property
    def heading(self) -> str:
        way = "Sent to" if self.outgoing else "Received from"
        return f"{way} {self.transport}:{format_host_port(*self.remote)}"

    @property
    def text(self) -> str:
        """The message, safe for a terminal."""
        return "\n".join(printable(line.rstrip("\r")) for line in to_text(self.data).split("\n")).rstrip()


def mask(data: bytes) -> bytes:
    data = _CREDENTIALS.sub(
        lambda line: _OTHER_SCHEME.sub(_stars, _DIGEST_RESPONSE.sub(_stars, line[0])), data
    )
    for secret in _SECRETS:
        data = secret.sub(_stars, data)
    return data


def with_decodable_masks(masked: bytes) -> bytes:
    """Wireshark calls a packet malformed if its SRTP key is not base64, so the key becomes all zeros."""
    return _STARRED_KEY.sub(lambda key: key[1] + b"A" * len(key[2]), masked)


def has_masked_keys(body: bytes) -> bool:
    """With either kind of mask."""
    return _MASK_IN_BODY.search(body) is not None


def _stars(match: re.Match[bytes]) -> bytes:
    return match[1] + _NOT_LINE_END.sub(b"*", match[2])
