"""A certificate revocation list (RFC 5280 section 5): who signed it, whom it speaks for, and what it says.

`cryptography` refuses the same encodings here as in certificates, so asn1crypto reads it.
"""

from collections.abc import Iterator
from typing import Any, NamedTuple

from asn1crypto import core, crl
from asn1crypto import x509 as asn1_x509
from cryptography import x509
from cryptography.exceptions import InvalidSignature, UnsupportedAlgorithm
from cryptography.hazmat.primitives import hashes
from cryptography.hazmat.primitives.asymmetric import ec, padding, rsa

from twisted_sipua.identity.certificates import der
from twisted_sipua.identity.certificates.chain import DAMAGE
from twisted_sipua.identity.certificates.reading import Certificate, NameKey, extension, name_key, pem_blocks
from twisted_sipua.identity.revocation.distribution_points import Point, Revocable
from twisted_sipua.wire.grammar import excerpt

DEFAULT_LIFETIME = 86400  # of a list with no nextUpdate
MAX_HEAD_BYTES = 4096  # which are decoded on the reactor, before the signature is checked

_HASHES: dict[str, hashes.HashAlgorithm] = {
    "sha256": hashes.SHA256(),
    "sha384": hashes.SHA384(),
    "sha512": hashes.SHA512(),
}
_UNDERSTOOD = {
    "authority_information_access",
    "authority_key_identifier",
    "crl_number",
    "issuer_alt_name",
    "issuing_distribution_point",
}
_REASON, _HOLD_INSTRUCTION, _INVALIDITY_DATE, _CERTIFICATE_ISSUER = (
    bytes([0x55, 0x1D, last]) for last in (21, 23, 24, 29)
)
_REMOVE_FROM_CRL = b"\x0a\x01\x08"


class Unusable(Exception):
    """The message is a clause about the list, for a person."""


class Entries(NamedTuple):
    dates: dict[NameKey, dict[int, bytes]]  # by issuer and serial number, still encoded
    name_issuers: bool


class SignedList:
    """A list as it arrived, which is not yet to be believed. Raises Unusable."""

    def __init__(self, data: bytes) -> None:
        if not data.startswith(b"\x30"):
            data = next(pem_blocks(data, "X509 CRL"), b"")
        try:
            self._read(data)
        except Unusable:
            raise
        except Exception:
            # asn1crypto decodes on first use, and reports damage with many kinds of exception.
            raise Unusable("it is not a readable CRL") from None

    def _read(self, data: bytes) -> None:
        # Everything is read from the bytes that the signature covers.
        signed, _, signature = der.elements(next(der.elements(data)).content)
        self._signed, self._signature = signed.encoded, signature.content[1:]
        sizes = sum(len(each.encoded) for each in der.at_most(7, signed.content))
        fields = crl.TbsCertList.load(self._signed)
        self._entries: bytes = fields["revoked_certificates"].contents or b""
        if sizes - len(self._entries) > MAX_HEAD_BYTES:
            raise Unusable(f"it has more than {MAX_HEAD_BYTES // 1024} KiB beside its entries")
        self._algorithm, self._hash = fields["signature"].signature_algo, fields["signature"].hash_algo
        self.issuer = _key_of(fields["issuer"])
        self.issuer_name = excerpt(str(fields["issuer"].native.get("common_name", "an unnamed issuer")))
        self.this_update: float = fields["this_update"].native.timestamp()
        until = fields["next_update"].native
        self.next_update: float = until.timestamp() if until else self.this_update + DEFAULT_LIFETIME
        found = {}
        for each in fields["crl_extensions"] or ():
            name = each["extn_id"].native
            if name == "delta_crl_indicator":
                raise Unusable("it is a delta CRL, which is not supported")
            if name in _UNDERSTOOD:
                found[name] = each["extn_value"].parsed
            elif each["critical"].native:
                raise Unusable(f"it has the unknown critical extension {excerpt(each['extn_id'].dotted)}")
        self.number: int = found["crl_number"].native if "crl_number" in found else 0
        self.signer_urls: list[str] = [
            _url(access["access_location"])
            for access in found.get("authority_information_access", ())
            if access["access_method"].native == "ca_issuers"
            and access["access_location"].name == "uniform_resource_identifier"
        ]
        self.scope = _Scope.of(found.get("issuing_distribution_point"))
        if self._hash not in _HASHES:
            raise Unusable(f"it is signed with {self._hash.upper()}, which is not accepted")

    def is_signed_by(self, signer: Certificate) -> bool:
        if signer.subject != self.issuer:
            return False
        digest = _HASHES[self._hash]
        try:
            key = signer.key
            if isinstance(key, ec.EllipticCurvePublicKey) and self._algorithm == "ecdsa":
                key.verify(self._signature, self._signed, ec.ECDSA(digest))
            elif isinstance(key, rsa.RSAPublicKey) and self._algorithm == "rsassa_pkcs1v15":
                key.verify(self._signature, self._signed, padding.PKCS1v15(), digest)
            elif isinstance(key, rsa.RSAPublicKey) and self._algorithm == "rsassa_pss":
                pss = padding.PSS(padding.MGF1(digest), padding.PSS.AUTO)
                key.verify(self._signature, self._signed, pss, digest)
            else:
                return False
        except (InvalidSignature, UnsupportedAlgorithm, ValueError):
            return False
        return True

    def entries(self) -> Entries:
        """Slow for a long list: call it in a thread, once the signature is known to be good."""
        dates: dict[NameKey, dict[int, bytes]] = {}
        issuers: dict[bytes, list[NameKey]] = {}
        current = [self.issuer]
        try:
            for entry in der.elements(self._entries):
                serial, date, *more = der.elements(entry.content)
                values = dict(_entry_extensions(more[0].content)) if more else {}
                # Section 5.3.3: an issuer holds for the entries that follow, until another is named.
                if (named := values.get(_CERTIFICATE_ISSUER)) is not None:
                    if named not in issuers:
                        issuers[named] = _directory_names(asn1_x509.GeneralNames.load(named))
                    current = issuers[named]
                if not current:
                    raise Unusable("an entry's issuer is not a distinguished name")
                if values.get(_REASON) != _REMOVE_FROM_CRL:
                    for issuer in current:
                        dates.setdefault(issuer, {})[int.from_bytes(serial.content, signed=True)] = (
                            date.encoded
                        )
        except DAMAGE:
            raise Unusable("one of its entries is damaged") from None
        return Entries(dates, bool(issuers))


