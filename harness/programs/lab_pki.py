"""The lab's certificates, and the web server that verifiers fetch them from."""

import contextlib
import datetime
import functools
import http.server
import ipaddress
import socketserver
import threading

from cryptography import x509
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import ec, rsa
from cryptography.x509.oid import NameOID

# RFC 8226 section 9: authority for the service provider code 123A.
TN_AUTH_LIST = x509.UnrecognizedExtension(
    x509.ObjectIdentifier("1.3.6.1.5.5.7.1.26"), b"\x30\x08\xa0\x06\x16\x04" + b"123A"
)


def issue(folder, name, key, issuer=None, extensions=()):
    """Write NAME.key, NAME.pem and NAME.der; without an issuer, a self-signed root."""
    subject = x509.Name([x509.NameAttribute(NameOID.COMMON_NAME, name)])
    issuer_name, issuer_key = issuer or (subject, key)
    now, day = datetime.datetime.now(datetime.UTC), datetime.timedelta(days=1)
    root = issuer is None
    builder = x509.CertificateBuilder(
        issuer_name, subject, key.public_key(), x509.random_serial_number(), now - day, now + 30 * day
    )
    usage = x509.KeyUsage(not root, False, False, False, False, root, root, False, False)
    for extension in (x509.BasicConstraints(root, None), usage):
        builder = builder.add_extension(extension, critical=True)
    for extension in (
        x509.SubjectKeyIdentifier.from_public_key(key.public_key()),
        x509.AuthorityKeyIdentifier.from_issuer_public_key(issuer_key.public_key()),
        *extensions,
    ):
        builder = builder.add_extension(extension, critical=False)
    certificate = builder.sign(issuer_key, hashes.SHA256())
    pem = serialization.Encoding.PEM
    (folder / f"{name}.key").write_bytes(
        key.private_bytes(pem, serialization.PrivateFormat.TraditionalOpenSSL, serialization.NoEncryption())
    )
    (folder / f"{name}.pem").write_bytes(certificate.public_bytes(pem))
    (folder / f"{name}.der").write_bytes(certificate.public_bytes(serialization.Encoding.DER))
    return subject, key


def make_pki(folder, addresses):
    """`addresses` maps each domain to its proxy's address; its certificate names both."""
    ca = issue(folder, "ca", rsa.generate_private_key(65537, 2048))
    for domain, address in addresses.items():
        names = x509.SubjectAlternativeName(
            [x509.DNSName(domain), x509.IPAddress(ipaddress.ip_address(address))]
        )
        issue(folder, domain, rsa.generate_private_key(65537, 2048), ca, [names])
    sti_ca = issue(folder, "sti-ca", ec.generate_private_key(ec.SECP256R1()))
    issue(folder, "shaken", ec.generate_private_key(ec.SECP256R1()), sti_ca, [TN_AUTH_LIST])


class _Certificates(http.server.SimpleHTTPRequestHandler):
    def do_GET(self):
        if self.path.endswith((".der", ".pem")):
            super().do_GET()
        else:
            self.send_error(404)

    def log_message(self, *_):
        pass


@contextlib.contextmanager
def serving_certificates(folder):
    """Yields the base URL."""
    handler = functools.partial(_Certificates, directory=folder)
    with socketserver.ThreadingTCPServer(("127.0.0.1", 0), handler) as server:
        server.daemon_threads = True
        threading.Thread(target=server.serve_forever, args=(0.1,), daemon=True).start()
        try:
            yield f"http://127.0.0.1:{server.server_address[1]}"
        finally:
            server.shutdown()
