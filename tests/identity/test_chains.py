"""Chains as carriers serve them, and the reason that a bad one is refused with."""

import random
from itertools import permutations

import pytest
from asn1crypto import core, parser
from cryptography import x509
from cryptography.hazmat.primitives.asymmetric import ec, rsa
from twisted.logger import capturedLogs, formatEvent

from harness.signed_requests import NOW, assert_fails, ok
from tests.identity.pki import ECDSA, ECDSA_SHA1, NUMBERS, Cert, point, sequence, usage
from twisted_sipua.identity.certificates.credential import Credential, mismatch
from twisted_sipua.identity.certificates.roots import Roots
from twisted_sipua.identity.certificates.stir_extensions import TN_AUTH_LIST
from twisted_sipua.identity.verdict import CheckFailed

ROOT = Cert("Root", ca=True)
ISSUER = Cert("Issuer", ROOT, ca=True)
CARRIER = Cert("Carrier", ISSUER, NUMBERS)
NULL = ECDSA + b"\x05\x00"
POLICY = x509.CertificatePolicies(
    [x509.PolicyInformation(x509.ObjectIdentifier("2.16.840.1.114569.1.1.1"), None)]
)
UNKNOWN = x509.UnrecognizedExtension(x509.ObjectIdentifier("1.2.3.4"), b"\x05\x00")
NOT_BASE64 = b"-----BEGIN CERTIFICATE-----\nA\n-----END CERTIFICATE-----\n"
CUT_SHORT = ISSUER.alone[:288] + b"\n-----END CERTIFICATE-----\n"


@pytest.fixture
def roots(tmp_path):
    def load(data=ROOT.pem):
        (tmp_path / "sti.pem").write_bytes(data)
        return Roots.from_file(tmp_path / "sti.pem")

    return load


def path(data, roots, signer=None):
    def check(candidate):
        if signer is not None and candidate.key != signer.key.public_key():
            raise mismatch()
        steps.append("It signed.")
        return candidate.trusted(roots, NOW, NOW, steps)

    steps = []
    return [each.name.strip("'") for each in Credential.parse(data).as_signer(check, steps).path]


def test_null_after_the_algorithm_at_every_level(roots):
    root = Cert("Root", ca=True, algorithm=NULL)
    signer = Cert("Mobile", Cert("Sub", root, ca=True, algorithm=NULL), NUMBERS, algorithm=NULL)
    assert path(signer.pem, roots(root.pem)) == ["Mobile", "Sub", "Root"]


def test_the_signature_is_checked_over_the_bytes_that_came(roots):
    """It is good over the copy without the NULL, which is the one that the fields are read from."""
    plain = Cert("Mobile", ROOT, NUMBERS)
    signed = parser.parse(plain.certificate.tbs_certificate_bytes)[4].replace(sequence(ECDSA), sequence(NULL))
    forged = sequence(
        sequence(signed) + sequence(NULL) + core.OctetBitString(plain.certificate.signature).dump()
    )
    with pytest.raises(CheckFailed, match="'Mobile' was not signed by its issuer's key"):
        path(forged, roots())


def test_a_false_that_der_leaves_out(roots):
    def spell_out(content):
        assert b"\x55\x1d\x0f\x01\x01\xff" in content
        return content.replace(b"\x55\x1d\x0f\x01\x01\xff", b"\x55\x1d\x0f\x01\x01\x00")

    not_a_ca = x509.UnrecognizedExtension(x509.BasicConstraints.oid, b"\x30\x03\x01\x01\x00")
    assert path(Cert("Old", ROOT, NUMBERS, not_a_ca, change=spell_out).pem, roots()) == ["Old", "Root"]


def test_critical_policies_and_distribution_points(roots):
    issuer = Cert("Net", ROOT, ca=True, critical=[POLICY])
    signer = Cert("Voice", issuer, NUMBERS, critical=[POLICY, point("http://certs.test/crl")])
    assert path(signer.pem, roots()) == ["Voice", "Net", "Root"]


