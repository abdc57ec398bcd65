"""Forged INVITEs, sent straight to a phone that is registered in a domain that vouches for PAI."""

import base64
import contextlib
import email.utils
import socket
import time
import uuid

import pytest
from cryptography import x509
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import padding, rsa

from harness.programs.daemon import TIMEOUT, Daemon
from harness.programs.lab import ATLANTA, BILOXI
from harness.programs.lab_pki import issue
from tests.interop.calling import Leg, borrowed, new_user, register

ALICE = f"sip:alice@{ATLANTA}"
PAI = f"P-Asserted-Identity: <sip:president@{ATLANTA}>\r\n"
SDP = "v=0\r\no=- 1 1 IN IP4 127.0.0.1\r\ns=-\r\nc=IN IP4 127.0.0.1\r\nt=0 0\r\nm=audio 9 RTP/AVP 0\r\n"


@pytest.fixture(scope="module")
def running(lab):
    """A root that the phone does not know has issued "impostor" in Atlanta's name."""
    root = issue(lab.folder, "unknown-ca", rsa.generate_private_key(65537, 2048))
    names = x509.SubjectAlternativeName([x509.DNSName(ATLANTA)])
    issue(lab.folder, "impostor", rsa.generate_private_key(65537, 2048), root, [names])
    config = lab.config()
    config["identity"]["timeout"] = 20
    with Daemon(config, args=["--trace"]) as phone:
        yield phone


class Forger:
    """It holds every key of the lab, and signs by RFC 4474 section 9."""

    def __init__(self, lab, phone, connection):
        self._lab, self._phone, self._connection = lab, phone, connection
        self._address = f"127.0.0.1:{connection.getsockname()[1]}"
        self.victim = None

    def aim_at_new_account(self, **settings):
        self.victim = register(self._phone, self._lab.account(new_user(), BILOXI, **settings))

    def invite(self, signer=ATLANTA, *, age=0, body=SDP, more=""):
        """All that follows Via and From. The signature is always made over SDP."""
        call_id, contact = uuid.uuid4().hex, f"sip:alice@{self._address}"
        date = email.utils.formatdate(time.time() - age, usegmt=True)
        if signer:
            key = serialization.load_pem_private_key((self._lab.folder / f"{signer}.key").read_bytes(), None)
            signed = "|".join([ALICE, self.victim, call_id, "1 INVITE", date, contact, SDP])
            signature = base64.b64encode(key.sign(signed.encode(), padding.PKCS1v15(), hashes.SHA1()))
            more += f'Identity: "{signature.decode()}"\r\n'
            more += f"Identity-Info: <{self._lab.certificates_url}/{signer}.der>;alg=rsa-sha1\r\n"
        return (
            f"To: <{self.victim}>\r\nCall-ID: {call_id}\r\nCSeq: 1 INVITE\r\nDate: {date}\r\n{more}"
            f"Contact: <{contact}>\r\nMax-Forwards: 70\r\nContent-Type: application/sdp\r\n"
            f"Content-Length: {len(body)}\r\n\r\n{body}"
        )

    def send(self, invite):
        """As a new transaction, with a Via that claims to be the proxy's. Gives the first status past 100."""
        unique = uuid.uuid4().hex
        via = f"SIP/2.0/TCP {self._lab.address(BILOXI)};branch=z9hG4bK{unique}"
        head = f"INVITE {self.victim} SIP/2.0\r\nVia: {via}\r\nFrom: <{ALICE}>;tag={unique}\r\n"
        self._connection.sendall((head + invite).encode())
        with self._connection.makefile() as lines:
            for line in lines:
                if line.startswith("SIP/2.0 "):
                    status = int(line.split()[1])
                if unique in line and status > 100:
                    return status

    def ring(self, invite):
        assert self.send(invite) == 180
        return Leg.incoming(self._phone, self.victim).info["caller_id"]


@pytest.fixture
def forger(lab, running):
    with contextlib.ExitStack() as stack:
        connection = stack.enter_context(socket.create_connection((running.host, running.port), TIMEOUT))
        yield Forger(lab, stack.enter_context(borrowed(running)), connection)


FORGERIES = {
    "another domain's certificate": ({"signer": BILOXI}, 437, "another domain"),
    "an unknown root": ({"signer": "impostor"}, 437, "chain"),
    "stale": ({"age": 3700}, 403, "the limit is 3600 s"),
    "from the future": ({"age": -3700}, 403, "the limit is 3600 s"),
    "a changed body": ({"body": SDP.replace("audio 9", "audio 7")}, 438, "changed"),
}


@pytest.mark.parametrize(("forgery", "refusal", "cause"), FORGERIES.values(), ids=FORGERIES)
def test_a_forged_signature_is_suspect_or_refused(forger, forgery, refusal, cause):
    forger.aim_at_new_account()
    assert forger.ring(forger.invite())["trust"] == "verified"
    shown = forger.ring(forger.invite(**forgery, more=PAI))
    assert (shown["uri"], shown["trust"], shown["source"]) == (ALICE, "suspect", "from")
    assert cause in shown["signature"]["error"]

    forger.aim_at_new_account(accept="asserted")
    assert forger.send(forger.invite(**forgery, more=PAI)) == refusal


def test_a_replay_is_suspect(forger):
    forger.aim_at_new_account()
    invite = forger.invite()
    first, second = forger.ring(invite), forger.ring(invite)
    assert (first["trust"], second["trust"]) == ("verified", "suspect")
    assert "replay" in second["signature"]["error"]


@pytest.mark.parametrize(
    ("settings", "expected"),
    [
        ({}, (ALICE, "suspect", "from")),
        ({"trust_pai": True}, (ALICE, "suspect", "from")),
        ({"trusted_hops": ["127.0.0.1"]}, (f"sip:president@{ATLANTA}", "asserted", "pai")),
    ],
)
def test_pai_counts_only_from_a_trusted_hop(forger, settings, expected):
    forger.aim_at_new_account(**settings)
    shown = forger.ring(forger.invite(None, more=PAI))
    assert (shown["uri"], shown["trust"], shown["source"]) == expected


@pytest.mark.parametrize(("accept", "refusal"), [("proxy", 403), ("asserted", 428), ("verified", 428)])
def test_accept_refuses_pai_from_a_stranger(forger, accept, refusal):
    forger.aim_at_new_account(accept=accept)
    assert forger.send(forger.invite(None, more=PAI)) == refusal
