"""Packets that we did not write, and a reader that we did not write."""

import struct
import subprocess
from pathlib import Path

import numpy as np

from harness.media_rig import EVENTS, SSRC, tone_packets
from harness.programs.installed import missing, need
from tests.media.codecs.test_codecs import sox

CAPTURES = Path("/usr/share/sip-tester")
NAMES = {"*": "star", "#": "pound"}


def capture(name):
    """(seconds from the start, UDP payload) for each packet of one of SIPp's Ethernet captures."""
    if not (CAPTURES / name).exists():
        missing("SIPp's captures are not installed")
    data, position, found = (CAPTURES / name).read_bytes(), 24, []
    while position < len(data):
        seconds, microseconds, size, _ = struct.unpack_from("<4I", data, position)
        udp = data[position + 16 + 34 : position + 16 + size]
        found.append((seconds + microseconds / 1e6, udp[8 : int.from_bytes(udp[4:6])]))
        position += 16 + size
    return [(time - found[0][0], payload) for time, payload in found]


def replay(rig, call, packets, pause):
    for time, data in packets:
        call.peer.send(data, call.port, after=time + 0.003)
    rig.run(packets[-1][0] + pause)


def test_sipps_dtmf_captures_are_one_digit_each_in_any_order(rig):
    call, digits = rig.call(dtmf_receive={101: 8000}), "0123456789*#5511#0"
    for digit in digits:
        replay(rig, call, capture(f"dtmf_2833_{NAMES.get(digit, digit)}.pcap"), 0.6)
    assert call.digits == digits


def test_sipps_speech_is_heard_as_sox_decodes_it(rig):
    call, sent = rig.call("pcma"), capture("g711a.pcap")
    ear = call.listen()
    replay(rig, call, sent, 0.3)
    expected = np.frombuffer(sox(b"".join(data[12:] for _, data in sent), "al", "s16"), np.int16)
    assert expected.std() > 500 and expected.tobytes() in ear.samples.tobytes()
    stats = call.stream.stats()
    assert (stats.packets_received, stats.packets_lost) == (len(sent), 0)


def write_capture(path, log):
    with path.open("wb") as file:
        file.write(struct.pack("<IHHIIII", 0xA1B2C3D4, 2, 4, 0, 0, 65535, 101))
        for time, data, sender, destination in log:
            udp = struct.pack("!4H", sender[1], destination[1], 8 + len(data), 0) + data
            ip = struct.pack("!BxH4xBB2x8B", 0x45, 20 + len(udp), 64, 17, 192, 0, 2, 1, 192, 0, 2, 2) + udp
            file.write(struct.pack("<4I", int(time), int(time % 1 * 1e6), len(ip), len(ip)) + ip)


def test_tshark_reads_our_rtp_events_and_reports(rig, tmp_path):
    call = rig.call("g722")
    call.talk(tone_packets(1, "g722"), delays=lambda number: [] if number in (7, 9) else [0])
    rig.network.log = []
    call.stream.send_dtmf("9")
    rig.run(4.2)
    call.stream.close()
    write_capture(tmp_path / "call.pcap", rig.network.log)
    fields = "rtp.p_type rtp.seq rtpevent.event_id rtpevent.end_of_event rtcp.pt rtcp.length_check".split()
    fields += "rtcp.ssrc.identifier rtcp.ssrc.cum_nr rtcp.ssrc.ext_high rtcp.sender.packetcount".split()
    fields += ["rtcp.sdes.text", "_ws.expert"]
    command = [need("tshark"), "-n", "-r", tmp_path / "call.pcap", "-T", "fields"]
    command += ["-d", f"udp.port=={call.port},rtp", "-d", f"udp.port=={call.port + 1},rtcp"]
    command += ["-d", f"rtp.pt=={EVENTS},rtpevent", *(f"-e{field}" for field in fields)]
    lines = subprocess.run(command, capture_output=True, text=True, check=True).stdout.splitlines()
    rows = [dict(zip(fields, line.split("\t"), strict=True)) for line in lines]
    assert not [row for row in rows if row["_ws.expert"]]
    media = [row for row in rows if row["rtp.seq"]]
    assert [row["rtp.p_type"] for row in media] == [str(EVENTS)] * 7 + ["9"] * 203
    assert {row["rtpevent.event_id"] for row in media[:7]} == {"9"}
    assert [row["rtpevent.end_of_event"] in ("1", "True") for row in media[:7]] == [False] * 4 + [True] * 3
    first, *_, last = (row for row in rows if row["rtcp.pt"])
    assert (first["rtcp.pt"], first["rtcp.ssrc.cum_nr"], first["rtcp.ssrc.ext_high"]) == (
        "200,202",
        "2",
        "1049",
    )
    assert first["rtcp.ssrc.identifier"].startswith(hex(SSRC))
    assert (last["rtcp.pt"], last["rtcp.sender.packetcount"]) == ("200,202,203", "210")
    assert first["rtcp.sdes.text"] == last["rtcp.sdes.text"] != ""
    assert {first["rtcp.length_check"], last["rtcp.length_check"]} <= {"1", "True"}
