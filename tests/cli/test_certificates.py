"""`sipua verify` with a certificate alone, and `sipua roots`. The STI-PA is a stand-in on loopback."""

import json
import textwrap
import threading
import time
from http.server import BaseHTTPRequestHandler, HTTPServer

import pytest
from cryptography import x509

from harness.programs.processes import free_port
from harness.signed_requests import CALLEE, CALLER, NOW, invite
from tests.identity.pki import ECDSA, NUMBERS, Cert, crl, issued_by, point, scope, signer_at, usage
from twisted_sipua.identity.certificates.ca_list import CaList
from twisted_sipua.identity.certificates.stir_extensions import TN_AUTH_LIST
from twisted_sipua.identity.signatures.passport import jws
from twisted_sipua.identity.signatures.signing import sign_shaken

TODAY = int(time.time())
ROOT, PA_ROOT = (Cert(name, ca=True, now=TODAY) for name in ("Root", "PA Root"))
MOBILE = Cert("Mobile Root", ca=True, now=TODAY, algorithm=ECDSA + b"\x05\x00")
ISSUER = Cert("Issuer", ROOT, ca=True, now=TODAY)
LIST_SIGNER = Cert("PA List", PA_ROOT, now=TODAY)
DAMAGED = Cert("Broken", ca=True).pem[:300] + b"\n-----END CERTIFICATE-----\n"
X5U = "https://pa.invalid/signer.crt"
CHAIN = ("verify", "--certificate", "chain.pem", "--shaken-ca-file", "sti.pem")
LOCAL = ("--fetch-allow", "127.0.0.1")


def token(entries=(ROOT.pem, MOBILE.pem), key=LIST_SIGNER.key, alg="ES256", **more):
    payload = {"version": "1.0", "exp": TODAY + 3600, "trustList": [each.decode() for each in entries]} | more
    signed = f"{jws.encode_object({'alg': alg, 'x5u': X5U})}.{jws.encode_object(payload)}"
    return f"{signed}.{jws.encode(jws.sign(key, signed))}"


def published(*entries, **options):
    return json.dumps(
        {"status": "success", "message": "e.g. this", "caList": token(*entries, **options)}
    ).encode()


@pytest.fixture
def site():
    class Handler(BaseHTTPRequestHandler):
        def do_GET(self):
            server.visits.append(self.path)
            self.send_response(200 if self.path in server.pages else 404)
            self.end_headers()
            self.wfile.write(server.pages.get(self.path, b""))

        def log_message(self, *_):
            pass

    with HTTPServer(("127.0.0.1", 0), Handler) as server:
        server.pages, server.visits, server.url = {}, [], f"http://127.0.0.1:{server.server_port}"
        threading.Thread(target=server.serve_forever, args=[0.02]).start()
        yield server
        server.shutdown()


@pytest.fixture
def files(tmp_path):
    def write(**contents):
        for name, data in contents.items():
            (tmp_path / f"{name}.pem").write_bytes(data)

    write(sti=ROOT.pem)
    return write


