"""Revocation lists: whose word counts, and how long a call waits for it."""

import random

import pytest
from asn1crypto import pem
from cryptography import x509
from twisted.internet.defer import Deferred

from harness.signed_requests import NOW, SERVER, MemoryWeb, assert_fails, ok, redirect
from tests.identity.pki import (
    ECDSA,
    ECDSA_SHA1,
    NUMBERS,
    Cert,
    crl,
    issued_by,
    point,
    scope,
    signer_at,
    usage,
)
from twisted_sipua.identity.certificates.authority import DAY, new_key
from twisted_sipua.identity.certificates.credential import Credential
from twisted_sipua.identity.certificates.reading import Certificate
from twisted_sipua.identity.certificates.roots import Roots
from twisted_sipua.identity.fetching.address_guard import AddressGuard
from twisted_sipua.identity.fetching.download import Downloader
from twisted_sipua.identity.fetching.jobs import Waiting
from twisted_sipua.identity.revocation.lookup import MAX_FETCHES, MAX_LISTS, Revocations

URL, SIGNER_URL = "http://certs.test/crl", "http://certs.test/signer"
ROOT, PA_ROOT = Cert("Root", ca=True), Cert("PA Root", ca=True)
ISSUER, OTHER = Cert("Issuer", ROOT, ca=True), Cert("Other", ROOT, ca=True)
PA_NAME = "O=PA,C=US,CN=PA CRL,L=Town"
PA = Cert(PA_NAME, PA_ROOT, usage(revokes=True))
CARRIER = Cert("Carrier", ISSUER, NUMBERS, point(URL))
INDIRECT = [scope(indirect=True), signer_at(SIGNER_URL)]
UNKNOWN = x509.UnrecognizedExtension(x509.ObjectIdentifier("1.2.3.4"), b"\x05\x00")
COMPROMISE = frozenset([x509.ReasonFlags.key_compromise])


class Rig:
    def __init__(self, *roots):
        self.web = MemoryWeb()
        self.waiting = Waiting(self.web)
        self.roots = Roots([Certificate(root.der) for root in roots], "a root")
        downloader = Downloader(self.web, self.waiting, AddressGuard([SERVER]), self._resolve, None)
        self.revocations = Revocations(self.web, downloader, self.waiting, 2)
        self.serve(PA.pem + PA_ROOT.pem, "/signer")

    async def _resolve(self, host):
        return [SERVER]

    def serve(self, data, path="/crl"):
        self.web.pages[path] = None if data is None else ok(data)

    def start(self, signer=CARRIER, patience=2):
        started, outcome = self.web.seconds(), []
        grant = Credential.parse(signer.pem).trusted(self.roots, NOW + started, NOW, [])
        self.steps = []
        checking = self.revocations.check(grant, NOW + started, started + patience, self.steps)
        Deferred.fromCoroutine(checking).addErrback(lambda failure: failure.value.reason).addBoth(
            outcome.append
        )
        return outcome

    def check(self, signer=CARRIER, patience=2):
        """The state, or the reason for a refusal. `waited` is None where the check did not even suspend."""
        started, outcome = self.web.seconds(), self.start(signer, patience)
        suspended = not outcome
        self.web.advance(0)
        if not outcome:
            self.web.advance(self.web.calls[0].getTime() - started)
        self.waited = self.web.seconds() - started if suspended else None
        return outcome[0]

    def doubt(self, signer=CARRIER):
        assert self.check(signer) == "unknown"
        return " ".join(self.steps)


@pytest.fixture
def rig():
    rig = Rig(ROOT, PA_ROOT)
    yield rig
    rig.revocations.close()
    rig.waiting.close()
    rig.web.advance(0)
    assert not rig.web.getDelayedCalls()


def test_a_call_with_a_revoked_certificate(make_world, tmp_path):
    (tmp_path / "roots.pem").write_bytes(ROOT.pem)
    world = make_world(shaken_ca_file=tmp_path / "roots.pem")
    world.web.pages["/crl"] = ok(crl(ISSUER, CARRIER.serial))
    assert_fails(world.verify(world.shaken(signer=CARRIER)), 437, "'Carrier' was revoked on Fri, 15 Jan 2027")
    assert world.verify(world.shaken(signer=Cert("Next", ISSUER, NUMBERS, point(URL)))).revocation == "good"


@pytest.mark.parametrize(
    "form",
    [
        lambda *entries: crl(ISSUER, *entries),
        lambda *entries: pem.armor("X509 CRL", crl(ISSUER, *entries)).replace(b"\n", b"\r\n"),
        lambda *entries: crl(ISSUER, *entries, algorithm=ECDSA + b"\x05\x00"),
        lambda *entries: crl(ISSUER, *entries, more=[scope(URL, signers=True)]),
        lambda *entries: crl(ISSUER, *range(1, 5000), *entries),
    ],
    ids=["der", "pem", "null", "scoped", "long"],
)
def test_a_direct_list(rig, form):
    rig.serve(form(CARRIER.serial))
    assert rig.check().startswith("the certificate 'Carrier' was revoked on")
    assert rig.check(Cert("Next", ISSUER, NUMBERS, point(URL))) == "good"
    assert (rig.waited, len(rig.web.addresses)) == (None, 1)


