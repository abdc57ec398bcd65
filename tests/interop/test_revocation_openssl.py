"""Revocation lists that `openssl ca` made, and `openssl verify` as the judge of ours."""

import subprocess
import time

import pytest
from asn1crypto import pem
from cryptography.hazmat.primitives.serialization import Encoding, NoEncryption, PrivateFormat

from harness.programs.installed import need
from tests.identity import test_revocation
from tests.identity.pki import NUMBERS, Cert, crl, issued_by, point, usage
from tests.identity.test_revocation import INDIRECT, PA_NAME, URL, Rig
from twisted_sipua.identity.certificates.authority import new_key

CONFIG = """
[ca]
default_ca = own
[own]
database = index.txt
certificate = ca.pem
private_key = ca.key
default_md = sha384
default_crl_days = 1
[scoped]
authorityKeyIdentifier = issuer
issuingDistributionPoint = critical, @point
[point]
fullname = URI:http://certs.test/crl
onlyuser = TRUE
"""


@pytest.fixture
def openssl(tmp_path):
    def run(words):
        command = [need("openssl"), *words.split()]
        return subprocess.run(
            command, cwd=tmp_path, stdout=subprocess.PIPE, stderr=subprocess.STDOUT, text=True
        )

    return run


@pytest.fixture
def now(monkeypatch):
    monkeypatch.setattr(test_revocation, "NOW", int(time.time()))
    return test_revocation.NOW


@pytest.mark.parametrize(
    ("key", "revoke", "publish"),
    [
        ("ec", "", ""),  # version 1
        ("ec", "-crl_compromise 20200101000000Z", "-crlexts scoped"),
        ("rsa", "-crl_hold holdInstructionReject", ""),
        ("rsa", "-crl_reason superseded", "-sigopt rsa_padding_mode:pss"),
    ],
)
def test_a_list_from_openssl_ca(openssl, tmp_path, now, key, revoke, publish):
    root = Cert("Root", ca=True, key=new_key(key), now=now)
    revoked, good = (Cert(name, root, NUMBERS, point(URL), now=now) for name in ("Revoked", "Good"))
    secret = root.key.private_bytes(Encoding.PEM, PrivateFormat.PKCS8, NoEncryption())
    files = {
        "ca.cnf": CONFIG.encode(),
        "index.txt": b"",
        "ca.pem": root.pem,
        "ca.key": secret,
        "bad.pem": revoked.pem,
    }
    for name, data in files.items():
        (tmp_path / name).write_bytes(data)
    for words in (f"-revoke bad.pem {revoke}", f"-gencrl -out crl.pem {publish}"):
        ran = openssl(f"ca -config ca.cnf {words}")
        assert ran.returncode == 0, ran.stdout
    rig = Rig(root)
    rig.serve((tmp_path / "crl.pem").read_bytes())
    assert rig.check(good) == "good", rig.steps
    assert "was revoked" in rig.check(revoked)


def test_openssl_reads_an_indirect_list_as_we_do(openssl, tmp_path, now):
    """One root for all, since OpenSSL wants the list's signer under the certificate's own."""
    root = Cert("Root", ca=True, now=now)
    one, two = (Cert(name, root, ca=True, now=now) for name in ("One", "Two"))
    administrator = Cert(PA_NAME, root, usage(revokes=True), point(URL + "root"), now=now)
    leaves = [Cert("Carrier", one, NUMBERS, point(URL, PA_NAME), now=now) for _ in range(5)]
    a, b, c, d, _ = (leaf.serial for leaf in leaves)
    listed = crl(administrator, a, (b, issued_by(one)), c, (d, issued_by(two)), more=INDIRECT, made=now - 60)
    (tmp_path / "crls.pem").write_bytes(
        pem.armor("X509 CRL", listed) + pem.armor("X509 CRL", crl(root, made=now - 60))
    )
    (tmp_path / "root.pem").write_bytes(root.pem)
    rig = Rig(root)
    rig.serve(listed)
    rig.serve(administrator.pem, "/signer")
    ours, theirs = [], []
    for leaf in leaves:
        (tmp_path / "all.pem").write_bytes(leaf.pem + administrator.pem)
        ran = openssl(
            "verify -crl_check -extended_crl -CRLfile crls.pem -CAfile root.pem -untrusted all.pem all.pem"
        )
        theirs.append(
            "revoked" if "certificate revoked" in ran.stdout else ran.stdout.replace("all.pem: OK\n", "good")
        )
        ours.append("revoked" if "was revoked" in (state := rig.check(leaf)) else state)
    assert ours == theirs == ["good", "revoked", "revoked", "good", "good"]