SPARES = {
    "the root": ROOT.alone,
    "a copy": ISSUER.alone,
    "not base64": NOT_BASE64,
    "cut short": CUT_SHORT,
    "another CA": Cert("Other", ca=True).alone,
    "another carrier": Cert("Other", ISSUER, NUMBERS).alone,
    "last year's": Cert("Carrier", ISSUER, NUMBERS, key=CARRIER.key, days=-1).alone,
    "an expired issuer": Cert("Issuer", ROOT, ca=True, key=ISSUER.key, days=-1).alone,
    "an issuer's old key": Cert("Issuer", ROOT, ca=True).alone,
    "a cross certificate": Cert("Issuer", Cert("Abroad", ca=True), ca=True, key=ISSUER.key).alone,
}


@pytest.mark.parametrize("spare", SPARES)
def test_any_order_with_a_spare(roots, spare):
    trusted = roots()
    for order in permutations([CARRIER.alone, ISSUER.alone, SPARES[spare]]):
        assert path(b"".join(order), trusted, CARRIER) == ["Carrier", "Issuer", "Root"]


def test_a_good_spare_does_not_vouch_for_the_signer(roots):
    forger = Cert("Forger", Cert("Issuer", ca=True), NUMBERS)
    for order in permutations([forger.alone, CARRIER.alone, ISSUER.alone]):
        with pytest.raises(CheckFailed, match="'Forger' was not signed by its issuer's key"):
            path(b"".join(order), roots(), forger)


def test_a_call_finds_its_signer_among_two(make_world, tmp_path):
    (tmp_path / "roots.pem").write_bytes(ROOT.pem)
    world = make_world(shaken_ca_file=tmp_path / "roots.pem")
    forger = Cert("Forger", None, NUMBERS)
    url = world.page(ok(ISSUER.alone + SPARES["another carrier"] + CARRIER.alone + forger.alone))
    assert world.verify(world.shaken(signer=CARRIER, url=url)).signer == "Carrier"
    assert_fails(world.verify(world.shaken(signer=forger, url=url)), 437, "'Forger' signed itself")


def test_a_damaged_signer_is_not_mistaken_for_its_issuer():
    with pytest.raises(CheckFailed, match="not readable"):
        Credential.parse(NOT_BASE64 + ISSUER.alone)


def test_the_users_certificates_need_not_be_roots(roots):
    assert path(CARRIER.alone, roots(ROOT.pem + ISSUER.alone)) == ["Carrier", "Issuer"]
    assert path(CARRIER.alone, roots(ISSUER.alone)) == ["Carrier", "Issuer"]
    assert path(CARRIER.alone, roots(CARRIER.alone)) == ["Carrier"]
    assert path(CARRIER.pem, roots(SPARES["an expired issuer"] + ROOT.pem)) == ["Carrier", "Issuer", "Root"]
    assert path(CARRIER.pem, roots(Cert("Root", ca=True).pem + ROOT.pem)) == ["Carrier", "Issuer", "Root"]


def below(*more, **options):
    return Cert("Carrier", Cert("Sub", ROOT, *more, **{"ca": True} | options), NUMBERS).pem


def with_own_root():
    root = Cert("Root", ca=True)
    return Cert("Carrier", root, NUMBERS).pem + root.pem


def too_deep():
    last = Cert("Last", ROOT, x509.BasicConstraints(True, 0), ca=True)
    return Cert("Carrier", Cert("Sub", last, ca=True), NUMBERS).pem


