"""One stack on the in-memory network, with nothing above it but lists."""

import itertools

from tests.support.network import Network, Peer
from twisted_sipua.sip.delivery import Delivery, Path
from twisted_sipua.sip.stack import Stack
from twisted_sipua.sip.transport.listening import ListenAddress
from twisted_sipua.wire.message import Request
from twisted_sipua.wire.uri import Uri

HERE = ("192.0.2.1", 5060)
FIRST, SECOND = "192.0.2.2", "192.0.2.3"
DOUBLING = [0, 0.5, 1.5, 3.5, 7.5, 15.5, 31.5]
CAPPED = [0, 0.5, 1.5, 3.5, 7.5, 11.5, 15.5, 19.5, 23.5, 27.5, 31.5]


def request(method="OPTIONS", target=f"sip:bob@{FIRST}", **headers):
    """Keywords replace headers, or with None remove them."""
    made = Request(method, target)
    usual = {"From": "<sip:alice@a.test>;tag=a", "To": "<sip:bob@b.test>", "Call_ID": "call"}
    for name, value in (usual | {"CSeq": f"1 {method}"} | headers).items():
        if value is not None:
            made.add(name.replace("_", "-"), value)
    return made


def request_from(peer, method="OPTIONS", branch="z9hG4bK1", **headers):
    via = f"SIP/2.0/{peer.transport.upper()} {peer.ip}:{peer.port};branch={branch}"
    return request(method, f"sip:bob@{HERE[0]}", **{"Via": via} | headers)


def times(peer, wanted):
    kinds = ((getattr(message, "method", None) or message.status, message) for message in peer.inbox)
    return [peer.time_of(message) for kind, message in kinds if kind == wanted]


class Rig:
    def __init__(self, network=None, ip=HERE[0]):
        self.network = network or Network()
        self.advance = self.network.advance
        self.incoming, self.acks, self.responses = [], [], []
        self.on_request = lambda incoming: None
        self.next_cseq = itertools.count(2).__next__
        self.stack = Stack(self.network.host(ip), self._requested, lambda ack, _: self.acks.append(ack))
        self.network.attach(self.stack)
        for transport in ("udp", "tcp"):
            self.stack.transports.listen(ListenAddress(transport, ip, 5060))

    def _requested(self, incoming):
        self.incoming.append(incoming)
        self.on_request(incoming)

    def peer(self, transport="udp", ip=FIRST, port=5060):
        peer = Peer(self.network, ip, port, transport)
        peer.remote = HERE
        return peer

    def send(self, method="OPTIONS", target=f"sip:bob@{FIRST}", path=None, prepare=None, **headers):
        path = path or Path(Uri.parse(target))
        outgoing = request(method, target, **headers)
        delivery = Delivery(self.stack, outgoing, path, self.responses.append, prepare)
        delivery.start()
        return delivery

    def receive(self, peer, method="OPTIONS", **options):
        """The peer sends a request, and it arrives."""
        peer.send(request_from(peer, method, **options), HERE)
        self.advance()

    def statuses(self):
        self.advance()
        return [response.status for response in self.responses]

    def lasts_until(self, table, moment):
        """Checks that the table of transactions becomes empty at exactly this time."""
        assert self.network.until(lambda: not table)
        assert self.network.clock.seconds() == moment
