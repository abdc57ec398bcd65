"""Verifying CMS SignedData (RFC 5652 section 5), which `cryptography` can make but not check."""

from dataclasses import dataclass
from typing import Any

from asn1crypto import cms
from cryptography.exceptions import InvalidSignature, UnsupportedAlgorithm
from cryptography.hazmat.primitives import hashes
from cryptography.hazmat.primitives.asymmetric import ec, padding, rsa

from twisted_sipua.identity.certificates.credential import MAX_CHAIN, Credential, mismatch
from twisted_sipua.identity.verdict import INVALID, UNTRUSTED, CheckFailed

# RFC 3261 section 23.3 makes SHA-1 the one that every implementation must accept.
_HASHES: dict[str, hashes.HashAlgorithm] = {
    "sha1": hashes.SHA1(),
    "sha256": hashes.SHA256(),
    "sha384": hashes.SHA384(),
    "sha512": hashes.SHA512(),
}


@dataclass(frozen=True, slots=True)
class SignedData:
    """The first signer's part of the structure."""

    credential: Credential
    content: bytes | None  # None in a detached signature
    signature: bytes
    hash_name: str
    uses_pss: bool
    attributes: bytes | None  # where present they are what is signed, and hold the content's digest
    content_digest: bytes | None

    @staticmethod
    def parse(der: bytes) -> "SignedData":
        try:
            return _parse(der)
        except CheckFailed:
            raise
        except Exception:
            # asn1crypto decodes on first use, and reports damage with many kinds of exception.
            raise CheckFailed(INVALID, "the S/MIME signature cannot be read") from None

    def require_signature(self, content: bytes) -> None:
        algorithm = _HASHES.get(self.hash_name)
        if algorithm is None:
            raise CheckFailed(INVALID, f"the digest algorithm {self.hash_name[:40]} is not supported")
        if self.attributes is not None:
            digest = hashes.Hash(algorithm)
            digest.update(content)
            if digest.finalize() != self.content_digest:
                raise mismatch()
            content = self.attributes
        key = self.credential.key
        try:
            if isinstance(key, rsa.RSAPublicKey):
                pss = padding.PSS(padding.MGF1(algorithm), padding.PSS.AUTO)
                key.verify(self.signature, content, pss if self.uses_pss else padding.PKCS1v15(), algorithm)
            elif isinstance(key, ec.EllipticCurvePublicKey):
                key.verify(self.signature, content, ec.ECDSA(algorithm))
            else:
                raise CheckFailed(UNTRUSTED, "the certificate's key is neither RSA nor EC")
        except (InvalidSignature, UnsupportedAlgorithm, ValueError):
            raise mismatch() from None


def _parse(der: bytes) -> SignedData:
    info = cms.ContentInfo.load(der)
    if info["content_type"].native != "signed_data":
        raise CheckFailed(INVALID, "the S/MIME body is not a signature")
    data = info["content"]
    signer = data["signer_infos"][0]
    attributes = content_digest = None
    if data["encap_content_info"]["content_type"].native != "data":
        raise CheckFailed(INVALID, "what is signed is not a MIME body")
    if signer["signed_attrs"]:
        # Section 5.4: they are signed as a SET, not under the tag that they travel with.
        attributes = b"\x31" + signer["signed_attrs"].dump()[1:]
        values = {attribute["type"].native: attribute["values"] for attribute in signer["signed_attrs"]}
        if values["content_type"].native != ["data"]:
            raise CheckFailed(INVALID, "what is signed is not a MIME body")
        content_digest = values["message_digest"][0].native
    return SignedData(
        _credential(data, signer["sid"]),
        data["encap_content_info"]["content"].native,
        signer["signature"].native,
        signer["digest_algorithm"]["algorithm"].native,
        signer["signature_algorithm"]["algorithm"].native == "rsassa_pss",
        attributes,
        content_digest,
    )


def _credential(data: Any, signer_id: Any) -> Credential:
    """The certificates come in no order."""
    choices = list(data["certificates"] or ())[:MAX_CHAIN]
    certificates = [choice.chosen for choice in choices if choice.name == "certificate"]
    for certificate in certificates:
        if _identifies(signer_id, certificate):
            others = [other.dump() for other in certificates if other is not certificate]
            return Credential.of(certificate.dump(), others)
    raise CheckFailed(UNTRUSTED, "the signer's certificate is not included")


def _identifies(signer_id: Any, certificate: Any) -> bool:
    if signer_id.name == "subject_key_identifier":
        return bool(certificate.key_identifier == signer_id.native)
    wanted = signer_id.chosen
    return bool(
        certificate.serial_number == wanted["serial_number"].native
        and certificate.issuer.dump() == wanted["issuer"].dump()
    )
