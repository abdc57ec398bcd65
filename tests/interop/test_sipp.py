"""SIPp's built-in scenarios in both directions, its packaged captures, and scenarios of our own."""

import socket
import subprocess

import numpy as np
import pytest

from harness.programs.installed import missing, need
from harness.tones import read_wav
from tests.interop.calling import Leg, direct_account, shared_phone, wait_until
from tests.media.codecs.test_codecs import sox
from tests.media.rtp.test_captures import capture

INFO = """
  <send retrans="500"><![CDATA[
    INFO sip:[service]@[remote_ip]:[remote_port] SIP/2.0
    Via: SIP/2.0/[transport] [local_ip]:[local_port];branch=[branch]
    [last_From:]
    [last_To:]
    Call-ID: [call_id]
    CSeq: {cseq} INFO
    Max-Forwards: 70
    Content-Type: application/dtmf-relay
    Content-Length: [len]

    Signal={key}
    Duration=160
  ]]></send>
  <recv response="200"/>
"""

running, phone = shared_phone()


def built_in(name, *changes):
    """Each change is some text of the scenario, and what takes its place."""
    text = subprocess.run([need("sipp"), "-sd", name], capture_output=True, text=True, check=False).stdout
    for old, new in changes:
        assert old in text
        text = text.replace(old, new)
    return text


def user_of(aor):
    return aor.removeprefix("sip:").partition("@")[0]


@pytest.mark.parametrize(("scenario", "transport"), [("uac", "udp"), ("uac", "tcp"), ("regexp", "udp")])
def test_sipp_calls_the_phone(phone, make_sipp, scenario, transport):
    account = direct_account(phone, auto_answer=True)
    options = {"transport": transport, "service": user_of(account), "calls": 10, "args": ["-r", 100]}
    make_sipp(scenario, phone.address, **options).wait()

    for _ in range(10):
        leg = Leg.incoming(phone, account)
        assert (leg.ending(), leg.info["codec"]) == (("remote", 200), "pcmu")


def test_an_unknown_user_gets_404(phone, make_sipp):
    direct_account(phone, auto_answer=True)
    with pytest.raises(AssertionError, match="404 Not Found"):
        make_sipp("uac", phone.address, service="nobody").wait()


@pytest.mark.parametrize("transport", ["udp", "tcp"])
def test_the_phone_calls_sipp_and_hears_its_echo(phone, make_sipp, transport):
    # The scenario lingers for 4 s after each call.
    scenario = built_in("uas", ('milliseconds="4000"', 'milliseconds="1"'))
    sipp = make_sipp(scenario, transport=transport, args=["-rtp_echo"])
    leg = Leg.dial(phone, direct_account(phone), sipp.uri())
    assert leg.wait("active")["codec"] == "pcmu"
    leg.record()
    leg.request("play", source="tone:700")
    leg.wait_for_tone(700)
    leg.request("hangup")
    assert f"BYE sip:{sipp.address}" in sipp.wait()


@pytest.mark.parametrize(
    ("settings", "trust"),
    [
        ({"trusted_hops": ["127.0.0.1"], "trust_pai": True}, "asserted"),
        ({"trusted_hops": ["127.0.0.1"]}, "suspect"),
        ({"trust_pai": True}, None),
    ],
)
def test_a_trusted_hop_says_who_answered(phone, make_sipp, settings, trust):
    pai = 'P-Asserted-Identity: "Carol" <sip:carol@biloxi.test>, <tel:+12025550123>\n'
    sipp = make_sipp(built_in("uas", ("Content-Type:", f"{pai}Content-Type:")))
    leg = Leg.dial(phone, direct_account(phone, **settings), sipp.uri())
    assert "p-asserted-identity" in leg.wait("active")["headers"]
    leg.request("hangup")
    shown = leg.wait("ended")["caller_id"]

    expected = trust and ("sip:carol@biloxi.test", "Carol", "+12025550123", trust)
    assert (shown and (shown["uri"], shown["name"], shown["number"], shown["trust"])) == expected


def test_keys_arrive_as_info(phone, make_sipp):
    keys = "".join(INFO.format(cseq=cseq, key=key) for cseq, key in enumerate("55*#A", 2))
    account = direct_account(phone, auto_answer=True)
    scenario = built_in("uac", ("<pause/>", keys), ("CSeq: 2 BYE", "CSeq: 9 BYE"))
    make_sipp(scenario, phone.address, service=user_of(account)).wait()
    assert Leg.incoming(phone, account).digits() == "55*#A"


def test_the_packaged_speech_and_key_arrive_through_a_call(phone, make_sipp):
    try:
        socket.socket(socket.AF_INET, socket.SOCK_RAW, socket.IPPROTO_UDP).close()
    except PermissionError:
        missing("SIPp needs a raw socket to play a capture")
    account = direct_account(phone)
    sipp = make_sipp("uac_pcap", phone.address, service=user_of(account))
    leg = Leg.incoming(phone, account)
    leg.record()
    assert leg.answer().info["codec"] == "pcma"
    sipp.wait()
    stats = leg.wait_event("call.ended")["stats"]

    packets = capture("g711a.pcap")
    frames = np.frombuffer(sox(b"".join(data[12:] for _, data in packets), "al", "s16"), "<i2")
    spoken = [frame.tobytes() for frame in frames.reshape(-1, 80) if frame.std() > 100]
    heard, rate = read_wav(leg.recording)
    # On a busy machine SIPp sends some packets late, and those are concealed.
    intact = sum(frame in heard.tobytes() for frame in spoken) / len(spoken)
    assert rate == 8000 and intact > 0.9
    assert (leg.digits(), stats["packets_lost"]) == ("1", 0)


def test_a_call_ends_when_its_audio_stops(make_daemon, make_sipp, make_baresip):
    phone = make_daemon({"media": {"rtp_timeout": 1.5}}, args=["--trace"])
    account, sipp = direct_account(phone), make_sipp("uas")
    talker, holder = (make_baresip(auto_answer=True) for _ in range(2))
    talking, held, silent = (Leg.dial(phone, account, peer.uri()) for peer in (talker, holder, sipp))
    held.wait("active")
    held.request("hold")

    assert silent.ending() == ("network", 408) and "RTP timeout" in silent.info["end"]["reason"]
    wait_until(lambda: "BYE sip:" in sipp.messages(), "SIPp is told")
    wait_until(lambda: talking.request("stats")["packets_received"] > 110, "the timeout is well past")
    assert {call["id"] for call in phone.request("status")["calls"]} == {talking.id, held.id}

    talker.kill()
    assert talking.ending() == ("network", 408)
    phone.kill()  # or it waits for an answer to its BYE
