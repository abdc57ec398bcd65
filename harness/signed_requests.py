"""Signed requests, and a verifier whose clock, DNS and web servers are all in memory."""

import functools
import uuid

from twisted.internet.defer import Deferred
from twisted.internet.error import ConnectionDone, ConnectionRefusedError
from twisted.internet.task import Clock
from twisted.internet.testing import StringTransport
from twisted.python.failure import Failure

from twisted_sipua.identity.certificates.authority import Authority, new_key
from twisted_sipua.identity.decision import decide
from twisted_sipua.identity.recipient import Recipient
from twisted_sipua.identity.signatures import signing
from twisted_sipua.identity.signatures.passport import jws
from twisted_sipua.identity.verifier import Verifier
from twisted_sipua.wire.message import Request
from twisted_sipua.wire.parser import parse_message

NOW = 1_800_000_000
ALICE, BOB = "sip:alice@atlanta.test", "sip:bob@biloxi.test"
CALLER, CALLEE = "sip:+12025550101@atlanta.test;user=phone", "sip:+12025550199@biloxi.test;user=phone"
SERVER = "127.0.0.1"
SDP = b"v=0\r\no=- 1 1 IN IP4 127.0.0.1\r\ns=-\r\nc=IN IP4 127.0.0.1\r\nt=0 0\r\nm=audio 4000 RTP/AVP 0\r\n"


def authority(name="Test CA", **options):
    return Authority(name, wall_clock=lambda: NOW, **options)


WEB_CA, STI_CA = authority("Web CA"), authority("STI CA")


@functools.cache
def rsa_key():
    return new_key("rsa")


def invite(sender=ALICE, callee=BOB, *headers, body=SDP):
    lines = [
        ("Via", f"SIP/2.0/UDP 127.0.0.1;branch=z9hG4bK{uuid.uuid4().hex}"),
        ("Max-Forwards", "70"),
        ("From", f'"Alice" <{sender}>;tag=1'),
        ("To", f"<{callee}>"),
        ("Call-ID", uuid.uuid4().hex),
        ("CSeq", "1 INVITE"),
        ("Contact", "<sip:alice@127.0.0.1:5070>"),
        ("Content-Type", "application/sdp"),
    ]
    return Request("INVITE", callee, [*lines, *headers], body)


def received(message):
    return parse_message(message.encode())


def ok(body):
    return b"HTTP/1.1 200 OK\r\nContent-Length: %d\r\n\r\n" % len(body) + body


def redirect(url):
    return f"HTTP/1.1 302 Found\r\nLocation: {url}\r\nContent-Length: 0\r\n\r\n".encode()


class _Connection(StringTransport):
    def abortConnection(self):
        self.disconnecting = True


class MemoryWeb(Clock):
    """A reactor with no sockets. `pages` maps a path to its raw answer; any other path hangs."""

    def __init__(self):
        super().__init__()
        self.pages = {}
        self.refusing = set()
        self.addresses = []
        self.connections = []

    def connectTCP(self, address, port, factory, timeout):
        self.addresses.append(address)
        connection = _Connection()
        connection.disconnect = connection.abortConnection
        self.connections.append(connection)
        self.callLater(0, self._serve, address, factory, connection)
        return connection

    def connectSSL(self, address, port, factory, tls, timeout):
        return self.connectTCP(address, port, factory, timeout)

    def _serve(self, address, factory, connection):
        if connection.disconnecting:
            return
        if address in self.refusing:
            factory.clientConnectionFailed(connection, Failure(ConnectionRefusedError()))
            return
        protocol = factory.buildProtocol(None)
        protocol.makeConnection(connection)
        page = self.pages.get(connection.value().split()[1].decode())
        if page is not None:
            if page:
                protocol.dataReceived(page)
            protocol.connectionLost(Failure(ConnectionDone()))


