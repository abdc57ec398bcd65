"""A registrar's S/MIME-signed copy of its answer (RFC 3608 section 7, RFC 3261 section 23.4)."""

import base64
import re
from dataclasses import dataclass

from twisted_sipua.identity.certificates.roots import Roots
from twisted_sipua.identity.signatures.claim import date_of, require_fresh
from twisted_sipua.identity.signatures.smime.cms import SignedData
from twisted_sipua.identity.verdict import INVALID, CheckFailed
from twisted_sipua.wire.grammar import ParseError
from twisted_sipua.wire.headers import Address
from twisted_sipua.wire.message import Message, Request, Response
from twisted_sipua.wire.multipart import find_part, split_parts
from twisted_sipua.wire.parser import BLANK_LINE, parse_fields

LIFETIME = 3600  # RFC 3261 section 23.4.2

_OPAQUE = ("application/pkcs7-mime", "application/x-pkcs7-mime")
_SUCCESS = re.compile(rb"SIP/2\.0 +2[0-9][0-9]\b", re.IGNORECASE)
_HEADER_LINE = re.compile(rb"[A-Za-z0-9-]++[ \t]*+:")


@dataclass(frozen=True, slots=True)
class SignedCopy:
    signed_data: SignedData
    signed: bytes  # the MIME part, with its own headers
    text: bytes  # the SIP message or fragment in it

    @staticmethod
    def find(response: Response) -> "SignedCopy | None":
        """None where nothing is signed, or something else is. Raises CheckFailed."""
        try:
            wrapper = find_part(response, "multipart/signed", *_OPAQUE)
            if wrapper is None:
                return None
            signed_data, signed = _unwrap(wrapper)
            copy = find_part(_entity(signed), "message/sip", "message/sipfrag")
            return None if copy is None else SignedCopy(signed_data, signed, _decoded(copy).lstrip(b"\r\n"))
        except ValueError as error:
            detail = f": {error}" if isinstance(error, ParseError) else ""
            raise CheckFailed(INVALID, f"the S/MIME body cannot be read{detail}") from None

    def check(self, request: Request, response: Response, domain: str, roots: Roots, now: float) -> None:
        """Raises CheckFailed."""
        grant = self.signed_data.credential.trusted(roots, now, now, [])
        grant.require_domain(domain.lower())
        self.signed_data.require_signature(self.signed)
        if not _SUCCESS.match(self.text) and not _HEADER_LINE.match(self.text):
            raise CheckFailed(INVALID, "what is signed is not a 2xx response")
        copy = _entity(self.text)
        _require_answer_to(request, copy)
        if "date" in copy:
            require_fresh(date_of(copy), now, LIFETIME, [])
        if _route(copy) != _route(response):
            raise CheckFailed(INVALID, "the Service-Route differs from the signed one")


def _unwrap(wrapper: Message) -> tuple[SignedData, bytes]:
    if wrapper.content_type in _OPAQUE:
        signed_data = SignedData.parse(_decoded(wrapper))
        if signed_data.content is None:
            raise CheckFailed(INVALID, "the S/MIME body holds a signature and nothing else")
        return signed_data, signed_data.content
    parts = split_parts(wrapper)
    if len(parts) != 2:
        raise CheckFailed(INVALID, "the multipart/signed body does not have two parts")
    return SignedData.parse(_decoded(parts[1])), parts[0].raw


def _decoded(part: Message) -> bytes:
    is_base64 = (part.get("content-transfer-encoding") or "").lower() == "base64"
    return base64.b64decode(part.body) if is_base64 else part.body


def _entity(data: bytes) -> Message:
    """Header lines and a body. A start line is passed over."""
    blank = BLANK_LINE.search(data)
    entity = parse_fields(data[: blank.start()] if blank else data)
    entity.body = data[blank.end() :] if blank else b""
    return entity


def _require_answer_to(request: Request, copy: Message) -> None:
    try:
        bound = (
            copy.call_id == request.call_id
            and copy.cseq == request.cseq
            and copy.to.uri.equivalent(request.to.uri)
            and copy.from_.uri.equivalent(request.from_.uri)
            and copy.from_.tag == request.from_.tag
        )
    except ParseError as error:
        raise CheckFailed(INVALID, f"the signed copy has {error}") from None
    if not bound:
        raise CheckFailed(INVALID, "it answers another request")


def _route(message: Message) -> list[object]:
    """Stricter than URI equivalence, which would let a parameter such as lr be added or dropped."""
    route: list[object] = []
    for value in message.values("service-route"):
        try:
            address = Address.parse(value)
        except ParseError:
            route.append(value)
        else:
            route.append((address.uri.text, address.params))
    return route
