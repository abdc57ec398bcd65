"""A whole phone, and a server that says what the input says.

The input is a list of steps, each starting with `#` on a new line:

    #do ACTION      the user acts, or time passes
    #new METHOD     a request outside any dialog     then header lines, which replace the usual
    #in METHOD      a request in the latest dialog   ones of their name, a blank line and a body
    #re METHOD 200  a response to the phone's latest such request

$DIALOG, $RACK and $BRANCH stand for values that the phone chose.
"""

import re
from contextlib import suppress

from twisted.python.failure import Failure

from tests.fuzz.checks import judged_rig
from tests.fuzz.targets.phone_scripts import SEEDS, WORDS
from tests.phone.rig import AOR, SERVER, Leg
from tests.support.memory_sockets import MAX_DATAGRAM_BYTES
from twisted_sipua import PhoneError
from twisted_sipua.wire.grammar import ParseError
from twisted_sipua.wire.message import Request

__all__ = ["SEEDS", "WORDS", "run"]

MOST_STEPS = 24
WAITS = {"blink": 0.6, "pause": 5, "wait": 33, "linger": 200}
ACCOUNTS = {
    b"plain": {},
    b"tcp": {"proxy": f"sip:{SERVER};transport=tcp"},
    b"srtp": {"srtp": "optional", "auto_answer": True, "dtmf": "info", "session_expires": 90},
    b"strict": {"accept": "asserted", "trust_pai": True},
}


class Play:
    def __init__(self, rig, kind):
        self.rig = rig
        self.server = rig.peer(SERVER, transport="tcp") if kind == b"tcp" else rig.server
        self.handset = rig.registering(media={"ports": "20000-20019"}, keepalive=25, **ACCOUNTS.get(kind, {}))
        core = self.handset.core
        # The sdp and rtp targets run the media clock. Without it, minutes pass quickly.
        core.sound.engine.start_ticking = core.sound.engine.stop_ticking = lambda stream: None
        core.reactor.connectSSL = lambda host, port, factory, *_: core.reactor.connectTCP(host, port, factory)
        self.leg = Leg.towards(self.server, self.handset)
        self.invite = None

    def step(self, text):
        head, _, body = text.partition(b"\n\n")
        first, *lines = head.split(b"\n")
        verb, name, rest = [*first.decode("latin-1").split(" ", 2), "", ""][:3]
        if verb == "do":
            self.act(name)
        elif verb == "re":
            self.respond(name, rest, lines, body)
        elif verb in ("new", "in") and name.isascii() and name.isalpha():
            self.request(name, rest, lines, body, is_new=verb == "new")
        self.rig.advance(0)

    def act(self, action):
        account, calls = self.handset.account, list(self.handset.phone.calls.values())
        actions = {
            "dial": lambda: account.dial("bob"),
            "hide": lambda: account.dial("bob", anonymous=True),
            "write": lambda: account.send_message("bob", "hello"),
            "register": account.register,
            "unregister": account.unregister,
            "reset": self.rig.network.reset_connections,
            "unwatch": lambda: [account.unwatch(watch.uri, watch.kind) for watch in account.watches()],
        }
        if calls:
            call = calls[-1]
            actions |= {name: getattr(call, name) for name in ("answer", "hangup", "hold", "resume")}
            actions["transfer"] = lambda: call.transfer("carol")
            actions["join"] = lambda: call.transfer(calls[0])
            actions["press"] = lambda: call.send_dtmf("1#")
        with suppress(PhoneError):
            if action in WAITS:
                self.rig.advance(WAITS[action])
            elif action in ("presence", "dialog", "voicemail"):
                account.watch(AOR, action)
            elif action in actions and hasattr(result := actions[action](), "addErrback"):
                result.addErrback(Failure.trap, PhoneError)

    def respond(self, method, status, lines, body):
        request = self.latest(lambda message: isinstance(message, Request) and message.method == method)
        if request is None:
            return
        lines = [line.replace(b"$BRANCH", request.via.branch.encode()) for line in lines]
        response = request.response(200, to_tag=None if request.to.tag else "peer")
        own = request.get("contact") if method == "REGISTER" else None
        response.add("Contact", own or f"<sip:bob@{SERVER};transport={self.server.transport}>")
        if method in ("INVITE", "SUBSCRIBE") and not request.to.tag:
            with suppress(ParseError):
                self.leg = Leg.answering(self.server, self.handset, request)
        self.send(f"SIP/2.0 {status}", response, lines, body, self.server.source_of(request))

    def request(self, method, uri, lines, body, *, is_new):
        leg = self.leg
        if ours := self.latest(lambda m: m.call_id == leg.call_id and m.cseq.method == "INVITE" and m.to.tag):
            leg.remote = ours.get("from" if isinstance(ours, Request) else "to")
        with suppress(ParseError):
            theirs, mine = leg.tags
            named = f"{leg.call_id};to-tag={mine};from-tag={theirs}".encode(errors="surrogateescape")
            lines = [line.replace(b"$DIALOG", named) for line in lines]
        if ringing := self.latest(lambda message: "rseq" in message):
            rack = f"{ringing.get('rseq')} {ringing.cseq}".encode()
            lines = [line.replace(b"$RACK", rack) for line in lines]
        if is_new:
            leg = self.leg = Leg.towards(self.server, self.handset)
        same = {}
        if method in ("ACK", "CANCEL") and self.invite is not None:
            same = {"cseq": self.invite.cseq.number, "branch": self.invite.via.branch}
        request = leg.build(method, **same)
        if method == "INVITE":
            self.invite = request
        self.send(f"{method} {uri or leg.target} SIP/2.0", request, lines, body, self.handset.address)

    def latest(self, wanted):
        return next(filter(wanted, reversed(self.server.inbox)), None)

    def send(self, start, message, lines, body, to):
        given = {_name(line) for line in lines} | {b"content-length"}
        usual = message.encode().partition(b"\r\n\r\n")[0].split(b"\r\n")[1:]
        if body.startswith(b"v="):
            usual.append(b"Content-Type: application/sdp")
        kept = [line for line in usual if _name(line) not in given]
        head = [start.encode("latin-1", "replace"), *kept, *filter(None, lines), b"l: %d" % len(body)]
        if self.server.transport == "tcp" and to not in self.server.connections:
            to = self.handset.address
        self.server.send(b"\r\n".join([*head, b"", body])[:MAX_DATAGRAM_BYTES], to)


def _name(line):
    return line.partition(b":")[0].lower()


def run(data):
    kind, *steps = re.split(rb"\n#", data)[: MOST_STEPS + 1]
    with judged_rig() as rig:
        play = Play(rig, kind)
        rig.advance(0)
        for step in steps:
            play.step(step)
        # Stopping would hide what a running phone fails to tidy up.
        core = play.handset.core
        for call in list(core.calls.by_id.values()):
            call.hangup()
        play.act("unwatch")
        play.act("unregister")
        rig.advance(300)
        stack = core.stack
        assert not (
            core.calls.by_id
            or core.calls.dialogs
            or core.invitations.seen
            or core.watches.notify_listeners
            or rig.media.sockets
        )
        assert not (stack.client_transactions or stack.server_transactions)
        assert not (core.runtime.tasks.count or core.runtime.last_requests.count)
    return play.handset
