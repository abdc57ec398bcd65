"""A signer's certificate: whether it can be trusted, and for which domains and numbers."""

from collections.abc import Iterable
from dataclasses import dataclass
from itertools import islice

from cryptography import x509
from cryptography.hazmat.primitives.asymmetric import rsa
from cryptography.x509.oid import NameOID

from ..wire.dates import format_date
from ..wire.grammar import excerpt, printable
from ..wire.uri import ip_literal
from .certificates import extension, raw_extension, split_certificates
from .roots import Roots
from .stir_extensions import TN_AUTH_LIST, ClaimConstraints, NumberList
from .verdict import INVALID, UNFETCHABLE, UNTRUSTED, CheckFailed

MAX_CHAIN = 6
MIN_RSA_BITS = 1024  # RFC 4474 section 9


@dataclass(frozen=True, slots=True)
class Grant:
    """What a path to a root allows the signer, and while it does."""

    not_before: float
    not_after: float
    domains: frozenset[str]
    number_lists: list[NumberList | None]  # the signer's, then each issuer's

    def require_domain(self, host: str, *, wildcards: bool = False) -> None:
        host = host.rstrip(".")
        wildcard = "*." + host.partition(".")[2]
        if host in self.domains:
            return
        if wildcards and wildcard in self.domains and wildcard.count(".") > 1 and not ip_literal(host):
            return
        named = excerpt(", ".join(sorted(self.domains))) if self.domains else "no domain"
        raise CheckFailed(UNTRUSTED, f"the certificate is for another domain: it names {named}")

    def require_number(self, number: str) -> None:
        """RFC 8226 section 9: a CA's list limits every certificate below it."""
        if self.number_lists[0] is None:
            raise CheckFailed(UNTRUSTED, "the certificate has no TNAuthList, so it covers no number")
        if not all(numbers.covers(number) for numbers in self.number_lists if numbers is not None):
            raise CheckFailed(UNTRUSTED, "the certificate's TNAuthList does not cover the calling number")


class Credential:
    """The signer's certificate, followed by any that may lead to a root."""

    def __init__(self, ders: Iterable[bytes]) -> None:
        try:
            self._chain = [x509.load_der_x509_certificate(der) for der in islice(ders, MAX_CHAIN)]
            leaf = self._chain[0]
            self.key = leaf.public_key()
            self.holder = _holder(leaf)
            self.lists_numbers = raw_extension(leaf, TN_AUTH_LIST) is not None
            self.constraints = ClaimConstraints.of(leaf)
            self._not_before = leaf.not_valid_before_utc.timestamp()
            self._not_after = leaf.not_valid_after_utc.timestamp()
        except Exception:
            # Fields are decoded on first use, and each kind of damage has an exception of its own.
            raise CheckFailed(UNFETCHABLE, "the certificate is not readable PEM or DER") from None
        self._grants: dict[Roots, Grant] = {}

    @staticmethod
    def parse(data: bytes) -> "Credential":
        return Credential(split_certificates(data))

    def trusted(self, roots: Roots, now: float, signed_at: float, steps: list[str]) -> Grant:
        if now > self._not_after:
            raise CheckFailed(UNTRUSTED, f"the certificate expired on {format_date(self._not_after)}")
        if now < self._not_before:
            raise CheckFailed(
                UNTRUSTED, f"the certificate is not valid until {format_date(self._not_before)}"
            )
        if isinstance(self.key, rsa.RSAPublicKey) and self.key.key_size < MIN_RSA_BITS:
            raise CheckFailed(UNTRUSTED, f"the certificate's key has fewer than {MIN_RSA_BITS} bits")
        # Between the same certificates and the same roots, only the time can change the outcome.
        grant = self._grants.get(roots)
        if grant is None or not grant.not_before <= now <= grant.not_after:
            grant = self._grants[roots] = _grant(roots.path(self._chain, now))
        steps.append(f"The certificate of {self.holder} chains to {roots.description}.")
        if not grant.not_before <= signed_at <= grant.not_after:
            raise CheckFailed(UNTRUSTED, "the certificate was not valid at the time of signing")
        steps.append("The chain is valid now, and was at the time of signing.")
        return grant


def mismatch() -> CheckFailed:
    return CheckFailed(INVALID, "the message was changed after signing, or signed with another key")


def _grant(path: list[x509.Certificate]) -> Grant:
    try:
        return Grant(
            max(certificate.not_valid_before_utc for certificate in path).timestamp(),
            min(certificate.not_valid_after_utc for certificate in path).timestamp(),
            frozenset(name.lower().rstrip(".") for name in _domains(path)),
            [NumberList.of(certificate) for certificate in path],
        )
    except (ValueError, TypeError, x509.DuplicateExtension, x509.UnsupportedGeneralNameType):
        raise CheckFailed(UNTRUSTED, "a certificate in the chain has a damaged extension") from None


def _domains(path: list[x509.Certificate]) -> list[str]:
    """RFC 5922 section 7.1."""
    names = extension(path[0], x509.SubjectAlternativeName)
    # A CA that is confined to some DNS names must not escape through a URI or a common name.
    confined = any(extension(issuer, x509.NameConstraints) is not None for issuer in path[1:])
    if names is None:
        return [] if confined else _attributes(path[0], NameOID.COMMON_NAME)
    dns_names = names.get_values_for_type(x509.DNSName)
    if confined:
        return dns_names
    sip_hosts = [
        uri[4:].partition(";")[0].partition(":")[0]
        for uri in names.get_values_for_type(x509.UniformResourceIdentifier)
        if uri[:4].lower() == "sip:" and "@" not in uri
    ]
    return sip_hosts or dns_names + [str(address) for address in names.get_values_for_type(x509.IPAddress)]


def _holder(certificate: x509.Certificate) -> str:
    names = _attributes(certificate, NameOID.ORGANIZATION_NAME) or _attributes(
        certificate, NameOID.COMMON_NAME
    )
    return printable(names[0][:100]) if names else "an unnamed signer"


def _attributes(certificate: x509.Certificate, oid: x509.ObjectIdentifier) -> list[str]:
    return [str(attribute.value) for attribute in certificate.subject.get_attributes_for_oid(oid)]
