"""A signer's certificate: whether it can be trusted, and for which domains and numbers."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from itertools import islice
from typing import TypeVar

from cryptography import x509
from cryptography.hazmat.primitives.asymmetric import rsa
from cryptography.x509.oid import NameOID

from twisted_sipua.identity.certificates.chain import DAMAGE, find_path
from twisted_sipua.identity.certificates.reading import (
    Certificate,
    attributes,
    extension,
    raw_extension,
    readable,
    split_certificates,
)
from twisted_sipua.identity.certificates.roots import Roots
from twisted_sipua.identity.certificates.stir_extensions import TN_AUTH_LIST, ClaimConstraints, NumberList
from twisted_sipua.identity.revocation.distribution_points import Revocable
from twisted_sipua.identity.verdict import INVALID, UNFETCHABLE, UNTRUSTED, CheckFailed
from twisted_sipua.wire.dates import format_date
from twisted_sipua.wire.grammar import excerpt, printable
from twisted_sipua.wire.uri import ip_literal

MAX_CHAIN = 10
MAX_SIGNERS = 3
MIN_RSA_BITS = 1024  # RFC 4474 section 9

T = TypeVar("T")


@dataclass(frozen=True, slots=True)
class Grant:
    """What a path to a root allows the signer, and while it does."""

    not_before: float
    not_after: float
    domains: frozenset[str]
    number_lists: list[NumberList | None]  # the signer's, then each issuer's
    path: Sequence[Certificate]
    roots: Roots
    revocable: Sequence[Revocable]
    covers_every_number: bool  # as a carrier's does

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
    """The signer's certificate, and any that may lead to a root."""

    def __init__(self, leaf: Certificate, others: Sequence[Certificate]) -> None:
        self.leaf = leaf
        try:
            self.key = leaf.key
            self.holder = _holder(leaf.fields)
            self.lists_numbers = raw_extension(leaf.fields, TN_AUTH_LIST) is not None
            self.constraints = ClaimConstraints.of(leaf.fields)
        except Exception:
            # Fields are decoded on first use, and each kind of damage has an exception of its own.
            raise _unreadable() from None
        self._others = others
        self._rivals: list[Credential] = []
        self._grants: dict[Roots, Grant] = {}

    @staticmethod
    def of(signer: bytes, others: Iterable[bytes]) -> "Credential":
        try:
            leaf = Certificate(signer)
        except ValueError:
            raise _unreadable() from None
        return Credential(leaf, list(readable(others)))

    @staticmethod
    def parse(data: bytes) -> "Credential":
        """They may come in any order. This is the likeliest signer; `as_signer` tries the rest."""
        ders = list(dict.fromkeys(islice(split_certificates(data), MAX_CHAIN)))
        certificates = list(readable(ders))
        found, damaged = [], len(certificates) < len(ders)
        for certificate in certificates:
            try:
                found.append(
                    Credential(certificate, [each for each in certificates if each is not certificate])
                )
            except CheckFailed:
                damaged = True
        issuers = {each.issuer for each in certificates if not each.is_self_issued}
        found.sort(
            key=lambda each: (each.leaf.subject in issuers, not each.lists_numbers, each.leaf.is_self_issued)
        )
        signers = [each for each in found if not each.leaf.is_authority and each.leaf.subject not in issuers]
        # A CA may sign messages itself. But beside a damaged certificate, it is only that one's issuer.
        if found and found[0] not in signers and (signers or not damaged):
            signers.append(found[0])
        if not signers:
            raise _unreadable()
        signers[0]._rivals = signers[1:MAX_SIGNERS]
        return signers[0]

    def as_signer(self, check: Callable[["Credential"], T], steps: list[str]) -> T:
        """`check` with each certificate that may have signed. Raises the failure that got furthest."""
        if not self._rivals:
            return check(self)
        start, failures = len(steps), []
        for signer in (self, *self._rivals):
            try:
                return check(signer)
            except CheckFailed as failure:
                failures.append((steps[start:], failure))
                del steps[start:]
        taken, furthest = max(failures, key=lambda each: len(each[0]))
        steps += taken
        raise furthest

    def trusted(self, roots: Roots, now: float, signed_at: float, steps: list[str]) -> Grant:
        if now > self.leaf.not_after:
            raise CheckFailed(UNTRUSTED, f"the certificate expired on {format_date(self.leaf.not_after)}")
        if now < self.leaf.not_before:
            raise CheckFailed(
                UNTRUSTED, f"the certificate is not valid until {format_date(self.leaf.not_before)}"
            )
        if isinstance(self.key, rsa.RSAPublicKey) and self.key.key_size < MIN_RSA_BITS:
            raise CheckFailed(UNTRUSTED, f"the certificate's key has fewer than {MIN_RSA_BITS} bits")
        # Between the same certificates and the same roots, only the time can change the outcome.
        grant = self._grants.get(roots)
        if grant is None or not grant.not_before <= now <= grant.not_after:
            grant = self._grants[roots] = _grant(find_path(self.leaf, self._others, roots, now), roots)
        steps.append(f"The certificate of {self.holder} chains to {roots.description}.")
        if not grant.not_before <= signed_at <= grant.not_after:
            raise CheckFailed(UNTRUSTED, "the certificate was not valid at the time of signing")
        steps.append("The chain is valid now, and was at the time of signing.")
        return grant


