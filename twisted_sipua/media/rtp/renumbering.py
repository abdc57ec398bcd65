"""Follows a peer that uses other dynamic payload types than were agreed.

Asterisk's direct media joins two phones without checking that it told both the same numbers. Each then drops
the other's Opus and keys, unless one of them takes up the other's numbers.
"""

from dataclasses import replace

from twisted_sipua.media.codecs.catalogue import CODECS, make_decoder
from twisted_sipua.media.codecs.interface import Decoder
from twisted_sipua.media.plan import StreamPlan
from twisted_sipua.media.rtp.dtmf import DIGITS, EVENT
from twisted_sipua.media.rtp.packet import Packet
from twisted_sipua.media.udp.sockets import is_reachable

FIRST_DYNAMIC_TYPE = 96
_RUN_THAT_MEANS_AUDIO = 4
_RESERVED_BIT = 0x40


class Renumbering:
    def __init__(self, plan: StreamPlan) -> None:
        # Once keys have come under a number that we know, packets of other types are something else.
        self.has_keys = False
        self._agreed = self._learnt_under = plan
        self._audio_type: int | None = None
        self._event_type: int | None = None
        self._decoder: Decoder | None = None
        # The type, sequence number and timestamp that would continue a run of audio, and its length.
        self._next, self._run = (0, 0, 0), 0

    def holds_for(self, plan: StreamPlan) -> bool:
        """What was learnt outlasts a hold or a refresh, but not a move or other numbers."""
        old = self._learnt_under
        same_types = (plan.codec, plan.payload_type, plan.dtmf_send) == (
            old.codec,
            old.payload_type,
            old.dtmf_send,
        )
        return same_types and (plan.remote == old.remote or not is_reachable(plan.remote))

    def applied_to(self, plan: StreamPlan) -> StreamPlan:
        """The agreed numbers are still received, so two phones that both do this hear each other."""
        self._agreed = plan
        if (audio := self._audio_type) is not None:
            types = {audio: plan.codec, **(plan.receive_types or {plan.payload_type: plan.codec})}
            plan = replace(plan, payload_type=audio, receive_types=types)
        if (events := self._event_type) is not None:
            rate = CODECS[plan.codec].clock_rate
            plan = replace(plan, dtmf_send=(events, rate), dtmf_receive={events: rate, **plan.dtmf_receive})
        return plan

    def learn(self, packet: Packet, *, may_be_audio: bool) -> StreamPlan | None:
        """Look at the peer's packet of an unknown type. If that explains it, return a new plan."""
        payload_type, payload, plan = packet[0], packet[5], self._agreed
        if payload_type < FIRST_DYNAMIC_TYPE or not payload:
            return None
        if len(payload) == EVENT.size and payload[0] < len(DIGITS) and not payload[1] & _RESERVED_BIT:
            if plan.dtmf_send is None or self.has_keys:
                return None
            self._event_type = payload_type
        elif may_be_audio and plan.payload_type >= FIRST_DYNAMIC_TYPE and self._completes_run(packet):
            self._audio_type = payload_type
        else:
            return None
        return self.applied_to(plan)

    def _completes_run(self, packet: Packet) -> bool:
        """Audio of our codec moves the timestamp on by as much sound as it holds."""
        payload_type, _, sequence, timestamp, _, payload = packet
        codec = CODECS[self._agreed.codec]
        self._decoder = self._decoder or make_decoder(codec)
        units = self._decoder.samples_in(payload) * codec.clock_rate // codec.sample_rate
        self._run = self._run + 1 if units and (payload_type, sequence, timestamp) == self._next else 1
        self._next = (payload_type, (sequence + 1) & 0xFFFF, (timestamp + units) & 0xFFFFFFFF)
        return self._run >= _RUN_THAT_MEANS_AUDIO
