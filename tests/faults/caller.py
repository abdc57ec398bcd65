"""A caller made of bare loopback sockets, for the real daemon."""

import itertools
import re
import socket
import time
from contextlib import ExitStack, suppress

from tests.phone.rig import sdp
from twisted_sipua.wire.parser import parse_message

HOST = "127.0.0.1"
WAIT_SECONDS = 30
_serial = itertools.count(1)


class Caller(ExitStack):
    def __init__(self, phone, host=HOST):
        super().__init__()
        self.phone, self.host = phone, host
        self.sip, self.rtp = self._bound(), self._bound()

    def _bound(self):
        made = self.enter_context(socket.socket(type=socket.SOCK_DGRAM))
        made.bind((self.host, 0))
        made.settimeout(WAIT_SECONDS)
        return made

    def connect(self):
        return self.enter_context(socket.create_connection((HOST, self.phone.port), WAIT_SECONDS))

    def offer(self, formats="0", *lines):
        return sdp(formats, *lines, host=self.host, port=self.rtp.getsockname()[1])

    def request(self, method, *lines, user="alice", body=b"", after=None, cseq=1, via=""):
        """`after` is the response that made the dialog."""
        serial, here = next(_serial), f"{self.host}:{self.sip.getsockname()[1]}"
        head = [
            f"{method} {self.phone.uri(user)} SIP/2.0",
            f"Via: SIP/2.0/UDP {here};branch=z9hG4bK{serial}{via}",
            "From: <sip:bob@example.net>;tag=bob",
            f"To: {after.get('to') if after else f'<sip:{user}@{HOST}>'}",
            f"Call-ID: {after.call_id if after else serial}",
            f"CSeq: {cseq} {method}",
            f"Contact: <sip:bob@{here}>",
            *lines,
            f"Content-Length: {len(body)}",
        ]
        return "\r\n".join([*head, "", ""]).encode() + body

    def send(self, data):
        self.sip.sendto(data, (HOST, self.phone.port))

    def ask(self, data, least=200):
        """One request at a time, so that none is lost. Returns its first response from `least` up."""
        self.send(data)
        branch = re.search(rb"branch=(\w+)", data)[1].decode()
        for _ in range(10_000):
            response = parse_message(self.sip.recv(65535))
            if response.via.branch == branch and response.status >= least:
                return response
        raise AssertionError("no response")

    def invite(self, *lines, least=200, **options):
        response = self.ask(self.request("INVITE", *lines, **{"body": self.offer()} | options), least)
        if response.status >= 200:
            ack = self.request("ACK", after=response, cseq=response.cseq.number)
            if not response.succeeded:
                ack = re.sub(rb"z9hG4bK\d+", response.via.branch.encode(), ack)
            self.send(ack)
        return response

    def hang_up(self, answer):
        return self.ask(self.request("BYE", after=answer, cseq=100)).status

    def next_audio(self):
        """The time and sequence number of an RTP packet that is sent from now on."""
        self.rtp.setblocking(False)
        with suppress(BlockingIOError):
            for _ in range(10_000):
                self.rtp.recv(2048)
        self.rtp.settimeout(WAIT_SECONDS)
        sequence = int.from_bytes(self.rtp.recv(2048)[2:4])
        return time.monotonic(), sequence

    def assert_audio_went_on(self, since):
        """Half of the packets and a second's grace: a busy machine must not fail this."""
        now, sequence = self.next_audio()
        assert (sequence - since[1]) % 2**16 >= 25 * (now - since[0] - 1)


def is_closed(connection):
    try:
        return connection.recv(1) == b""
    except ConnectionResetError:
        return True
