"""Reading X.509 certificates from bytes, as servers send them and as people save them."""

import base64
import binascii
import re
import ssl
import warnings
from collections.abc import Iterable, Iterator
from typing import TypeVar

from cryptography import x509
from cryptography.hazmat.primitives.asymmetric.types import CertificatePublicKeyTypes
from cryptography.x509.oid import NameOID

from twisted_sipua.identity.certificates import der
from twisted_sipua.textfile import encoding_of
from twisted_sipua.wire.grammar import printable

# Some long-lived public roots have the serial number 0, and a user can do nothing about that.
warnings.filterwarnings("ignore", "Parsed a (negative )?serial number", module=r"twisted_sipua\.identity\.")

Extension = TypeVar("Extension", bound=x509.ExtensionType)
NameKey = frozenset[tuple[str, str]]

_LONG_SEQUENCE = (b"\x30\x81", b"\x30\x82")
_ECDSA_WITH_NULL = re.compile(rb"\x06\x08\x2a\x86\x48\xce\x3d\x04\x03.\x05\x00", re.DOTALL)
_FALSE = b"\x01\x01\x00"
_BASIC_CONSTRAINTS = b"\x06\x03\x55\x1d\x13"
_EXTENSIONS = 0xA3
_MAX_EXTENSIONS = 64


class Certificate:
    """Raises ValueError where `data` cannot be read.

    `fields` may come from a mended copy, so signatures are checked over `der` and never through `fields`.
    """

    __slots__ = ("der", "fields", "issuer", "name", "not_after", "not_before", "subject")

    def __init__(self, data: bytes) -> None:
        self.der = data
        try:
            self.fields = _load(data)
            self.subject, self.issuer = key_of(self.fields.subject), key_of(self.fields.issuer)
            self.name = quoted(self.fields.subject)
            self.not_before = self.fields.not_valid_before_utc.timestamp()
            self.not_after = self.fields.not_valid_after_utc.timestamp()
        except Exception:
            # Fields are decoded on first use, and each kind of damage has an exception of its own.
            raise ValueError("it is damaged") from None

    @property
    def pem(self) -> str:
        return ssl.DER_cert_to_PEM_cert(self.der)

    @property
    def key(self) -> CertificatePublicKeyTypes:
        return self.fields.public_key()

    @property
    def issuer_name(self) -> str:
        return quoted(self.fields.issuer)

    @property
    def is_self_issued(self) -> bool:
        return self.subject == self.issuer

    @property
    def is_authority(self) -> bool:
        constraints = extension(self.fields, x509.BasicConstraints)
        return constraints is not None and constraints.ca


def split_certificates(data: bytes) -> Iterator[bytes]:
    """The DER of each certificate in PEM text, or in DER certificates set end to end. It may be damaged."""
    if not data.startswith(_LONG_SEQUENCE):
        yield from pem_blocks(data, "CERTIFICATE")
    start = 0
    while data.startswith(_LONG_SEQUENCE, start):
        content = start + 2 + (data[start + 1] & 0x7F)
        end = content + int.from_bytes(data[start + 2 : content])
        yield data[start:end]
        start = end


def pem_blocks(data: bytes, label: str) -> Iterator[bytes]:
    """A block that is not base64 comes out empty, so that it spoils no other."""
    for block in data.decode(encoding_of(data), "replace").split(f"-----BEGIN {label}-----")[1:]:
        try:
            yield base64.b64decode(block.partition("-----END")[0].encode())
        except binascii.Error:
            yield b""


def readable(ders: Iterable[bytes]) -> Iterator[Certificate]:
    for data in ders:
        try:
            yield Certificate(data)
        except ValueError:
            continue


def name_key(attributes: Iterable[tuple[str, object]]) -> NameKey:
    """From (OID, value) pairs. Order does not count: SHAKEN's CAs write one name in several."""
    return frozenset((oid, " ".join(str(value).casefold().split())) for oid, value in attributes)


def attributes(name: x509.Name, oid: x509.ObjectIdentifier) -> list[str]:
    return [str(attribute.value) for attribute in name.get_attributes_for_oid(oid)]


def quoted(name: x509.Name) -> str:
    names = attributes(name, NameOID.COMMON_NAME) or attributes(name, NameOID.ORGANIZATION_NAME)
    return f"'{printable((names[0] if names else name.rfc4514_string())[:100])}'"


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


def key_of(name: x509.Name) -> NameKey:
    return name_key((attribute.oid.dotted_string, attribute.value) for attribute in name)


def _load(data: bytes) -> x509.Certificate:
    """Mends what only OpenSSL accepts: NULL after an ECDSA algorithm, and a FALSE that DER leaves out."""
    if _FALSE in data or _ECDSA_WITH_NULL.search(data):
        (whole,) = der.elements(data)
        signed, algorithm, signature = der.elements(whole.content)
        fields = b"".join(map(_mended, der.at_most(10, signed.content)))
        data = der.encode(whole.tag, der.encode(signed.tag, fields) + _mended(algorithm) + signature.encoded)
    return x509.load_der_x509_certificate(data)


def _mended(field: der.Element) -> bytes:
    if _ECDSA_WITH_NULL.fullmatch(field.content):
        return der.encode(field.tag, field.content[:-2])
    if field.tag == _EXTENSIONS:
        (listed,) = der.elements(field.content)
        mended = b"".join(map(_without_defaults, der.at_most(_MAX_EXTENSIONS, listed.content)))
        return der.encode(field.tag, der.encode(listed.tag, mended))
    return field.encoded


def _without_defaults(extension: der.Element) -> bytes:
    parts = [part.encoded for part in der.at_most(3, extension.content) if part.encoded != _FALSE]
    if parts[0] == _BASIC_CONSTRAINTS and parts[-1] == b"\x04\x05\x30\x03" + _FALSE:
        parts[-1] = b"\x04\x02\x30\x00"
    return der.encode(extension.tag, b"".join(parts))