def mismatch() -> CheckFailed:
    return CheckFailed(INVALID, "the message was changed after signing, or signed with another key")


def _unreadable() -> CheckFailed:
    return CheckFailed(UNFETCHABLE, "the certificate is not readable PEM or DER")


def _grant(path: list[Certificate], roots: Roots) -> Grant:
    number_lists = [_number_list(certificate) for certificate in path]
    return Grant(
        max(certificate.not_before for certificate in path),
        min(certificate.not_after for certificate in path),
        frozenset(name.lower().rstrip(".") for name in _domains([each.fields for each in path])),
        number_lists,
        path,
        roots,
        Revocable.in_path(path, for_numbers=number_lists[0] is not None),
        number_lists[0] is not None and all(each.provider_codes for each in number_lists if each is not None),
    )


def _number_list(certificate: Certificate) -> NumberList | None:
    try:
        return NumberList.of(certificate.fields)
    except DAMAGE:
        fault = f"{certificate.name} has a malformed TNAuthList"
        raise CheckFailed(UNTRUSTED, f"a certificate in the chain has a damaged extension: {fault}") from None


def _domains(path: list[x509.Certificate]) -> list[str]:
    """RFC 5922 section 7.1."""
    names = extension(path[0], x509.SubjectAlternativeName)
    # A CA that is confined to some DNS names must not escape through a URI or a common name.
    confined = [limits for issuer in path[1:] if (limits := extension(issuer, x509.NameConstraints))]
    if names is None:
        return [] if confined else attributes(path[0].subject, NameOID.COMMON_NAME)
    dns_names = names.get_values_for_type(x509.DNSName)
    if confined:
        # OpenSSL compares names as written, so a wildcard or a final dot would slip past an excluded one.
        excluded = [name.value for each in confined for name in each.excluded_subtrees or ()]
        stars = {"*." + name.lower().partition(".")[2] for name in excluded if isinstance(name, str)}
        return [name for name in dns_names if not name.endswith(".") and name.lower() not in stars]
    sip_hosts = [
        uri[4:].partition(";")[0].partition(":")[0]
        for uri in names.get_values_for_type(x509.UniformResourceIdentifier)
        if uri[:4].lower() == "sip:" and "@" not in uri
    ]
    return sip_hosts or dns_names + [str(address) for address in names.get_values_for_type(x509.IPAddress)]


def _holder(certificate: x509.Certificate) -> str:
    names = attributes(certificate.subject, NameOID.ORGANIZATION_NAME) or attributes(
        certificate.subject, NameOID.COMMON_NAME
    )
    return printable(names[0][:100]) if names else "an unnamed signer"
