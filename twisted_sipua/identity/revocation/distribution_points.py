"""Where a certificate says that its revocation would be published (RFC 5280 section 4.2.1.13)."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise

from cryptography import x509

from twisted_sipua.identity.certificates.reading import Certificate, NameKey, extension, key_of

MAX_URLS = 2


@dataclass(frozen=True, slots=True)
class Point:
    url: str
    names: frozenset[str | NameKey]  # by any of which a list may call this point
    list_issuers: tuple[NameKey, ...]  # where another than the certificate's issuer signs the list
    all_reasons: bool


@dataclass(frozen=True, slots=True, eq=False)
class Revocable:
    """A certificate in a valid path, which names a revocation list."""

    certificate: Certificate
    issuer: Certificate
    serial: int
    is_authority: bool
    for_numbers: bool
    points: tuple[Point, ...]  # those that HTTP can reach

    @staticmethod
    def in_path(path: Sequence[Certificate], for_numbers: bool) -> tuple["Revocable", ...]:
        """Nobody can revoke the root but the user."""
        return tuple(
            Revocable(each, issuer, each.fields.serial_number, each.is_authority, for_numbers, _points(named))
            for each, issuer in pairwise(path)
            if (named := extension(each.fields, x509.CRLDistributionPoints))
        )


def _points(named: x509.CRLDistributionPoints) -> tuple[Point, ...]:
    points: dict[str, Point] = {}
    for point in named:
        names = x509.GeneralNames(point.full_name or ())
        urls = names.get_values_for_type(x509.UniformResourceIdentifier)
        issuers = _directory_names(x509.GeneralNames(point.crl_issuer or ()))
        every_name = frozenset[str | NameKey]([*urls, *_directory_names(names), *issuers])
        for url in urls:
            if url.lower().startswith(("http://", "https://")):
                points.setdefault(url, Point(url, every_name, issuers, point.reasons is None))
    return tuple(points.values())[:MAX_URLS]


def _directory_names(names: x509.GeneralNames) -> tuple[NameKey, ...]:
    return tuple(map(key_of, names.get_values_for_type(x509.DirectoryName)))
