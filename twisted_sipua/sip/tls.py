"""TLS for SIP: our certificate, and the check of a server's (RFC 5922 section 7)."""

import ssl
from collections.abc import Callable
from contextlib import suppress
from typing import Any

from cryptography import x509
from OpenSSL import SSL, crypto
from service_identity import CertificateError, VerificationError
from service_identity.cryptography import verify_certificate_hostname, verify_certificate_ip_address
from twisted.internet.interfaces import IOpenSSLClientConnectionCreator, IOpenSSLServerConnectionCreator
from zope.interface import implementer

from ..textfile import blaming, read_text
from ..wire.uri import Uri, ip_literal
from .hop import Hop

_MAX_PEM_BYTES = 10_000_000
_UNKNOWN_ISSUER = "is not signed by a trusted root; if it has a private root, name that in sip.ca_file"
# OpenSSL's X509_V_ERR numbers.
_CHAIN_PROBLEMS = {
    2: _UNKNOWN_ISSUER,
    9: "is not valid yet; check this machine's clock",
    10: "has expired",
    18: _UNKNOWN_ISSUER,
    19: _UNKNOWN_ISSUER,
    20: _UNKNOWN_ISSUER,
    21: _UNKNOWN_ISSUER,
}


@implementer(IOpenSSLServerConnectionCreator)
class TlsSetup:
    """Raises ValueError, with a sentence for a person, if a file is unusable."""

    def __init__(self, ca_file: str | None, cert_file: str | None, key_file: str | None) -> None:
        self._client, self._server = _new_context(), _new_context()
        self._has_roots = ca_file is not None
        self.has_certificate = cert_file is not None
        if ca_file is not None:
            store = self._client.get_cert_store()
            assert store is not None
            with blaming("sip.ca_file"):
                roots = _certificates(ca_file)
            for root in roots:
                store.add_cert(crypto.X509.from_cryptography(root))
        if cert_file is not None:
            with blaming("sip.cert_file"):
                chain = _certificates(cert_file)
            with blaming("sip.key_file" if key_file else "sip.cert_file"):
                self._use_certificate(chain, cert_file, key_file or cert_file)

    def _use_certificate(self, chain: list[x509.Certificate], cert_file: str, key_file: str) -> None:
        from cryptography.hazmat.primitives.serialization import load_pem_private_key

        leaf, *issuers = chain
        pem = read_text(key_file, _MAX_PEM_BYTES).encode()
        try:
            key: Any = load_pem_private_key(pem, None)
        except (ValueError, TypeError):
            raise ValueError(f"{key_file!r} holds no unencrypted PEM private key") from None
        for context in (self._client, self._server):
            try:
                context.use_certificate(leaf)
                for issuer in issuers:
                    context.add_extra_chain_cert(issuer)
                context.use_privatekey(key)
                context.check_privatekey()
            except (SSL.Error, TypeError):
                raise ValueError(f"the key in {key_file!r} does not go with {cert_file!r}") from None

    def serverConnectionForTLS(self, tlsProtocol: Any) -> SSL.Connection:
        return SSL.Connection(self._server, None)

    def client(self, hop: Hop) -> "ServerCheck":
        if not self._has_roots:
            # The OpenSSL inside cryptography's wheel does not know where this system keeps its roots.
            paths = ssl.get_default_verify_paths()
            self._client.set_default_verify_paths()
            with suppress(SSL.Error):
                self._client.load_verify_locations(paths.cafile, paths.capath)
            self._has_roots = True
        return ServerCheck(self._client, hop)


@implementer(IOpenSSLClientConnectionCreator)
class ServerCheck:
    """Fails the handshake unless the chain and the name are good; `problem` then says which was not."""

    def __init__(self, context: SSL.Context, hop: Hop) -> None:
        self.problem: str | None = None
        self._context = context
        self._names = [name.rstrip(".") for name in (hop.name or hop.host, hop.alias) if name]

    def clientConnectionForTLS(self, tlsProtocol: Any) -> SSL.Connection:
        connection = SSL.Connection(self._context, None)
        connection.set_verify(SSL.VERIFY_PEER, self._verify)
        domains = [name for name in self._names if not ip_literal(name)]
        if domains:
            connection.set_tlsext_host_name(domains[0].encode("ascii"))
        return connection

    def _verify(self, _: SSL.Connection, certificate: crypto.X509, error: int, depth: int, ok: int) -> bool:
        if not ok:
            self.problem = _CHAIN_PROBLEMS.get(error, f"is not valid (OpenSSL verify error {error})")
        elif depth == 0 and not any(_is_for(certificate.to_cryptography(), name) for name in self._names):
            self.problem = f"is not for {' or '.join(self._names)}"
        return self.problem is None


def _is_for(certificate: x509.Certificate, name: str) -> bool:
    """Unlike RFC 5922 section 7.2, a wildcard stands for one label: carriers' certificates have them."""
    verify: Callable[[x509.Certificate, str], None]
    verify = verify_certificate_ip_address if ip_literal(name) else verify_certificate_hostname
    with suppress(VerificationError, CertificateError, ValueError):
        verify(certificate, name)
        return True
    with suppress(x509.ExtensionNotFound, ValueError):
        names = certificate.extensions.get_extension_for_class(x509.SubjectAlternativeName).value
        return name in map(_sip_domain, names.get_values_for_type(x509.UniformResourceIdentifier))
    return False


def _sip_domain(text: str) -> str | None:
    """RFC 5922 section 7.1: only a sip: URI without a user names a domain."""
    with suppress(ValueError):
        uri = Uri.parse(text)
        if uri.scheme == "sip" and "@" not in text:
            return uri.host
    return None


def _new_context() -> SSL.Context:
    context = SSL.Context(SSL.TLS_METHOD)
    context.set_min_proto_version(SSL.TLS1_2_VERSION)
    context.set_options(SSL.OP_NO_COMPRESSION | SSL.OP_NO_RENEGOTIATION)
    return context


def _certificates(path: str) -> list[x509.Certificate]:
    with suppress(OSError, ValueError), open(path, "rb") as file:
        return [x509.load_der_x509_certificate(file.read(_MAX_PEM_BYTES))]
    pem = read_text(path, _MAX_PEM_BYTES).encode()
    try:
        return x509.load_pem_x509_certificates(pem)
    except ValueError:
        raise ValueError(f"{path!r} holds no PEM or DER certificate") from None