def test_from_the_list_to_a_revoked_certificate(sipua, site, files, tmp_path):
    good, revoked = (
        Cert(name, ISSUER, NUMBERS, point(f"{site.url}/crl", "PA CRL"), now=TODAY) for name in "AB"
    )
    signer = Cert("PA CRL", PA_ROOT, usage(revokes=True), now=TODAY)
    more = [scope(indirect=True), signer_at(f"{site.url}/crl-signer")]
    site.pages |= {
        "/list": published(),
        "/list-signer": LIST_SIGNER.pem + PA_ROOT.pem,
        "/crl": crl(signer, (revoked.serial, issued_by(ISSUER)), more=more, made=TODAY),
        "/crl-signer": signer.pem + PA_ROOT.pem,
    }
    out = sipua("roots", f"{site.url}/list", "-o", "sti.pem").out
    assert "signature was not checked" in out and X5U in out and site.visits == ["/list"]
    assert (tmp_path / "sti.pem").read_bytes() == ROOT.pem + MOBILE.pem
    files(chain=good.pem)
    assert "'PA Root', which is not one of the roots" in sipua(*CHAIN, *LOCAL, "--revocation", code=1).out

    report = sipua(
        "roots", f"{site.url}/list", "--signer", f"{site.url}/list-signer", "-o", "sti.pem", "--json"
    ).json
    assert (report["signer"], report["roots"]) == ("PA List", ["Root", "Mobile Root", "PA Root"])
    report = sipua(*CHAIN, *LOCAL, "--revocation", "--json").json
    assert (report["chain"], report["revocation"]) == (["A", "Issuer", "Root"], "good")

    request = invite(CALLER, CALLEE)
    sign_shaken(request, revoked, X5U)
    files(chain=revoked.pem, call=request.encode())
    for message in ([], ["call.pem"]):
        site.visits.clear()
        assert "Revocation was not checked" in sipua(*CHAIN, *message, *LOCAL).out and not site.visits
        assert "'B' was revoked on" in sipua(*CHAIN, *message, *LOCAL, "--revocation", code=1).out


def test_a_chain_alone(sipua, files):
    files(sti=DAMAGED + ROOT.pem, chain=Cert("Carrier", ISSUER, NUMBERS, now=TODAY).pem)
    run = sipua(*CHAIN)
    assert (
        "the provider code 000A" in run.out and "The chain is good: 'Carrier', issued by 'Issuer'" in run.out
    )
    assert "('Broken') is damaged, and is skipped" in run.err
    report = sipua(*CHAIN, "--at", TODAY + 10**7, "--json", code=1).json
    assert "expired on" in report["error"]["message"] and len(report["skipped_roots"]) == 1
    assert "needs --shaken-ca-file" in sipua(*CHAIN[:3], code=1).err
    files(
        chain=Cert(
            "Bad", ISSUER, x509.UnrecognizedExtension(TN_AUTH_LIST, b"\x30\x02\x13\x00"), now=TODAY
        ).pem
    )
    assert "'Bad' has a malformed TNAuthList" in sipua(*CHAIN, code=1).err
    files(chain=Cert("atlanta.test", ISSUER, now=TODAY).pem)
    assert "no TNAuthList" in sipua(*CHAIN, code=1).err
    assert "speaks for atlanta.test" in sipua(*CHAIN[:3], "--ca-file", "sti.pem").out
    files(chain=b"<html>")
    assert "chain.pem: the certificate is not readable" in sipua(*CHAIN, code=6).err
    assert "--trust-pai is about a request" in sipua(*CHAIN, "--trust-pai", code=2).err


def test_a_request_is_judged_for_an_account(sipua, files):
    root = Cert("Root", ca=True)
    signer = Cert("Carrier", root, NUMBERS)
    request = invite(
        "sip:+442079460000@carrier.test", CALLEE, ("Diversion", "<tel:+12025550177>;reason=no-answer")
    )
    sign_shaken(request, signer, X5U, now=NOW)
    files(sti=root.pem, chain=signer.pem, call=request.encode().replace(b"sip:+4420", b"sip:020"))
    call = (*CHAIN, "call.pem")
    sipua(*call, code=1)
    assert "Forwarded by: [suspect] tel:+12025550177 (no-answer)" in sipua(*call, "--country", "gb").out
    sipua(*call, *sipua.config({"account": [{"aor": "sip:+442079460999@carrier.test"}]}))
    other = (*call, "--number", "+44 20 7946 0999")
    sipua(*other, code=1)
    assert sipua(*other, "--from-proxy", "--json").json["forwarded_by"][0]["number"] == "+12025550177"
    assert "--country: 'Narnia' is not" in sipua(*call, "--country", "Narnia", code=2).err


