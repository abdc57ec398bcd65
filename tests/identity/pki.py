"""Certificates and revocation lists with any fault or quirk, which `Authority` would never make."""

from datetime import UTC, datetime

from asn1crypto import core, parser, pem
from cryptography import x509
from cryptography.hazmat.primitives import hashes
from cryptography.hazmat.primitives.asymmetric import ec
from cryptography.hazmat.primitives.serialization import Encoding

from harness.signed_requests import NOW
from twisted_sipua.identity.certificates.authority import DAY, new_key
from twisted_sipua.identity.certificates.stir_extensions import NumberList

URI = x509.UniformResourceIdentifier
NUMBERS = NumberList(("000A",)).as_extension()
ECDSA = bytes.fromhex("06082a8648ce3d040302")
ECDSA_SHA1 = bytes.fromhex("06072a8648ce3d0401")


def at(moment):
    return datetime.fromtimestamp(moment, UTC)


def name_of(text):
    return x509.Name.from_rfc4514_string(text if "=" in text else f"CN={text}")


def usage(signs=False, certifies=False, revokes=False):
    return x509.KeyUsage(signs, False, False, False, False, certifies, revokes, False, False)


def sequence(content):
    return parser.emit(0, 1, 16, content)


def signed_again(signed, key, algorithm, change=lambda content: content):
    """A certificate or list from its signed part, with another encoding of the algorithm."""
    content = parser.parse(signed)[4].replace(sequence(ECDSA), sequence(algorithm))
    signed = sequence(change(content))
    signature = key.sign(signed, ec.ECDSA(hashes.SHA1() if algorithm == ECDSA_SHA1 else hashes.SHA256()))
    return sequence(signed + sequence(algorithm) + core.OctetBitString(signature).dump())


class Cert:
    """It signs requests as an `Issued` does. An extension replaces the usual one of its kind."""

    def __init__(
        self,
        name,
        issuer=None,
        *more,
        ca=False,
        critical=(),
        without=(),
        key=None,
        days=9,
        now=NOW,
        algorithm=None,
        change=None,
    ):
        self.key, self.subject, self.issuer = key or new_key("ec"), name_of(name), issuer or self
        self.serial = x509.random_serial_number()
        usual = [x509.BasicConstraints(ca, None), usage(not ca, ca, ca)]
        builder = x509.CertificateBuilder(
            self.issuer.subject,
            self.subject,
            self.key.public_key(),
            self.serial,
            at(now - 9 * DAY),
            at(now + days * DAY),
        )
        for each in {each.oid: each for each in [*usual, *more, *critical]}.values():
            if type(each) not in without:
                builder = builder.add_extension(each, each in usual or each in critical)
        self.certificate = builder.sign(self.issuer.key, hashes.SHA256())
        self.der = self.certificate.public_bytes(Encoding.DER)
        if algorithm or change:
            signed = self.certificate.tbs_certificate_bytes
            self.der = signed_again(signed, self.issuer.key, algorithm or ECDSA, change or bytes)
        self.alone = pem.armor("CERTIFICATE", self.der)
        self.pem = self.alone + (issuer.pem if issuer and issuer.issuer is not issuer else b"")


def point(url, issuer=None, reasons=None):
    named = [x509.DirectoryName(name_of(issuer))] if issuer else None
    return x509.CRLDistributionPoints([x509.DistributionPoint([URI(url)], None, reasons, named)])


def scope(url=None, signers=False, authorities=False, reasons=None, indirect=False):
    return x509.IssuingDistributionPoint(
        url and [URI(url)], None, signers, authorities, reasons, indirect, False
    )


def signer_at(url):
    access = x509.AccessDescription(x509.AuthorityInformationAccessOID.CA_ISSUERS, URI(url))
    return x509.AuthorityInformationAccess([access])


def issued_by(issuer):
    return x509.CertificateIssuer([x509.DirectoryName(issuer.subject)])


def crl(signer, *entries, more=(), made=NOW - 60, lasts=DAY, key=None, algorithm=None):
    """DER. An entry is a serial number, or one followed by its extensions."""
    revoked = []
    for entry in entries:
        serial, *extensions = entry if isinstance(entry, tuple) else [entry]
        builder = x509.RevokedCertificateBuilder(serial, at(made))
        for each in extensions:
            builder = builder.add_extension(each, not isinstance(each, x509.CRLReason))
        revoked.append(builder.build())
    builder = x509.CertificateRevocationListBuilder(signer.subject, at(made), at(made + lasts), [], revoked)
    for each in more:
        builder = builder.add_extension(each, not isinstance(each, x509.AuthorityInformationAccess))
    built = builder.sign(key or signer.key, hashes.SHA256())
    if algorithm:
        return signed_again(built.tbs_certlist_bytes, signer.key, algorithm)
    return built.public_bytes(Encoding.DER)
