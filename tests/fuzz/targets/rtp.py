"""Datagrams, parted by line ends, to a running stream's RTP and RTCP ports."""

import math
import struct

from harness.media_rig import EVENTS, SSRC, TYPES, Rig, Rtp, tone_packets

_REPORT = struct.pack("!BBHI5I6I", 0x81, 200, 12, SSRC, 1, 2, 3, 4, 5, 7, 1 << 24, 9, 8, 7, 6)
_GOODBYE = struct.pack("!BBHI", 0x81, 203, 1, SSRC)
_OURS = b"OURS"
_ABOUT_US = struct.pack("!BBHI4s5I", 0x81, 201, 7, SSRC, _OURS, 1 << 24, 9, 8, 7, 6)
_KEY = [Rtp(EVENTS, 1100 + n, 51000, bytes([5, 0x8B if n else 11, 1, n])) for n in range(3)]
_EXTENDED = b"\xb1\0\4\0\0\0\0\1" + SSRC.to_bytes(4) + b"csrc\xbe\xde\0\1more" + b"\xff" * 80 + b"\0\2"
SEEDS = [
    b"\n".join(bytes(packet).replace(b"\n", b"\v") for packet in [*tone_packets(0.08, codec), *more])
    for codec in TYPES
    for more in (_KEY, [_REPORT + _GOODBYE, _ABOUT_US], [_EXTENDED, Rtp(13, 1004, 50640, b"\x40")])
]
WORDS = [b"\x80", b"\xbf", b"\xff\xff", b"\x7f\xff\xff\xff", b"\0\0\0\0", b"\1\1\0\0\x21\x12\xa4\x42", _OURS]


def run(data):
    rig = Rig()
    call = rig.call("opus" if len(data) % 4 == 0 else "pcmu")
    call.listen()
    call.stream.echo()
    rig.run(0.04)
    ours = call.peer.rtp[0].ssrc.to_bytes(4)
    for datagram in data.replace(_OURS, ours).split(b"\n")[:20]:
        call.peer.send(datagram, call.port)
        call.rtcp_peer.send(datagram, call.port + 1)
        rig.run(0.02)
    before = len(call.peer.arrived)
    rig.run(0.2)
    stats = call.stream.stats()
    values = [getattr(stats, name) for name in stats.__annotations__]
    assert all(math.isfinite(value) for value in values if isinstance(value, float)), stats
    assert len(call.peer.arrived) > before
    rig.engine.close()
    assert not rig.clock.getDelayedCalls()
