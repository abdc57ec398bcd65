"""SIP messages, RTP and RTCP as a capture file.

The link type is Wireshark's "exported PDU", which names the dissector. Made-up IP and TCP headers would not
do: Wireshark takes clear text on port 5061 for broken TLS, and many other ports for other protocols.
"""

import ipaddress
import struct

from twisted_sipua.media.tracing import MediaPacket
from twisted_sipua.sip.trace import Packet, with_decodable_masks

_WIRESHARK_UPPER_PDU = 252
_SNAP_LENGTH = 262144
FILE_HEADER = struct.pack("<IHHiIII", 0xA1B2C3D4, 2, 4, 0, 0, _SNAP_LENGTH, _WIRESHARK_UPPER_PDU)

_END, _DISSECTOR, _PORT_TYPE = 0, 12, 24
_SOURCE_ADDRESS = {4: 20, 6: 22}  # each destination's tag is one more
_SOURCE_PORT = 25
_TCP, _UDP = 2, 3


def record(packet: Packet, time: float) -> bytes:
    port_type = _UDP if packet.transport == "udp" else _TCP
    return _record(packet._replace(data=with_decodable_masks(packet.data)), "sip", port_type, time)


def media_record(packet: MediaPacket) -> bytes:
    return _record(packet, packet.protocol, _UDP, packet.time)


def _record(packet: Packet | MediaPacket, dissector: str, port_type: int, time: float) -> bytes:
    ends = (packet.local, packet.remote) if packet.outgoing else (packet.remote, packet.local)
    tags = [(_DISSECTOR, dissector.encode().ljust(4, b"\0")), (_PORT_TYPE, struct.pack("!I", port_type))]
    for is_destination, (host, port) in enumerate(ends):
        address = ipaddress.ip_address(host)
        tags.append((_SOURCE_ADDRESS[address.version] + is_destination, address.packed))
        tags.append((_SOURCE_PORT + is_destination, struct.pack("!I", port)))
    tags.append((_END, b""))
    data = b"".join(struct.pack("!HH", tag, len(value)) + value for tag, value in tags)
    data += packet.data
    return struct.pack("<IIII", *divmod(round(time * 10**6), 10**6), len(data), len(data)) + data
