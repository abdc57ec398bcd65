"""Trust anchors, and finding a path to one."""

import errno
import ssl
import warnings
from collections.abc import Sequence
from contextlib import suppress
from datetime import UTC, datetime
from pathlib import Path

from cryptography import x509
from cryptography.x509.oid import ExtendedKeyUsageOID
from cryptography.x509.verification import (
    Criticality,
    ExtensionPolicy,
    Policy,
    PolicyBuilder,
    Store,
    VerificationError,
)

from .certificates import split_certificates
from .verdict import UNTRUSTED, CheckFailed

# Some long-lived public roots have the serial number 0, and a user can do nothing about that.
warnings.filterwarnings("ignore", "Parsed a (negative )?serial number", module=r"twisted_sipua\.identity\.")

_PURPOSES = {
    x509.ObjectIdentifier("1.3.6.1.5.5.7.3.20"),  # a SIP domain (RFC 5924)
    ExtendedKeyUsageOID.SERVER_AUTH,
    ExtendedKeyUsageOID.CLIENT_AUTH,
    ExtendedKeyUsageOID.EMAIL_PROTECTION,
    ExtendedKeyUsageOID.ANY_EXTENDED_KEY_USAGE,
}


def _is_authority(_: Policy, __: x509.Certificate, constraints: x509.BasicConstraints) -> None:
    if not constraints.ca:
        raise ValueError("the issuer is not a CA")


def _signs_certificates(_: Policy, __: x509.Certificate, usage: x509.KeyUsage | None) -> None:
    if usage is not None and not usage.key_cert_sign:
        raise ValueError("the issuer's key may not sign certificates")


def _signs_messages(_: Policy, __: x509.Certificate, usage: x509.KeyUsage | None) -> None:
    if usage is not None and not usage.digital_signature:
        raise ValueError("the key may not sign")


def _has_purpose(_: Policy, __: x509.Certificate, purposes: x509.ExtendedKeyUsage | None) -> None:
    if purposes is not None and _PURPOSES.isdisjoint(purposes):
        raise ValueError("the key is for another purpose")


# RFC 5280's rules in place of the web's, which demand a subjectAltName that SHAKEN certificates lack.
_EITHER = Criticality.AGNOSTIC
_COMMON = ExtensionPolicy.permit_all().may_be_present(x509.ExtendedKeyUsage, _EITHER, _has_purpose)
_SIGNER = _COMMON.may_be_present(x509.KeyUsage, _EITHER, _signs_messages)
_AUTHORITY = _COMMON.require_present(x509.BasicConstraints, _EITHER, _is_authority).may_be_present(
    x509.KeyUsage, _EITHER, _signs_certificates
)


class Roots:
    def __init__(self, certificates: Sequence[x509.Certificate], description: str) -> None:
        self.certificates = certificates
        self.description = description
        self._store = Store(list(certificates)) if certificates else None

    @staticmethod
    def from_file(path: Path) -> "Roots":
        try:
            certificates = [
                x509.load_der_x509_certificate(der) for der in split_certificates(path.read_bytes())
            ]
        except OSError as error:
            raise ValueError(f"The roots file {path} cannot be read: {error.strerror}.") from None
        except (ValueError, x509.InvalidVersion):
            raise ValueError(f"The roots file {path} holds a damaged certificate.") from None
        if not certificates:
            raise ValueError(f"The roots file {path} holds no PEM or DER certificate.")
        return Roots(certificates, f"a root in {path.name}")

    @staticmethod
    def of_system() -> "Roots":
        """Reads files: call it in a thread."""
        return Roots(system_certificates(), "one of the system's roots")

    def path(self, chain: Sequence[x509.Certificate], now: float) -> list[x509.Certificate]:
        """From `chain[0]` to a root, by way of any of the rest."""
        if self._store is None:
            raise CheckFailed(UNTRUSTED, "this system has no root certificates; set identity.ca_file")
        verifier = (
            PolicyBuilder()
            .store(self._store)
            .time(datetime.fromtimestamp(now, UTC))
            .extension_policies(ca_policy=_AUTHORITY, ee_policy=_SIGNER)
            .build_client_verifier()
        )
        try:
            return verifier.verify(chain[0], _one_for_each_name(chain[1:])).chain
        except (VerificationError, ValueError, TypeError, KeyError, x509.UnsupportedGeneralNameType):
            raise CheckFailed(
                UNTRUSTED, f"the certificate has no valid chain to {self.description}"
            ) from None


def _one_for_each_name(intermediates: Sequence[x509.Certificate]) -> list[x509.Certificate]:
    """Where several have one name the search branches, and a caller can make it stall the audio."""
    found: dict[x509.Name, x509.Certificate] = {}
    for certificate in intermediates:
        if certificate.subject != certificate.issuer:
            found.setdefault(certificate.subject, certificate)
    return list(found.values())


def system_certificates() -> list[x509.Certificate]:
    """Where OpenSSL looks, which SSL_CERT_FILE and SSL_CERT_DIR change."""
    paths = ssl.get_default_verify_paths()
    files = [Path(paths.cafile)] if paths.cafile else []
    if paths.capath:
        files += Path(paths.capath).glob("????????.[0-9]")
    found: set[bytes] = set()
    for file in files:
        try:
            found.update(split_certificates(file.read_bytes()))
        except (OSError, ValueError) as error:
            # Such a fault passes, and the roots that it hid would be missing for good.
            if isinstance(error, OSError) and error.errno in (errno.EMFILE, errno.ENFILE):
                raise
    certificates = []
    for der in found:
        with suppress(ValueError, x509.InvalidVersion):
            certificates.append(x509.load_der_x509_certificate(der))
    return certificates
