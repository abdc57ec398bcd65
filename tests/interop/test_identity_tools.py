"""PASSporTs against secsipidx and S/MIME against openssl, each both ways."""

import subprocess
import time

import pytest
from cryptography.hazmat.primitives.serialization import Encoding

from harness.programs.installed import need
from harness.programs.lab_pki import serving_certificates
from harness.signed_requests import (
    CALLEE,
    CALLER,
    NOW,
    WEB_CA,
    World,
    assert_fails,
    authority,
    invite,
    registration,
    rsa_key,
)
from twisted_sipua.identity.certificates.authority import Authority
from twisted_sipua.identity.signatures.passport import jws
from twisted_sipua.identity.signatures.signing import sign_registration, sign_shaken
from twisted_sipua.wire.dates import format_date
from twisted_sipua.wire.parser import BLANK_LINE, parse_fields, parse_message

ROUTE = "<sip:edge@atlanta.test;lr>"


@pytest.fixture
def world(tmp_path):
    return World(tmp_path)


def run(program, *arguments, stdin=b""):
    command = [need(program), *map(str, arguments)]
    return subprocess.run(command, input=stdin, capture_output=True, timeout=60, check=False)


def output(program, *arguments, stdin=b""):
    result = run(program, *arguments, stdin=stdin)
    assert result.returncode == 0, result
    return result.stdout


@pytest.mark.parametrize("attestation", "ABC")
def test_secsipidx_signs_shaken(tmp_path, attestation):
    ca = Authority()  # at the real time, which is what secsipidx signs with
    world = World(tmp_path, shaken_ca_file=ca.write_root(tmp_path / "root.pem"), wall_clock=time.time)
    signer = ca.shaken()
    key, url = signer.write(tmp_path, "carrier")[1], world.publish(signer)
    numbers = ["-orig-tn", "12025550101", "-dest-tn", "12025550199"]
    value = output("secsipidx", "-sign-full", *numbers, "-attest", attestation, "-x5u", url, "-k", key)
    header = ("Identity", value.decode().strip())

    assert_fails(world.verify(invite("sip:+12025550102@atlanta.test", CALLEE, header)), 438, "another caller")
    assert_fails(world.verify(invite(CALLER, "tel:+12025550198", header)), 438, "somebody else")
    verdict = world.verify(invite(CALLER, CALLEE, header))
    assert (verdict.error, verdict.attestation, verdict.vouches) == (None, attestation, attestation == "A")
    assert_fails(world.verify(invite(CALLER, CALLEE, header)), 438, "replay")


@pytest.mark.parametrize("compact", [False, True])
def test_secsipidx_signs_a_plain_passport(world, tmp_path, compact):
    signer = WEB_CA.domain("atlanta.test", "ec")
    key, url = signer.write(tmp_path, "domain")[1], world.publish(signer)
    header = f'{{"alg":"ES256","typ":"passport","x5u":"{url}"}}'
    claims = (
        f'{{"dest":{{"uri":["sip:bob@biloxi.test"]}},"iat":{NOW},"orig":{{"uri":"sip:alice@atlanta.test"}}}}'
    )
    token = (
        output("secsipidx", "-sign", "-header", header, "-payload", claims, "-k", key).decode().split()[-1]
    )
    request = invite()
    request.add("Date", format_date(NOW))
    request.add("Identity", f"{'..' + token.split('.')[2] if compact else token};info=<{url}>")
    verdict = world.verify(request)
    assert (verdict.error, verdict.signer) == (None, "atlanta.test")


def test_secsipidx_verifies_ours(tmp_path):
    ca = Authority()
    signer = ca.shaken()
    certificate = signer.write(tmp_path, "carrier")[0]

    def accepts(value, root=ca):
        roots = [
            "-cert-verify",
            5,
            "-ca-file",
            root.write_root(tmp_path / "root.pem"),
        ]  # dates, and this root
        result = run(
            "secsipidx", "-check", "-identity", value, "-fpubkey", certificate, "-expire", 600, *roots
        )
        return result.returncode == 0

    request = invite(CALLER, CALLEE)
    with serving_certificates(tmp_path) as url:
        sign_shaken(request, signer, f"{url}/carrier.pem", attestation="B")
        value = request.get("identity")
        claims = value.split(".")[1]
        assert accepts(value)
        assert not accepts(value, Authority())
        assert not accepts(value.replace(claims, jws.encode(jws.decode(claims).replace(b'"B"', b'"A"'))))


@pytest.mark.parametrize(
    ("key", "options"),
    [
        ("rsa", []),
        ("rsa", ["-md", "sha1", "-crlfeol"]),
        ("rsa", ["-md", "sha512", "-keyopt", "rsa_padding_mode:pss"]),
        ("ec", ["-noattr"]),
        ("ec", ["-keyid", "-md", "sha384"]),
        ("ec", ["-nodetach"]),
        ("ec", ["-nodetach", "-stream"]),
    ],
    ids=lambda value: value if isinstance(value, str) else " ".join(value),
)
def test_openssl_signs_a_registration(world, tmp_path, key, options):
    signer = authority("Issuer", parent=WEB_CA).domain("atlanta.test", rsa_key() if key == "rsa" else key)
    certificate, key_file = signer.write(tmp_path, "registrar")
    issuer = tmp_path / "issuer.pem"
    issuer.write_bytes(signer.intermediates[0].public_bytes(Encoding.PEM))
    request, response = registration(ROUTE)
    files = ["-signer", certificate, "-inkey", key_file, "-certfile", issuer]
    copy = b"Content-Type: message/sip\r\n\r\n" + response.encode()
    head, body = BLANK_LINE.split(output("openssl", "cms", "-sign", *files, *options, stdin=copy), maxsplit=1)
    for name, value in parse_fields(head).items():
        response.set(name, value)
    response.body = body

    assert world.check_registration(request, response) is None
    assert "another domain" in world.check_registration(request, response, "biloxi.test")
    response.set("Service-Route", "<sip:evil.test;lr>")
    assert "differs from the signed one" in world.check_registration(request, response)


@pytest.mark.parametrize("key", ["rsa", "ec"])
def test_openssl_verifies_our_registration(tmp_path, key):
    _, response = registration(ROUTE)
    signer = authority("Issuer", parent=WEB_CA).domain("atlanta.test", rsa_key() if key == "rsa" else key)
    sign_registration(response, signer, now=NOW)
    entity = f"Content-Type: {response.get('content-type')}\r\n\r\n".encode() + response.body
    verify = ["cms", "-verify", "-CAfile", WEB_CA.write_root(tmp_path / "ca.pem"), "-attime", NOW]

    copy = parse_message(output("openssl", *verify, stdin=entity).partition(b"\r\n\r\n")[2])
    assert (copy.status, copy.call_id, copy.values("service-route")) == (200, response.call_id, [ROUTE])
    assert run("openssl", *verify, stdin=entity.replace(b"sip:edge", b"sip:evil")).returncode != 0
