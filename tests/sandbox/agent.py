"""A bare user agent that sends exactly the headers that a test gives it."""

import itertools

from twisted.internet import reactor
from twisted.internet.defer import DeferredQueue

from twisted_sipua.sip.delivery import Delivery, Path
from twisted_sipua.sip.digest import Credentials
from twisted_sipua.sip.exchange import Exchange
from twisted_sipua.sip.identifiers import new_call_id, new_tag
from twisted_sipua.sip.stack import Stack
from twisted_sipua.sip.transport.listening import ListenAddress
from twisted_sipua.wire.headers import Address
from twisted_sipua.wire.message import Request
from twisted_sipua.wire.uri import Uri

SDP = b"v=0\r\no=- 1 1 IN IP4 127.0.0.1\r\ns=-\r\nc=IN IP4 127.0.0.1\r\nt=0 0\r\nm=audio 9 RTP/AVP 0\r\n"
TIMEOUT = 20


def first(queue):
    return queue.get().addTimeout(TIMEOUT, reactor)


class Agent:
    """Header names are keyword arguments, with _ for -. A value of None leaves the header out."""

    def __init__(self, aor, proxy, auth_user=None, password=None, registrar=None):
        self.aor, self.proxy = aor, Uri.parse(proxy)
        self.credentials = password and Credentials(auth_user, password)
        self.requests, self.acks, self.provisional = DeferredQueue(), DeferredQueue(), DeferredQueue()
        self.stack = Stack(reactor, self.requests.put, lambda ack, _: self.acks.put(ack))
        self.port = self.stack.transports.listen(ListenAddress("udp", "127.0.0.1", 0)).port
        # Nothing listens on TCP, so such an agent can be reached only over its own connection.
        over_tcp = ";transport=tcp" if self.proxy.transport == "tcp" else ""
        self.contact = f"<sip:agent@127.0.0.1:{self.port}{over_tcp}>"
        self.route = []
        self._numbers = itertools.count(1)

    def build(self, method, target, body=None, **headers):
        request = Request(method, target)
        usual = {
            "From": f"<{self.aor}>",
            "To": f"<{target}>",
            "Call_ID": new_call_id(),
            "CSeq": f"{next(self._numbers)} {method}",
            "Max_Forwards": "70",
            "Contact": self.contact,
            "Route": ",".join(self.route) or None,
        }
        for name, value in (usual | headers).items():
            if value is not None:
                request.add(name.replace("_", "-"), value)
        if request.from_.tag is None:
            request.set("From", f"{request.get('from')};tag={new_tag()}")
        if method == "INVITE":
            request.set_body("application/sdp", SDP)
        elif body is not None:
            request.set_body("text/plain", body)
        return request

    def exchange(self, request):
        async def credentials(_):
            return self.credentials

        def on_response(response):
            if 100 < response.status < 200:
                self.provisional.put(response)

        path = Path(self.proxy, tcp_if_large=False)
        return Exchange(self.stack, request, path, credentials, self._numbers.__next__, None, on_response)

    def send(self, method, target, body=None, **headers):
        """Fires with the final response."""
        return self.exchange(self.build(method, target, body, **headers)).run()

    async def register(self, **headers):
        usual = {"To": f"<{self.aor}>", "Supported": "id-coexist", "Route": None}
        response = await self.send("REGISTER", f"sip:{Uri.parse(self.aor).host}", **(usual | headers))
        self.route = response.values("service-route")
        return response

    def receive(self):
        return first(self.requests)

    def answer(self, incoming, status=200, **headers):
        lines = [("Record-Route", value) for value in incoming.request.values("record-route")]
        lines += [(name.replace("_", "-"), value) for name, value in headers.items()]
        incoming.reply(status, headers=[("Contact", self.contact), *lines])

    def send_in_dialog(self, method, received, local_tag=None, **headers):
        """`received` is the response that made the dialog, or with `local_tag` the request."""
        route = received.values("record-route")
        local, remote = received.from_, received.to
        if local_tag is None:
            route.reverse()
        else:
            local, remote = Address(remote.uri, params={"tag": local_tag}), local
        dialog = {
            "From": str(local),
            "To": str(remote),
            "Call_ID": received.call_id,
            "Route": ",".join(route),
        }
        request = self.build(method, str(received.contact.uri), **(dialog | headers))
        if method != "ACK":
            return self.exchange(request).run()
        request.set("CSeq", f"{received.cseq.number} ACK")
        return Delivery(self.stack, request, Path(self.proxy), None).start()


async def arrival(caller, callee, method="INVITE", target=None, **headers):
    """The request as the callee gets it. It is then declined."""
    outcome = caller.send(method, target or callee.aor, **headers)
    incoming = await callee.receive()
    incoming.reply(486)
    assert (await outcome).status == 486
    return incoming.request