@pytest.mark.parametrize(
    "saved",
    [
        published(),
        b"\xef\xbb\xbf" + published() + b"\r\n",
        published().decode().encode("utf-16"),
        published().decode().encode("utf-16-le"),
        token().encode(),
        json.dumps(token()).encode(),
        json.dumps({"list": token()}, indent=2).replace("\n", "\r\n").encode(),
        textwrap.fill(token(), 76, break_on_hyphens=False).encode(),
        jws.decode(token().split(".")[1]),
        published([ROOT.pem + MOBILE.pem, ROOT.pem]),
        published([ROOT.pem.replace(b"\n", b"\r\n\r\n"), MOBILE.pem.replace(b"\n", b"")]),
        published([ROOT.pem.replace(b"\n", b"\\n"), b"".join(MOBILE.pem.splitlines()[1:-1])]),
    ],
    ids=range(12),
)
def test_the_forms_of_the_list(saved):
    listed = CaList(saved)
    assert ([root.der for root in listed.roots], listed.skipped) == ([ROOT.der, MOBILE.der], [])
    assert listed.expires == TODAY + 3600


@pytest.mark.parametrize(
    ("data", "reason"),
    [
        (b"", "neither a whole JWS"),
        (b"<html>", "neither a whole JWS"),
        (published()[:-200], "JSON is damaged or cut short"),
        (b"[" * 10**5, "neither a whole JWS"),
        (b"eyJ.e30.", "damaged or cut short"),
        (ROOT.pem, "a roots file already"),
        (b'{"status": "error", "message": "Log in"}', "only the message 'Log in'"),
        (published(trustList="x"), "no trustList"),
        (published(exp="soon"), "exp is not a time"),
    ],
    ids=range(9),
)
def test_what_is_not_a_list(data, reason):
    with pytest.raises(ValueError, match=reason):
        CaList(data)


def test_a_failure_leaves_the_old_file(sipua, site, files, tmp_path):
    files(signer=LIST_SIGNER.pem + PA_ROOT.pem, astray=LIST_SIGNER.pem + ROOT.pem)
    for data, words, code, reason in [
        (published([DAMAGED]), "list.pem", 6, "lists no root"),
        (published(exp=TODAY - 1), "list.pem", 1, "--allow-expired"),
        (published(key=ROOT.key), "list.pem --signer signer.pem", 1, "not signed by"),
        (published(alg="none"), "list.pem --signer signer.pem", 1, "not signed by"),
        (published(), "list.pem --signer astray.pem", 1, "signer is refused"),
        (published(), "list.pem --signer sti.pem", 1, "not signed by"),
        (b"", f"{site.url}/list", 5, "answered 404"),
        (b"", f"http://127.0.0.1:{free_port()}/", 5, "cannot be reached"),
    ]:
        files(list=data)
        assert reason in sipua("roots", *words.split(), "-o", "sti.pem", code=code).err
        assert (tmp_path / "sti.pem").read_bytes() == ROOT.pem


def test_where_the_roots_go(sipua, files, tmp_path):
    files(list=published([MOBILE.pem, DAMAGED], exp=TODAY - 1))
    words = ("roots", "list.pem", "--allow-expired")
    run = sipua(*words)
    assert run.out == MOBILE.pem.decode() and "Certificate 2 in the list ('Broken') is damaged" in run.err
    (tmp_path / "sti.pem").chmod(0o640)
    (tmp_path / "link").symlink_to("sti.pem")
    sipua(*words, "-o", "link")
    assert (tmp_path / "sti.pem").read_bytes() == MOBILE.pem
    assert (tmp_path / "sti.pem").stat().st_mode & 0o777 == 0o640 and not list(tmp_path.glob(".sti*"))
    assert "being read" in sipua(*words, "-o", "list.pem", code=2).err
    assert "cannot write 'no/sti.pem'" in sipua(*words, "-o", "no/sti.pem", code=6).err


def test_the_daemon_names_a_skipped_root(make_daemon, files, tmp_path):
    files(sti=DAMAGED + ROOT.pem)
    daemon = make_daemon({"identity": {"shaken_ca_file": str(tmp_path / "sti.pem")}})
    assert "('Broken') is damaged, and is skipped" in daemon.log()
