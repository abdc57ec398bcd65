"""A whole in-memory phone with a real resolver, and with a certificate server that misbehaves."""

import time

from twisted.internet.protocol import Factory, Protocol

from harness.signed_requests import ok
from tests.phone.rig import AOR, Leg, sdp
from tests.sip.location.fake_dns import FakeServer, SteppedReactor
from twisted_sipua.identity.certificates.authority import Authority
from twisted_sipua.identity.signatures.signing import sign_passport
from twisted_sipua.sip.location.locator import Locator

CA = Authority()
SIGNER = CA.domain("example.net", "ec")
WEB = "192.0.2.80"


class Dns:
    """The phone's own DNS client, on the rig's clock, asking a scripted server on loopback."""

    def __init__(self, rig, handset):
        self._rig = rig
        self._sockets = sockets = SteppedReactor()
        self.server = FakeServer(sockets)
        host = handset.core.reactor
        host.addReader, host.removeReader = sockets.addReader, sockets.removeReader
        host.addWriter, host.removeWriter = sockets.addWriter, sockets.removeWriter
        self.locator = handset.core.stack.locator = Locator(host, [self.server.nameserver])
        self.locator._hosts.read = lambda now: {}

    def fail(self, how):
        """With "drop" or a response code; None ends the outage."""
        self.server.fault = lambda query: how

    def until(self, condition, limit):
        for _ in range(int(limit * 4)):
            self._rig.advance(0)
            self._sockets.settle()
            self._rig.advance(0)
            if condition():
                return True
            self._rig.advance(0.25)
        return False


class CertificateServer(Factory):
    """`mood` is "hangs", "drips" or "answers"."""

    def __init__(self, rig, mood):
        self.mood, self.clock, self.open = mood, rig.network.clock, 0
        rig.network.host(WEB).listenTCP(80, self, interface=WEB)

    def buildProtocol(self, address):
        return _Visit(self)


class _Visit(Protocol):
    def __init__(self, server):
        self._server = server

    def connectionMade(self):
        self._server.open += 1

    def connectionLost(self, reason):
        self._server.open -= 1

    def dataReceived(self, data):
        if self._server.mood == "answers":
            self.transport.write(ok(SIGNER.pem))
        elif self._server.mood == "drips":
            self._drip(ok(SIGNER.pem))

    def _drip(self, rest):
        if rest and not self.transport.disconnecting:
            self.transport.write(rest[:8])
            self._server.clock.callLater(0.2, self._drip, rest[8:])


def verifying(rig, folder, **keys):
    identity = {"ca_file": str(CA.write_root(folder / "ca.pem")), "fetch_allow": [WEB]}
    return rig.registered(identity=identity, **keys)


def send_signed(rig, handset, method="INVITE", path="/signer"):
    leg = Leg.towards(rig.server, handset)
    content = ((), sdp()) if method == "INVITE" else ({"Content-Type": "text/plain"}, b"hi")
    leg.last = leg.build(method, *content)
    assert leg.last.to.uri.text == AOR
    sign_passport(leg.last, SIGNER, f"http://{WEB}{path}", now=time.time())
    rig.server.send(leg.last, handset.address)
    rig.advance(0)
    return leg