class World:
    def __init__(self, folder, **settings):
        self.web = MemoryWeb()
        self.names = {"certs.test": [SERVER]}
        defaults = {
            "ca_file": WEB_CA.write_root(folder / "ca.pem"),
            "shaken_ca_file": STI_CA.write_root(folder / "sti-ca.pem"),
            "fetch_allow": [SERVER],
            "resolve": self._resolve,
            "wall_clock": self.now,
        }
        self.verifier = Verifier(self.web, **defaults | settings)

    async def _resolve(self, host):
        return self.names[host]

    def now(self):
        return NOW + self.web.seconds()

    def page(self, answer):
        path = f"/{len(self.web.pages)}"
        self.web.pages[path] = answer
        return f"http://certs.test{path}"

    def publish(self, signer):
        return self.page(ok(signer.pem))

    def rfc4474(self, request=None, signer=None, url=None, age=0):
        signer = signer or WEB_CA.domain("atlanta.test", rsa_key())
        return self._signed(signing.sign_rfc4474, request or invite(), signer, url, age)

    def passport(self, request=None, signer=None, url=None, age=0, **options):
        signer = signer or WEB_CA.domain("atlanta.test", "ec")
        return self._signed(signing.sign_passport, request or invite(), signer, url, age, **options)

    def shaken(self, request=None, signer=None, url=None, age=0, **options):
        request = request or invite(CALLER, CALLEE)
        return self._signed(signing.sign_shaken, request, signer or STI_CA.shaken(), url, age, **options)

    def _signed(self, sign, request, signer, url, age, **options):
        sign(request, signer, url or self.publish(signer), now=self.now() - age, **options)
        return request

    def token(self, header=(), claims=(), *, signer=None, params=";alg=ES256;ppt=shaken"):
        """A SHAKEN Identity value for CALLER and CALLEE with some members changed. None removes one."""
        signer = signer or STI_CA.shaken()
        url = self.publish(signer)
        usual_header = {"alg": "ES256", "ppt": "shaken", "typ": "passport", "x5u": url}
        usual_claims = {
            "attest": "A",
            "dest": {"tn": ["12025550199"]},
            "iat": int(self.now()),
            "orig": {"tn": "12025550101"},
            "origid": "1",
        }
        signed = ".".join(
            jws.encode_object({key: value for key, value in members.items() if value is not None})
            for members in (usual_header | dict(header), usual_claims | dict(claims))
        )
        return f"{signed}.{jws.encode(jws.sign(signer.key, signed))};info=<{url}>{params}"

    def start(self, request, recipient=BOB, trusted_hop=False, **options):
        """A list, which gets the verdict when there is one. A recipient that is only a name believes To."""
        options |= {"recipient": Recipient(recipient) if isinstance(recipient, str) else recipient}
        return _start(self.verifier.verify(received(request), trusted_hop=trusted_hop, **options))

    def finish(self, outcome):
        self.web.advance(0)
        for _ in range(100):
            if not outcome and self.web.calls:
                self.web.advance(self.web.calls[0].getTime() - self.web.seconds())
        (result,) = outcome
        if isinstance(result, Failure):
            result.raiseException()
        return result

    def verify(self, request, **options):
        return self.finish(self.start(request, **options))

    def caller_id(self, request, trusted_hop=False, domain_vouches=False, **options):
        verdict = self.verify(request, trusted_hop=trusted_hop, **options)
        return decide(received(request), verdict, trusted_hop=trusted_hop, domain_vouches=domain_vouches)

    def check_registration(self, request, response, domain="atlanta.test", **options):
        checking = self.verifier.check_registration(request, received(response), domain, **options)
        return self.finish(_start(checking))


def _start(coroutine):
    outcome = []
    Deferred.fromCoroutine(coroutine).addBoth(outcome.append)
    return outcome


def assert_fails(verdict, status, reason):
    assert (verdict.valid, verdict.vouches, verdict.status) == (False, False, status), verdict
    assert reason in verdict.error


def registration(*routes):
    """A REGISTER, and its unsigned 200."""
    headers = [
        ("Via", "SIP/2.0/UDP 127.0.0.1;branch=z9hG4bK1"),
        ("From", f"<{ALICE}>;tag=1"),
        ("To", f"<{ALICE}>"),
        ("Call-ID", uuid.uuid4().hex),
        ("CSeq", "2 REGISTER"),
    ]
    request = Request("REGISTER", "sip:atlanta.test", headers)
    response = request.response(200, to_tag="2")
    response.set("Service-Route", *routes)
    return request, response