def test_an_intermediate_is_checked_too(rig):
    issuer = Cert("Sub", ROOT, point("http://certs.test/root"), ca=True)
    listed, unlisted = Cert("Carrier", issuer, NUMBERS, point(URL)), Cert("Carrier", issuer, NUMBERS)
    rig.serve(crl(issuer))
    rig.serve(b"", "/root")
    assert "Revocation of 'Sub' was not checked" in rig.doubt(listed)
    for entries, results in [((), ["good", "no_list"]), ([issuer.serial], ["the certificate 'Sub'"] * 2)]:
        rig.serve(crl(ROOT, *entries), "/root")
        rig.web.advance(3600)
        rig.check(listed)
        assert [rig.check(each)[:21] for each in (listed, unlisted)] == results


def test_no_list_or_none_in_reach(rig):
    assert (rig.check(Cert("Carrier", ISSUER, NUMBERS)), rig.waited) == ("no_list", None)
    assert "no http or https URL" in rig.doubt(Cert("Carrier", ISSUER, point("ldap://certs.test/crl")))
    assert "not in fetch_allow" in rig.doubt(Cert("Carrier", ISSUER, point("http://127.0.0.2/crl")))
    assert not rig.web.addresses
    rig.web.pages["/crl"] = redirect("http://127.0.0.2/crl")
    assert "not in fetch_allow" in rig.doubt()
    assert rig.web.addresses == [SERVER]


def test_one_of_two_points_is_enough(rig):
    rig.serve(crl(ISSUER))
    points = x509.CRLDistributionPoints([*point("http://certs.test/silent"), *point(URL)])
    assert (rig.check(Cert("Carrier", ISSUER, points)), rig.waited) == ("good", 0)


@pytest.mark.parametrize("named", [PA_NAME, "CN=PA CRL,O=PA,L=Town,C=US", "CN=PA CRL,O=PA,C=US", None])
def test_the_administrators_list(rig, named):
    """Real certificates name the administrator in each of these ways."""
    first, second, third, fourth = (Cert("Carrier", ISSUER, NUMBERS, point(URL, named)) for _ in range(4))
    entries = [
        fourth.serial,
        (first.serial, issued_by(ISSUER)),
        second.serial,
        (third.serial, issued_by(OTHER)),
    ]
    rig.serve(crl(PA, *entries, more=INDIRECT))
    results = [rig.check(each) for each in (first, second, third, fourth)]
    assert ["revoked" if "revoked" in each else each for each in results] == ["revoked"] * 2 + ["good"] * 2
    assert rig.check(Cert("Carrier", OTHER, NUMBERS, point(URL, named))) == "good"
    assert len(rig.web.addresses) == 2


def test_the_administrators_root_must_be_the_users():
    rig = Rig(ROOT)
    rig.serve(crl(PA, (CARRIER.serial, issued_by(ISSUER)), more=INDIRECT))
    assert "'PA CRL' is issued by 'PA Root', which is not one of the roots" in rig.doubt()
    pinned = Rig(ROOT, PA)
    pinned.serve(crl(PA, (CARRIER.serial, issued_by(ISSUER)), more=INDIRECT[:1]))
    assert "revoked" in pinned.check()


def test_who_may_not_speak_for_another_ca(rig):
    rig.serve(crl(PA, more=INDIRECT))
    for signer in (Cert("Carrier", ISSUER, NUMBERS, point(URL, "Somebody")), Cert("Web", ISSUER, point(URL))):
        assert "does not speak for 'Issuer'" in rig.doubt(signer)
    carrier = Cert(PA_NAME, OTHER, NUMBERS)
    rig.serve(carrier.pem, "/signer")
    rig.serve(crl(carrier, (CARRIER.serial, issued_by(ISSUER)), more=INDIRECT))
    rig.web.advance(60)
    rig.check()
    assert "may not sign revocation lists" in rig.doubt()


def test_an_issuer_whose_key_may_not_sign_lists(rig):
    issuer = Cert("Sub", ROOT, usage(certifies=True), ca=True)
    rig.serve(crl(issuer))
    assert "may not sign revocation lists" in rig.doubt(Cert("Carrier", issuer, point(URL)))


