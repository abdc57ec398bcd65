"""Which certificates may speak for a domain."""

import base64

import pytest
from cryptography import x509
from cryptography.hazmat.primitives.asymmetric import rsa
from cryptography.hazmat.primitives.hashes import SHA256
from cryptography.x509.oid import ExtendedKeyUsageOID

from harness.signed_requests import NOW, STI_CA, WEB_CA, assert_fails, authority, invite, ok, rsa_key
from twisted_sipua.identity.certificates import chain, credential
from twisted_sipua.identity.certificates.authority import DAY, Authority, Issued

DNS, URI = x509.DNSName, x509.UniformResourceIdentifier


def named(*names, issuer=WEB_CA, key="ec", common_name="Signer", extensions=()):
    return issuer.issue(
        common_name, key, [*([x509.SubjectAlternativeName(names)] if names else []), *extensions]
    )


@pytest.mark.parametrize(
    ("names", "common_name", "good"),
    [
        ([DNS("other.test"), DNS("Sip.Atlanta.Test")], "x", True),
        ([URI("SIP:sip.atlanta.test")], "x", True),
        ([], "sip.atlanta.test", True),
        ([DNS("other.test")], "sip.atlanta.test", False),
        ([x509.RFC822Name("a@sip.atlanta.test")], "sip.atlanta.test", False),
        ([URI("sip:other.test"), DNS("sip.atlanta.test")], "x", False),
        ([URI("sip:alice@sip.atlanta.test")], "x", False),
        ([URI("https://sip.atlanta.test")], "x", False),
        ([DNS("atlanta.test")], "x", False),
        ([DNS("a.sip.atlanta.test")], "x", False),
        ([DNS("*.atlanta.test")], "x", False),
    ],
)
def test_names_by_rfc_5922(world, names, common_name, good):
    request = world.passport(invite("sip:alice@sip.atlanta.test"), named(*names, common_name=common_name))
    verdict = world.verify(request)
    assert (verdict.vouches, verdict.status) == (good, None if good else 437)


@pytest.mark.parametrize(
    ("name", "host", "good"),
    [
        ("*.atlanta.test", "sip.atlanta.test", True),
        ("*.atlanta.test", "a.sip.atlanta.test", False),
        ("*.atlanta.test", "atlanta.test", False),
        ("*.test", "atlanta.test", False),
    ],
)
def test_rfc_4474_allows_a_wildcard_for_one_label(world, name, host, good):
    request = world.rfc4474(invite(f"sip:alice@{host}"), named(DNS(name), key=rsa_key()))
    assert world.verify(request).vouches is good


def test_an_intermediate_must_be_served_and_must_be_a_ca(world):
    signer = authority("Second", parent=authority("First", parent=WEB_CA)).domain("atlanta.test", "ec")
    assert world.verify(world.passport(signer=signer)).vouches
    assert_fails(world.verify(world.passport(signer=signer, url=world.page(ok(signer.der)))), 437, "chain")

    impostor = authority("Customer")
    usual = impostor.certificate
    # With no key usage, only its basic constraints say that it may not issue.
    customer = x509.CertificateBuilder(
        WEB_CA.root.subject,
        usual.subject,
        usual.public_key(),
        1,
        usual.not_valid_before_utc,
        usual.not_valid_after_utc,
    )
    leaf = impostor.domain("atlanta.test", "ec")
    for is_ca in (True, False):
        issuer = customer.add_extension(x509.BasicConstraints(is_ca, None), True).sign(WEB_CA._key, SHA256())
        signer = Issued(leaf.key, leaf.certificate, (issuer,))
        assert world.verify(world.passport(signer=signer)).status == (None if is_ca else 437)


def test_a_confined_ca_stays_confined(world):
    confined = authority(parent=WEB_CA, extensions=[x509.NameConstraints([DNS("evil.test")], None)])
    for signer in (
        named(DNS("atlanta.test"), issuer=confined),
        named(URI("sip:atlanta.test"), issuer=confined),
        named(issuer=confined, common_name="atlanta.test"),
    ):
        assert world.verify(world.passport(signer=signer)).status == 437
    assert world.verify(world.passport(invite("sip:a@evil.test"), confined.domain("evil.test", "ec"))).vouches


def test_the_wrong_purpose_root_or_key(world):
    code = x509.ExtendedKeyUsage([ExtendedKeyUsageOID.CODE_SIGNING])
    for signer in (named(DNS("atlanta.test"), extensions=[code]), STI_CA.domain("atlanta.test", "ec")):
        assert_fails(world.verify(world.passport(signer=signer)), 437, "no valid chain")
    with_rsa, with_ec = WEB_CA.domain("atlanta.test", rsa_key()), WEB_CA.domain("atlanta.test", "ec")
    assert_fails(world.verify(world.passport(url=world.publish(with_rsa))), 437, "P-256")
    assert_fails(world.verify(world.rfc4474(url=world.publish(with_ec))), 437, "not RSA")


