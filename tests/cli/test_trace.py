"""Ladders and captures of a running phone, and RTP in a capture, as tshark reads them."""

import re
import signal

import pytest

from tests.cli.support import LOOPBACK, direct, tshark

FIELDS = ("frame.protocols", "rtp.setup-frame", "exported_pdu.src_port", "_ws.malformed")


@pytest.fixture
def bob(make_daemon):
    return make_daemon(direct(auto_answer=True, srtp="optional") | {"media": {"source": "tone:440"}})


@pytest.fixture
def alice(make_daemon):
    return make_daemon(direct("alice"))


def senders_of_the_call(path, protocol):
    """The ports that send `protocol`, where tshark ties each such packet to an SDP in the file."""
    rows = tshark(path, *FIELDS)
    assert not any(malformed for *_, malformed in rows)
    media = [row for row in rows if protocol in row[0].split(":")]
    assert len(media) > 20 and all("sdp" in rows[int(setup) - 1][0] for _, setup, _, _ in media)
    return {port for _, _, port, _ in media}


def test_a_call_through_the_running_phone_to_sipp(sipua, alice, make_sipp, tmp_path):
    callee = make_sipp("uas", args=["-rtp_echo"])
    flags = ["--duration", 1, "--ladder", "--pcap", "a.pcap", "--rtp", "--control", alice.socket_path]
    run = sipua("call", callee.uri(), "--play", "tone:440", *flags)
    assert re.findall(r"-- (\w+)", run.out) == ["INVITE", "180", "200", "ACK", "BYE", "200"]
    ports = {port for (port,) in tshark(tmp_path / "a.pcap", "sdp.media.port") if port}
    assert senders_of_the_call(tmp_path / "a.pcap", "rtp") == ports and len(ports) == 2
    assert any(ssrc for (ssrc,) in tshark(tmp_path / "a.pcap", "rtcp.senderssrc"))


def test_a_bare_name_with_a_ladder_goes_through_the_running_phone(sipua):
    sipua.start("-n", "sipua", "--sandbox", program="twistd").wait_for("registered")
    report = sipua("call", "echo", "--duration", 0, "--ladder", "--json").json
    assert "200 OK (BYE)" in report["ladder"][-1]


@pytest.mark.parametrize("srtp", ["off", "required"])
def test_its_own_phone_captures_rtp_as_it_is_on_the_wire(sipua, bob, tmp_path, srtp):
    flags = ["--srtp", srtp, "--codec", "pcmu", "--duration", 1, "--pcap", "a.pcap", "--rtp"]
    sipua("call", bob.uri("bob"), *LOOPBACK, *flags)
    assert len(senders_of_the_call(tmp_path / "a.pcap", "rtp")) == 2
    assert (b"\xff" * 160 in (tmp_path / "a.pcap").read_bytes()) == (srtp == "off")  # our silence


def test_rtp_is_left_out_unless_it_is_asked_for(sipua, alice, bob, tmp_path):
    sipua("call", bob.uri("bob"), "--duration", 0.3, "--pcap", "a.pcap", "--control", alice.socket_path)
    assert {row[0].split(":")[1] for row in tshark(tmp_path / "a.pcap", "frame.protocols")} == {"sip"}


def test_trace_watches_without_calling_and_masks_keys(sipua, make_daemon, bob, tmp_path):
    carol = make_daemon(direct("carol", srtp="required"))
    text = sipua.start("trace", "--control", bob.socket_path).wait_for("Tracing")
    drawn = sipua.start("trace", "--control", bob.socket_path, "--ladder").wait_for("Tracing")
    call = carol.request("call.dial", to=bob.uri("bob"))
    text.wait_for("ACK sip:")
    sipua("trace", "--control", bob.socket_path, "--pcap", "late.pcap", "--rtp", "--duration", 1)
    assert len({port for (port,) in tshark(tmp_path / "late.pcap", "exported_pdu.src_port")}) >= 2
    carol.request("call.hangup", call=call["id"])
    text.wait_for("BYE sip:")
    drawn.popen.send_signal(signal.SIGTERM)
    assert "200 OK (BYE)" in drawn.ends(143).out
    bob.stop()
    assert "gone away" in text.ends(7).err
    assert set(re.findall(r"inline:(.)", text.out)) == {"*"}


def test_a_file_that_exists_stops_the_command_before_it_dials(sipua, alice, bob, tmp_path):
    (tmp_path / "kept").write_text("mine")
    run = sipua("call", bob.uri("bob"), "--control", alice.socket_path, "--pcap", "kept", code=6)
    assert "'kept' exists" in run.err and (tmp_path / "kept").read_text() == "mine"
    assert not bob.events("call.incoming")