SERIAL = CARRIER.serial
UNUSABLE = [
    (b"", "not a readable CRL"),
    (b"<html>", "not a readable CRL"),
    (ISSUER.der, "not a readable CRL"),
    (crl(ISSUER, SERIAL)[:-5], "not a readable CRL"),
    (bytes(2**20 + 1), "larger than 1024 KiB"),
    (crl(ISSUER, SERIAL, key=new_key("ec")), "signature is not that of any known certificate of 'Issuer'"),
    (crl(PA, SERIAL, more=INDIRECT, key=new_key("ec")), "signature is not that of"),
    (crl(ISSUER, SERIAL, algorithm=ECDSA_SHA1), "signed with SHA1"),
    (crl(ROOT, SERIAL), "'Root' signed it, and does not speak for 'Issuer'"),
    (crl(PA, SERIAL, more=INDIRECT[1:]), "does not speak for 'Issuer'"),
    (crl(PA, more=[signer_at("http://127.0.0.2/signer")]), "not in fetch_allow"),
    (crl(ISSUER, SERIAL, more=[scope(URL + "2")]), "another distribution point"),
    (crl(ISSUER, SERIAL, more=[scope(authorities=True)]), "another kind of certificate"),
    (crl(ISSUER, more=[scope(reasons=COMPROMISE)]), "only some reasons"),
    (crl(ISSUER, more=[signer_at("x" * 4096)]), "more than 4 KiB beside its entries"),
    (crl(ISSUER, more=[x509.DeltaCRLIndicator(1)]), "delta CRL"),
    (crl(ISSUER, more=[UNKNOWN]), "unknown critical extension '1.2.3.4'"),
    (crl(ISSUER, (1, UNKNOWN)), "entries has an unknown critical extension"),
    (crl(ISSUER, made=NOW - 2 * DAY), "the list expired on"),
    (crl(ISSUER, made=NOW + DAY), "the list was made later"),
]


@pytest.mark.parametrize(("data", "reason"), UNUSABLE, ids=[reason for _, reason in UNUSABLE])
def test_a_list_that_proves_nothing(rig, data, reason):
    rig.serve(data)
    assert reason in rig.doubt()


def test_no_changed_byte_clears_a_certificate_or_crashes():
    data, choose = crl(PA, (SERIAL, issued_by(ISSUER)), more=INDIRECT), random.Random(1)
    for position in range(0, len(data), 3):
        changed, rig = bytearray(data), Rig(ROOT, PA_ROOT)
        changed[position] ^= 1 << choose.randrange(8)
        rig.serve(bytes(changed))
        assert rig.check() != "good"


def test_a_silent_server_delays_calls_once(rig):
    assert (rig.check(patience=0.5), rig.waited) == ("unknown", 0.5)
    assert (rig.check(), rig.waited) == ("unknown", 1.5)
    for _ in range(60):
        assert (rig.check(), rig.waited) == ("unknown", None)
        rig.web.advance(10)
    assert len(rig.web.addresses) == 5
    rig.serve(crl(ISSUER))
    rig.web.advance(30)
    rig.web.advance(900)
    assert [rig.check(), rig.check()] == ["unknown", "good"]


def test_a_list_is_renewed_in_the_background_until_it_expires(rig):
    rig.serve(crl(ISSUER, lasts=7200))
    assert rig.check() == "good"
    rig.web.advance(3599)
    assert (rig.check(), len(rig.web.addresses)) == ("good", 1)
    rig.web.advance(1)
    assert (rig.check(), rig.waited, len(rig.web.addresses)) == ("good", None, 2)
    rig.serve(crl(ISSUER, SERIAL, made=NOW + 7000))
    rig.web.advance(3550)
    assert "revoked" in rig.check()


def test_a_distant_next_update_counts_for_a_day(rig):
    rig.serve(crl(ISSUER, lasts=365 * DAY))
    assert rig.check() == "good"
    rig.serve(crl(ISSUER, SERIAL, made=NOW))
    rig.web.advance(DAY + 1)
    assert "revoked" in rig.check()


@pytest.mark.parametrize(
    "later",
    [
        None,
        b"",
        crl(ISSUER, made=NOW - 100, lasts=9 * DAY),
        crl(ISSUER, made=NOW, more=[scope(URL + "2")]),
        crl(ISSUER, made=NOW, more=[scope(reasons=COMPROMISE)]),
        crl(ROOT, made=NOW),
    ],
    ids=["silence", "rubbish", "older", "another part", "some reasons", "another CA's"],
)
def test_a_revocation_is_not_forgotten(rig, later):
    rig.serve(crl(ISSUER, SERIAL))
    assert "revoked" in rig.check()
    rig.serve(later)
    for _ in range(3):
        rig.web.advance(DAY)
        assert "revoked" in rig.check()
    assert len(rig.web.addresses) > 1


def test_a_newer_list_lifts_a_hold(rig):
    rig.serve(crl(ISSUER, (SERIAL, x509.CRLReason(x509.ReasonFlags.certificate_hold))))
    assert "revoked" in rig.check()
    rig.serve(crl(ISSUER, made=NOW))
    rig.web.advance(3600)
    rig.check()
    assert rig.check() == "good"


def test_dead_urls_do_not_push_a_list_out(rig):
    rig.serve(crl(ISSUER, SERIAL))
    rig.check()
    for number in range(MAX_LISTS + 1):
        rig.serve(b"", f"/{number}")
        rig.check(Cert("Stranger", ISSUER, point(f"http://certs.test/{number}")))
    assert ("revoked" in rig.check(), rig.waited) == (True, None)


def test_only_so_many_fetches_and_closing_ends_them(rig):
    outcomes = [rig.start(Cert("Stranger", ISSUER, point(f"{URL}{number}"))) for number in range(MAX_FETCHES)]
    assert "too many lists" in rig.doubt()
    rig.revocations.close()
    assert outcomes == [["unknown"]] * MAX_FETCHES
