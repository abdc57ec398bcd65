"""Writes SIPp scenarios step by step, and reads back what SIPp received.

Scenario().expect("INVITE").reply(200, body=sdp()).expect("ACK").send("BYE").expect(200)
"""

import re
from dataclasses import dataclass
from datetime import datetime
from http import HTTPStatus

PCMU = "m=audio [media_port] RTP/AVP 0\na=rtpmap:0 PCMU/8000"
PCMA = "m=audio [media_port] RTP/AVP 8\na=rtpmap:8 PCMA/8000"
_PHRASES = {180: "Ringing", 183: "Session Progress", 486: "Busy Here", 491: "Request Pending"}
_KEPT = ("Via", "From", "To", "CSeq")


def sdp(*media, version=1):
    session = f"v=0\no=- 1 {version} IN IP4 [local_ip]\ns=-\nc=IN IP4 [media_ip]\nt=0 0"
    return "\n".join([session, *(media or [PCMU])])


class Scenario:
    """One dialog. SIPp fails on a message that comes out of turn, or not at all."""

    def __init__(self):
        self._steps, self._variables = [], []
        self._cseq, self._invite = 0, None
        self._ends = None  # our From and our To
        self._target = "sip:[service]@[remote_ip]:[remote_port]"
        self._latest = self._opened_by = ""

    def expect(self, what, *, keep=(), optional=False):
        """A method or a status. Each header in `keep` can be used later, as [$RSeq] can."""
        is_first = self._ends is None
        if isinstance(what, int):
            attribute, kept = f'response="{what}"', {name: name for name in keep}
            learns_route = 100 < what < 300 and self._target != "[next_url]"
            if what > 100 and "[" not in self._ends[1].partition(">")[2]:
                self._ends = self._ends[0], self._ends[1] + "[peer_tag_param]"
        else:
            attribute, kept = f'request="{what}"', {f"{name}_{what}": name for name in _KEPT}
            learns_route, self._latest = is_first, what
            if is_first:
                kept |= {"us": "To", "them": "From"}
                self._ends = "[$us];tag=sipp", "[$them]"
        if learns_route and not optional:
            attribute, self._target = attribute + ' rrs="true"', "[next_url]"
        self._variables += kept
        actions = "".join(
            f'<ereg regexp="[^ ].*" search_in="hdr" header="{header}:" assign_to="{variable}"/>'
            for variable, header in kept.items()
        )
        attribute += ' optional="true"' * optional
        self._steps.append(f"<recv {attribute}>{actions and f'<action>{actions}</action>'}</recv>")
        if is_first:
            self._opened_by = what
        return self

    def reply(self, status, *headers, body="", to=None, tag="sipp"):
        """To the latest request, or to the latest with the method `to`."""
        method = to or self._latest
        lines = [f"{name}: [${name}_{method}]" for name in _KEPT]
        if method == self._opened_by and self._variables.count(f"To_{method}") == 1:
            lines[2] += f";tag={tag}"
        phrase = _PHRASES.get(status) or (HTTPStatus(status).phrase if status < 400 else "Refused")
        return self._message(f"SIP/2.0 {status} {phrase}", lines, headers, body)

    def send(self, method, *headers, body="", refused=False):
        """A CANCEL, or an ACK for a `refused` INVITE, belongs to the INVITE's transaction."""
        self._ends = self._ends or (
            "<sip:sipp@[local_ip]:[local_port]>;tag=sipp",
            "<sip:[service]@[remote_ip]>",
        )
        target, (sender, to) = self._target, self._ends
        branch = f"z9hG4bK-[pid]-[call_number]-{len(self._steps)}"
        if method in ("ACK", "CANCEL"):
            cseq = self._invite[0]
            if refused or method == "CANCEL":
                _, branch, target, invited = self._invite
                to = invited if method == "CANCEL" else to
        else:
            cseq = self._cseq = self._cseq + 1
        if method == "INVITE":
            self._invite = cseq, branch, target, to
        lines = [
            f"Via: SIP/2.0/[transport] [local_ip]:[local_port];branch={branch}",
            *(["[routes]"] if target == "[next_url]" else []),
            f"From: {sender}",
            f"To: {to}",
            f"CSeq: {cseq} {method}",
            "Max-Forwards: 70",
        ]
        self._message(f"{method} {target} SIP/2.0", lines, headers, body)
        if refused and target != "[next_url]":
            self._ends, self._target = None, target
        return self.expect(100, optional=True) if method == "INVITE" else self

    def _message(self, start, lines, headers, body):
        given = {header.partition(":")[0] for header in headers}
        usual = [
            "Contact: <sip:sipp@[local_ip]:[local_port]>",
            *["Content-Type: application/sdp"] * bool(body),
        ]
        lines += [*headers, *(header for header in usual if header.partition(":")[0] not in given)]
        text = "\n".join([start, *lines, "Call-ID: [call_id]", "Content-Length: [len]", "", body])
        self._steps.append(f"<send><![CDATA[\n{text}\n]]></send>")
        return self

    def pause(self, seconds):
        self._steps.append(f'<pause milliseconds="{round(seconds * 1000)}"/>')
        return self

    def streams(self, pcmu_file):
        self._steps.append(f'<nop><action><exec rtp_stream="{pcmu_file},1,0"/></action></nop>')
        return self

    def answers(self, *headers):
        return self.expect("INVITE").reply(200, *headers, body=sdp()).expect("ACK")

    def calls(self, *headers, body=None):
        self.send("INVITE", *headers, body=body or sdp()).expect(180, optional=True)
        return self.expect(200).send("ACK")

    def takes(self, method, status=200, *headers):
        return self.expect(method).reply(status, *headers)

    def hangs_up(self, *headers):
        return self.send("BYE", *headers).expect(200)

    def xml(self):
        used = [f'<Reference variables="{",".join(set(self._variables))}"/>'] * bool(self._variables)
        return "\n".join(
            ['<?xml version="1.0"?>', '<scenario name="test">', *self._steps, *used, "</scenario>"]
        )


@dataclass
class Received:
    time: float
    text: str

    def __getitem__(self, header):
        found = re.search(rf"(?im)^{header}: *(.*)$", self.text.partition("\n\n")[0])
        return found and found[1]

    def tag(self, header):
        return re.search(r";tag=([^;]+)", self[header])[1]

    @property
    def body(self):
        return self.text.partition("\n\n")[2]


def received(sipp, start):
    """The messages so far that begin with `start`, without their retransmissions."""
    found = {}
    for entry in re.split(r"(?m)^-{20,} ", sipp.messages().replace("\r", ""))[1:]:
        heading, _, text = entry.partition("\n\n")
        if "message received" in heading and text.startswith(start):
            found.setdefault(text.strip(), datetime.fromisoformat(heading.partition("\n")[0]).timestamp())
    return [Received(time, text) for text, time in found.items()]