def test_rsa_keys_need_1024_bits(world):
    assert world.verify(
        world.rfc4474(signer=WEB_CA.domain("atlanta.test", rsa.generate_private_key(65537, 1024)))
    ).vouches
    p, q, e = 2**521 - 1, 2**127 - 1, 65537
    d = pow(e, -1, (p - 1) * (q - 1))
    numbers = rsa.RSAPrivateNumbers(
        p, q, d, d % (p - 1), d % (q - 1), pow(q, -1, p), rsa.RSAPublicNumbers(e, p * q)
    )
    signer = WEB_CA.domain("atlanta.test", numbers.private_key())
    assert_fails(world.verify(world.rfc4474(signer=signer)), 437, "fewer than 1024 bits")


@pytest.mark.parametrize("expiring", ["signer", "intermediate"])
def test_a_cached_certificate_is_checked_again(world, expiring):
    brief = 100 / DAY
    issuer = authority(parent=WEB_CA, days=brief if expiring == "intermediate" else 1)
    signer = issuer.issue("atlanta.test", rsa_key(), days=brief if expiring == "signer" else 1)
    url = world.publish(signer)
    assert world.verify(world.rfc4474(None, signer, url)).vouches
    assert_fails(world.verify(world.rfc4474(invite("sip:a@other.test"), signer, url)), 437, "another domain")
    assert_fails(world.verify(world.rfc4474(None, signer, url, age=-200)), 437, "at the time of signing")
    assert len(world.web.addresses) == 1
    world.web.advance(101)
    assert world.verify(world.rfc4474(None, signer, url, age=50)).status == 437


def test_a_certificate_from_the_future(world):
    later = Authority(parent=WEB_CA, wall_clock=lambda: NOW + 2 * DAY).domain("atlanta.test", "ec")
    assert_fails(world.verify(world.passport(signer=later)), 437, "not valid until")


def test_a_tangle_of_intermediates_is_not_searched(world, monkeypatch):
    """Each could have issued each of the next name, so a full search would make hundreds of checks."""
    a, b = authority("A"), authority("B")
    tangle = [issuer._sign(ca._subject, ca._key, (), 1, True) for ca, issuer in [(a, b), (b, a)] * 4]
    signer = a.domain("atlanta.test", "ec")
    searches = []
    validate = chain._validate
    monkeypatch.setattr(chain, "_validate", lambda *given: searches.append(given) or validate(*given))
    request = world.passport(signer=Issued(signer.key, signer.certificate, tuple(tangle)))
    assert_fails(world.verify(request), 437, "no valid chain")
    assert len(searches) == 5


def test_the_forms_in_which_certificates_are_served(world):
    signer = authority(parent=WEB_CA).domain("atlanta.test", "ec")
    ders = list(credential.split_certificates(signer.pem))
    for body in (
        b"".join(ders),
        b"\xef\xbb\xbfsubject=x\r\n" + signer.pem.replace(b"\n", b"\r\n"),
        signer.pem.decode().encode("utf-16"),
        signer.pem + WEB_CA.root_pem,
    ):
        assert world.verify(world.passport(signer=signer, url=world.page(ok(body)))).vouches
    for body in (b"", b"<html>", ders[0][:-9], base64.b64encode(ders[0])):
        verdict = world.verify(world.passport(signer=signer, url=world.page(ok(body))))
        assert_fails(verdict, 436, "not readable PEM or DER")


def test_a_given_certificate_replaces_the_fetch(world):
    signer = WEB_CA.domain("atlanta.test", "ec")
    assert world.verify(world.passport(signer=signer), certificate=signer.der).vouches
    assert not world.web.addresses


def test_the_systems_roots_vouch_for_domains_and_never_for_numbers(make_world, tmp_path, monkeypatch):
    (tmp_path / "system.pem").write_bytes(WEB_CA.root_pem + STI_CA.root_pem)
    monkeypatch.setenv("SSL_CERT_FILE", str(tmp_path / "system.pem"))
    world = make_world(ca_file=None, shaken_ca_file=None)
    assert world.verify(world.rfc4474()).vouches
    assert_fails(world.verify(world.shaken()), 437, "identity.shaken_ca_file")


def test_a_bad_roots_file_names_itself(make_world, tmp_path):
    path = tmp_path / "roots.pem"
    with pytest.raises(ValueError, match=r"roots\.pem cannot be read"):
        make_world(ca_file=path)
    for content, problem in [(b"hello", "no PEM or DER"), (WEB_CA.root_pem[:200], "a damaged")]:
        path.write_bytes(content)
        with pytest.raises(ValueError, match=rf"roots\.pem holds {problem}"):
            make_world(shaken_ca_file=path)
