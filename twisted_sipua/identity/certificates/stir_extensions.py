"""The certificate extensions of RFC 8226: TNAuthList (section 9) and JWTClaimConstraints (section 8)."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any, ClassVar

from asn1crypto import core
from cryptography import x509

from twisted_sipua.identity.certificates.reading import raw_extension
from twisted_sipua.identity.verdict import INVALID, CheckFailed
from twisted_sipua.wire.grammar import excerpt

TN_AUTH_LIST = x509.ObjectIdentifier("1.3.6.1.5.5.7.1.26")
CLAIM_CONSTRAINTS = x509.ObjectIdentifier("1.3.6.1.5.5.7.1.27")


class _Range(core.Sequence):  # type: ignore[misc]
    _fields: ClassVar = [("start", core.IA5String), ("count", core.Integer)]


class _Entry(core.Choice):  # type: ignore[misc]
    _alternatives: ClassVar = [
        ("spc", core.IA5String, {"explicit": 0}),
        ("range", _Range, {"explicit": 1}),
        ("one", core.IA5String, {"explicit": 2}),
    ]


class _Entries(core.SequenceOf):  # type: ignore[misc]
    _child_spec = _Entry


class _Names(core.SequenceOf):  # type: ignore[misc]
    _child_spec = core.IA5String


class _Values(core.SequenceOf):  # type: ignore[misc]
    _child_spec = core.UTF8String


class _Permitted(core.Sequence):  # type: ignore[misc]
    _fields: ClassVar = [("claim", core.IA5String), ("permitted", _Values)]


class _PermittedList(core.SequenceOf):  # type: ignore[misc]
    _child_spec = _Permitted


class _Constraints(core.Sequence):  # type: ignore[misc]
    _fields: ClassVar = [
        ("must_include", _Names, {"explicit": 0, "optional": True}),
        ("permitted_values", _PermittedList, {"explicit": 1, "optional": True}),
    ]


@dataclass(frozen=True, slots=True)
class NumberList:
    provider_codes: tuple[str, ...] = ()
    numbers: frozenset[str] = frozenset()
    ranges: tuple[tuple[str, int], ...] = ()  # the first number, and how many

    @staticmethod
    def of(certificate: x509.Certificate) -> "NumberList | None":
        der = raw_extension(certificate, TN_AUTH_LIST)
        if der is None:
            return None
        entries = [(entry.name, entry.native) for entry in _Entries.load(der, strict=True)]
        return NumberList(
            tuple(value for kind, value in entries if kind == "spc"),
            frozenset(value for kind, value in entries if kind == "one"),
            tuple((value["start"], value["count"]) for kind, value in entries if kind == "range"),
        )

    def covers(self, number: str) -> bool:
        """Nothing public maps a provider's code to its numbers, so a code covers any."""
        if self.provider_codes or number in self.numbers:
            return True
        return number.isdigit() and any(
            len(start) == len(number) and start.isdigit() and 0 <= int(number) - int(start) < count
            for start, count in self.ranges
        )

    def as_extension(self) -> x509.UnrecognizedExtension:
        entries = [
            *(_Entry("spc", code) for code in self.provider_codes),
            *(_Entry("range", {"start": start, "count": count}) for start, count in self.ranges),
            *(_Entry("one", number) for number in sorted(self.numbers)),
        ]
        return x509.UnrecognizedExtension(TN_AUTH_LIST, _Entries(entries).dump())


@dataclass(frozen=True, slots=True)
class ClaimConstraints:
    required: Iterable[str]
    permitted: Mapping[str, list[str]]

    @staticmethod
    def of(certificate: x509.Certificate) -> "ClaimConstraints | None":
        der = raw_extension(certificate, CLAIM_CONSTRAINTS)
        if der is None:
            return None
        fields = _Constraints.load(der, strict=True).native
        permitted = {entry["claim"]: entry["permitted"] for entry in fields["permitted_values"] or ()}
        return ClaimConstraints(fields["must_include"] or (), permitted)

    def require(self, claims: Mapping[str, Any]) -> None:
        for name in self.required:
            if name not in claims:
                raise CheckFailed(INVALID, f"the certificate demands the claim {excerpt(name)}")
        for name, values in self.permitted.items():
            if name in claims and claims[name] not in values:
                raise CheckFailed(INVALID, f"the certificate does not permit this value of {excerpt(name)}")
