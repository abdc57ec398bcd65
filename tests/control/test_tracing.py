"""What a trace does for a client that falls behind, and what it leaves behind."""

import json
from types import SimpleNamespace

from twisted.internet.task import Clock

from twisted_sipua.control import limits
from twisted_sipua.control.notifications.trace import Trace
from twisted_sipua.media.tracing import MediaPacket, Tracers
from twisted_sipua.media.udp.ports import PortPool
from twisted_sipua.media.udp.sockets import open_udp_socket
from twisted_sipua.sip.trace import Packet

ENDS = ("127.0.0.1", 1), ("127.0.0.1", 2)
RTP = b"\x80\x00" + bytes(10)


def test_a_slow_client_loses_media_first_and_is_told_how_much():
    sip, media, sent, backlog = [], [], [], 0
    phone = SimpleNamespace(
        trace=lambda observer: sip.append(observer) or sip.clear,
        trace_media=lambda observer: media.append(observer) or media.clear,
    )
    trace = Trace(phone, lambda data: sent.append(json.loads(data)["params"]), lambda: backlog)
    trace.start(rtp=True)
    for backlog in (0, limits.AUDIO_BACKLOG_BYTES + 1, limits.TRACE_BACKLOG_BYTES + 1):  # noqa: B007
        media[0](MediaPacket(True, "rtp", *ENDS, RTP, 0))
        sip[0](Packet(True, "udp", *ENDS, b"OPTIONS"))
    assert [(each["protocol"], each["lost"]) for each in sent] == [("rtp", 0), ("sip", 0), ("sip", 1)]
    assert trace.stop().lost == 2 and not sip and not media


def test_a_socket_is_touched_only_while_it_is_traced():
    pool = PortPool(range(20000, 30000), open_udp_socket)
    tracers, ports, seen = Tracers(Clock().seconds), pool.take("127.0.0.1"), []
    untouched = dict(vars(ports.rtp))
    tracers.opened("0.0.0.0", ports)
    stop = tracers.add(seen.append)
    for data in (RTP, b"\x80\xc9" + bytes(6), b"\x00\x01" + bytes(18), b""):
        ports.rtp.send(data, ("127.0.0.1", ports.port + 1))
    stop()
    ports.rtp.send(RTP, ("127.0.0.1", ports.port + 1))
    pool.give_back(ports)
    assert [packet.protocol for packet in seen] == ["rtp", "rtcp"]
    assert seen[0].local == ("127.0.0.1", ports.port)
    assert vars(ports.rtp) == untouched
