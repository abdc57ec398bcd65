"""Certificates from real HTTP and HTTPS servers on loopback, on the real reactor and its threads."""

import pytest
from pytest_twisted import ensureDeferred
from twisted.internet import protocol, ssl, task
from twisted.internet.defer import Deferred

from harness.signed_requests import BOB, SERVER, assert_fails, invite, ok, redirect
from twisted_sipua.identity.certificates.authority import Authority
from twisted_sipua.identity.recipient import Recipient
from twisted_sipua.identity.signatures.signing import sign_passport
from twisted_sipua.identity.verifier import Verifier

CA = Authority()
SIGNER = CA.domain("atlanta.test", "ec")


class Server(protocol.Protocol):
    def dataReceived(self, data):
        self.factory.answer(self.transport)

    def connectionLost(self, reason):
        lost, self.factory.lost = self.factory.lost, Deferred()
        lost.callback(None)


class Site(protocol.ServerFactory):
    protocol = Server

    def __init__(self, answer):
        self.answer = answer if callable(answer) else lambda transport: transport.write(answer)
        self.lost = Deferred()
        self.visits = 0

    def buildProtocol(self, address):
        self.visits += 1
        return super().buildProtocol(address)


@pytest.fixture
def reactor():
    from twisted.internet import reactor

    return reactor


@pytest.fixture
def serve(reactor):
    ports = []

    def listen(site, tls=None, address=SERVER):
        if tls is None:
            ports.append(reactor.listenTCP(0, site, interface=address))
        else:
            options = ssl.PrivateCertificate.loadPEM(tls.pem + tls.key_pem).options()
            ports.append(reactor.listenSSL(0, site, options, interface=address))
        return ports[-1].getHost().port

    yield listen
    for port in ports:
        port.stopListening()


@pytest.fixture
def verify(reactor, tmp_path):
    async def resolve(host):
        return [SERVER]

    async def run(url, timeout=30):
        roots = CA.write_root(tmp_path / "ca.pem")
        verifier = Verifier(reactor, ca_file=roots, fetch_allow=[SERVER], timeout=timeout, resolve=resolve)
        request = invite()
        sign_passport(request, SIGNER, url)
        try:
            return await verifier.verify(request, recipient=Recipient(BOB), trusted_hop=False)
        finally:
            verifier.close()

    return run


@ensureDeferred
async def test_http_redirects_to_https(serve, verify):
    secure = serve(Site(ok(SIGNER.pem)), CA.tls("certs.test"))
    plain = serve(Site(redirect(f"https://certs.test:{secure}/a.pem")))
    assert (await verify(f"http://{SERVER}:{plain}/")).vouches


@ensureDeferred
async def test_https_to_an_address(serve, verify):
    assert (await verify(f"https://{SERVER}:{serve(Site(ok(SIGNER.der)), CA.tls(SERVER))}/")).vouches


@pytest.mark.parametrize("tls", [CA.tls("other.test"), Authority().tls("certs.test")], ids=["name", "root"])
@ensureDeferred
async def test_an_https_server_with_the_wrong_certificate(serve, verify, tls):
    port = serve(Site(ok(SIGNER.pem)), tls)
    assert_fails(await verify(f"https://certs.test:{port}/"), 436, "TLS failed")


@ensureDeferred
async def test_a_redirect_out_of_fetch_allow_is_not_followed(serve, verify):
    inner = Site(ok(SIGNER.pem))
    outer = Site(redirect(f"http://127.0.0.2:{serve(inner, address='127.0.0.2')}/"))
    assert_fails(await verify(f"http://{SERVER}:{serve(outer)}/"), 436, "not in fetch_allow")
    assert (outer.visits, inner.visits) == (1, 0)


@pytest.mark.parametrize("fault", ["hangs", "hangs in TLS", "drips"])
@ensureDeferred
async def test_a_slow_server_is_left_at_the_timeout(serve, verify, fault):
    answer = [bytes([byte]) for byte in ok(SIGNER.pem)]
    dripping = task.LoopingCall(lambda: answer and transports and transports[0].write(answer.pop(0)))
    transports = []
    site = Site(transports.append)
    lost = site.lost
    url = f"{'https' if 'TLS' in fault else 'http'}://certs.test:{serve(site)}/"
    assert (await verify(f"http://certs.test:{serve(Site(ok(SIGNER.pem)))}/")).vouches  # loads the modules
    if fault == "drips":
        dripping.start(0.02)
    try:
        assert_fails(await verify(url, timeout=1), 436, "did not arrive within 1 s")
        if site.visits:  # a busy machine may spend the whole second on loading roots
            await lost
    finally:
        if dripping.running:
            dripping.stop()


@ensureDeferred
async def test_a_huge_answer_is_cut_off(serve, verify):
    site = Site(b"HTTP/1.1 200 OK\r\n\r\n" + bytes(4_000_000))
    lost = site.lost
    assert_fails(await verify(f"http://certs.test:{serve(site)}/"), 436, "larger than 32 KiB")
    await lost
