"""Reading X.509 certificates from bytes, as servers send them and as people save them."""

import base64
import codecs
from collections.abc import Iterator
from typing import TypeVar

from cryptography import x509

Extension = TypeVar("Extension", bound=x509.ExtensionType)

_BEGIN = b"-----BEGIN CERTIFICATE-----"


def split_certificates(data: bytes) -> Iterator[bytes]:
    """The DER of each certificate in PEM text, or in DER certificates set end to end. Raises ValueError."""
    if data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        data = data.decode("utf-16", "replace").encode()
    if not data.startswith((b"\x30\x81", b"\x30\x82")):
        for block in data.split(_BEGIN)[1:]:
            yield base64.b64decode(block.partition(b"-----END")[0])
        return
    start = 0
    while data.startswith((b"\x30\x81", b"\x30\x82"), start):
        content = start + 2 + (data[start + 1] & 0x7F)
        end = content + int.from_bytes(data[start + 2 : content])
        yield data[start:end]
        start = end


def extension(certificate: x509.Certificate, kind: type[Extension]) -> Extension | None:
    try:
        return certificate.extensions.get_extension_for_class(kind).value
    except x509.ExtensionNotFound:
        return None


def raw_extension(certificate: x509.Certificate, oid: x509.ObjectIdentifier) -> bytes | None:
    try:
        return certificate.extensions.get_extension_for_oid(oid).value.public_bytes()
    except x509.ExtensionNotFound:
        return None