CODE = x509.ExtendedKeyUsage([x509.ExtendedKeyUsageOID.CODE_SIGNING])
REFUSED = [
    (CARRIER.alone, "'Carrier' is issued by 'Issuer', which is not one of the roots"),
    (Cert("Carrier", Cert("Sub", Cert("Far", ca=True), ca=True)).pem, "'Sub' is issued by 'Far', which"),
    (Cert("Root", None, NUMBERS).pem, "'Root' signed itself"),
    (with_own_root(), "'Carrier' was not signed by its issuer's key"),
    (too_deep(), "'Last' allows fewer CAs"),
    (below(days=-1), "'Sub' expired on Thu, 14 Jan 2027"),
    (below(now=NOW + 10**6), "'Sub' is not valid until"),
    (below(ca=False), "'Sub' is not a CA"),
    (below(without=[x509.BasicConstraints]), "'Sub' is not a CA"),
    (below(usage(signs=True)), "'Sub' may not sign certificates"),
    (below(CODE), "'Sub' is for another purpose"),
    (below(critical=[UNKNOWN]), "'Sub' has the critical extension 1.2.3.4"),
    (below(critical=[x509.PolicyConstraints(0, None)]), "'Sub' has the critical extension 2.5.29.36"),
    (below(algorithm=ECDSA_SHA1), "'Sub' is signed with SHA1"),
    (below(key=rsa.generate_private_key(65537, 1024)), "'Sub' has an RSA key of fewer than 2048 bits"),
    (below(key=ec.generate_private_key(ec.SECP192R1())), "'Sub' has a key that is not RSA, P-256"),
    (
        below(x509.UnrecognizedExtension(TN_AUTH_LIST, b"\x30\x02\x13\x00")),
        "'Sub' has a malformed TNAuthList",
    ),
    (Cert("Carrier", ROOT, algorithm=ECDSA_SHA1).pem, "'Carrier' is signed with SHA1"),
    (Cert("Carrier", ROOT, usage(revokes=True)).pem, "'Carrier' may not sign messages"),
    (Cert("Carrier", ROOT, critical=[UNKNOWN]).pem, "'Carrier' has the critical extension 1.2.3.4"),
]


@pytest.mark.parametrize(("data", "reason"), REFUSED, ids=[reason for _, reason in REFUSED])
def test_a_refusal_names_the_certificate_and_why(roots, data, reason):
    with pytest.raises(CheckFailed, match=reason) as refusal:
        path(data, roots())
    assert refusal.value.status == 437


def test_a_root_is_held_to_the_same_rules(roots):
    for root, reason in [(Cert("Pinned"), "is not a CA"), (Cert("Old", ca=True, days=-1), "expired on")]:
        with pytest.raises(CheckFailed, match=reason):
            path(Cert("Carrier", root, NUMBERS).pem, roots(root.pem))


@pytest.mark.parametrize("name", ["bank.example.test", "*.example.test", "bank.example.test."])
def test_an_excluded_name_cannot_be_spelled_another_way(roots, name):
    issuer = Cert(
        "Sub", ROOT, ca=True, critical=[x509.NameConstraints(None, [x509.DNSName("bank.example.test")])]
    )
    signer = Credential.parse(Cert("Web", issuer, x509.SubjectAlternativeName([x509.DNSName(name)])).pem)
    with pytest.raises(CheckFailed, match=r"may not certify|another domain"):
        signer.trusted(roots(), NOW, NOW, []).require_domain("bank.example.test", wildcards=True)


def test_a_damaged_root_is_skipped_and_named(roots):
    with capturedLogs() as events:
        loaded = roots(NOT_BASE64 + ROOT.pem + CUT_SHORT)
    assert path(CARRIER.pem, loaded) == ["Carrier", "Issuer", "Root"]
    assert [formatEvent(event) for event in events] == loaded.skipped
    assert [each.split()[1] for each in loaded.skipped] == ["1", "3"]
    assert "sti.pem ('Issuer') is damaged, and is skipped" in loaded.skipped[1]


def test_no_changed_byte_passes_or_crashes(roots):
    trusted, choose = roots(), random.Random(1)
    issuer = Cert("Sub", ROOT, point("http://certs.test/crl"), ca=True, algorithm=NULL)
    data = Cert("Carrier", issuer, NUMBERS, POLICY).der + issuer.der
    for position in range(0, len(data), 2):
        changed = bytearray(data)
        changed[position] ^= 1 << choose.randrange(8)
        with pytest.raises(CheckFailed):
            path(bytes(changed), trusted)