class _Scope(NamedTuple):
    """The issuingDistributionPoint (section 5.2.5)."""

    names: frozenset[str | NameKey] | None = None
    signers: bool = True
    authorities: bool = True
    all_reasons: bool = True
    indirect: bool = False

    @staticmethod
    def of(point: Any) -> "_Scope":
        if point is None:
            return _Scope()
        names = None
        if not isinstance(name := point["distribution_point"], core.Void):
            listed = name.chosen if name.name == "full_name" else ()
            urls = [_url(each) for each in listed if each.name == "uniform_resource_identifier"]
            names = frozenset[str | NameKey]([*urls, *_directory_names(listed)])
        other = point["only_contains_attribute_certs"].native
        return _Scope(
            names,
            not other and not point["only_contains_ca_certs"].native,
            not other and not point["only_contains_user_certs"].native,
            point["only_some_reasons"].native is None,
            point["indirect_crl"].native,
        )


class RevocationList:
    """A list whose signature is `signer`'s. `delegated` where that is trusted to sign for other CAs."""

    def __init__(self, signed: SignedList, entries: Entries, signer: Certificate, delegated: bool) -> None:
        self.this_update, self.next_update = signed.this_update, signed.next_update
        self.edition = signed.this_update, signed.number
        self.all_reasons = signed.scope.all_reasons
        self.size = sum(map(len, entries.dates.values()))
        self._scope = signed.scope
        self._dates = entries.dates
        self._signer = signer
        self._delegated = delegated and (signed.scope.indirect or entries.name_issuers)
        usage = extension(signer.fields, x509.KeyUsage)
        self._may_sign = usage is None or usage.crl_sign

    def scope_fault(self, revocable: Revocable, point: Point) -> str | None:
        """Why the list does not speak for this certificate (section 6.3.3), or None."""
        if not self._may_sign:
            return f"{self._signer.name} signed it, and may not sign revocation lists"
        if not self._has_right_signer(revocable, point):
            return f"{self._signer.name} signed it, and does not speak for {revocable.issuer.name}"
        if self._scope.names is not None and self._scope.names.isdisjoint(point.names):
            return "it is for another distribution point"
        if not (self._scope.authorities if revocable.is_authority else self._scope.signers):
            return "it is for another kind of certificate"
        return None

    def _has_right_signer(self, revocable: Revocable, point: Point) -> bool:
        signer, issuer = self._signer, revocable.issuer
        if signer.der == issuer.der or (signer.subject == issuer.subject and signer.key == issuer.key):
            return True
        if point.list_issuers:
            # Some of SHAKEN's CAs leave the town and the state out of the administrator's name.
            return self._delegated and any(name and name <= signer.subject for name in point.list_issuers)
        # Nearly half of them give the administrator's URL and no name at all.
        return self._delegated and revocable.for_numbers

    def revoked_at(self, revocable: Revocable) -> float | None:
        serials = self._dates.get(revocable.certificate.issuer)
        date = serials.get(revocable.serial) if serials else None
        if date is None:
            return None
        try:
            return float(asn1_x509.Time.load(date).native.timestamp())
        except (*DAMAGE, AttributeError, OverflowError):
            return self.this_update


def _entry_extensions(data: bytes) -> Iterator[tuple[bytes, bytes]]:
    for each in der.elements(data):
        oid, *critical, value = der.elements(each.content)
        if oid.content in (_REASON, _CERTIFICATE_ISSUER):
            yield oid.content, value.content
        elif (
            critical and any(critical[0].content) and oid.content not in (_HOLD_INSTRUCTION, _INVALIDITY_DATE)
        ):
            raise Unusable("one of its entries has an unknown critical extension")


def _directory_names(names: Any) -> list[NameKey]:
    return [_key_of(name.chosen) for name in names if name.name == "directory_name"]


def _key_of(name: Any) -> NameKey:
    return name_key((each["type"].dotted, each["value"].native) for part in name.chosen for each in part)


def _url(name: Any) -> str:
    """As written: asn1crypto's own reading undoes percent signs."""
    return str(name.chosen.contents.decode("latin-1"))
