"""The fixtures, checked peer against peer, so that a failure elsewhere is known to be the phone's."""

import re
import signal
import subprocess
import tomllib
import uuid

import pytest

from harness.programs.daemon import RpcError, to_toml
from harness.programs.installed import need
from harness.programs.lab import ATLANTA, BILOXI, LEGACY, PASSWORD
from harness.programs.sipp import Sipp
from harness.tones import tone, tone_seconds, tone_share, write_tone

EXPECTS_BUSY = """
<?xml version="1.0"?>
<scenario name="expects busy">
  <send retrans="500"><![CDATA[
    OPTIONS sip:[service]@[remote_ip]:[remote_port] SIP/2.0
    Via: SIP/2.0/[transport] [local_ip]:[local_port];branch=[branch]
    From: <sip:[who]@[local_ip]>;tag=1
    To: <sip:[service]@[remote_ip]>
    Call-ID: [call_id]
    CSeq: 1 OPTIONS
    Max-Forwards: 70
    Content-Length: 0

  ]]></send>
  <recv response="486"/>
</scenario>
"""


def test_the_judge_tells_tones_and_silence_apart(tmp_path):
    wav = write_tone(tmp_path / "a.wav", 440, 1, 48000)
    assert (tone_share(wav, 440), tone_share(wav, 540), tone_share(b"", 440)) == (1, 0, 0)
    half = tone(440, 0.5).tobytes() + bytes(8000)
    assert (tone_share(half, 440), tone_seconds(half, 440)) == (0.5, 0.5)


@pytest.mark.parametrize("transport", ["udp", "tcp"])
def test_sipp_calls_sipp(make_sipp, transport):
    callee = make_sipp("uas", transport=transport)
    assert "BYE sip:" in Sipp("uac", callee.address, transport=transport).run()
    assert f"SIP/2.0/{transport.upper()}" in callee.messages()


def test_a_failed_scenario_shows_its_messages(lab):
    with pytest.raises(AssertionError, match=r"(?s)sip:carol@.*407 Proxy"):
        Sipp(EXPECTS_BUSY, f"{lab.address(LEGACY)}:5060", keys={"who": "carol"}).run()


@pytest.mark.parametrize(("codec", "srtp"), [("pcma", None), ("g722", "optional"), ("opus", "required")])
def test_baresips_hear_each_other(make_baresip, codec, srtp):
    alice = make_baresip("alice", codecs=codec, srtp=srtp, tone=440)
    bob = make_baresip("bob", codecs=codec, srtp=srtp, tone=880, auto_answer=True)
    alice.dial(bob.uri())
    alice.wait_for_tone(880)
    bob.wait_for_tone(440)
    assert tone_share(bob.heard(), 880) == 0
    assert ("a=crypto" in bob.log()) == bool(srtp)


def test_baresip_is_driven_through_a_call(make_baresip):
    bob, carol = make_baresip("bob"), make_baresip("carol")
    alice = make_baresip("alice", contacts=[bob.uri()])
    alice.message("lunch at noon")
    bob.wait_log("lunch at noon")
    alice.dial(bob.uri())
    bob.wait_event("CALL_INCOMING")
    bob.accept()
    alice.wait_event("CALL_ESTABLISHED")
    alice.sndcode("11#")
    assert [bob.wait_event("CALL_DTMF_START")["param"] for _ in range(3)] == list("11#")
    sockets = subprocess.run([need("ss"), "-Hlntup"], capture_output=True, text=True, check=True).stdout
    bound = [line.split()[4] for line in sockets.splitlines() if f"pid={alice.pid}," in line]
    assert bound and all(address.startswith(("127.", "[::1]")) for address in bound), bound
    alice.hold()
    alice.wait_log(r"(?s)a=recvonly.*ACK sip")
    alice.resume()
    alice.wait_log(r"(?s)a=recvonly.*a=sendrecv.*ACK sip")
    alice.transfer(carol.uri())
    assert "bob" in carol.wait_event("CALL_INCOMING")["peeruri"]
    carol.hangup()
    carol.wait_event("CALL_CLOSED")


def test_a_call_within_a_domain_is_asserted(lab, make_baresip):
    alice, bob = (
        make_baresip(
            f"u{uuid.uuid4().hex[:8]}", LEGACY, password=PASSWORD, proxy=lab.proxy(LEGACY, transport)
        )
        for transport in ("udp", "tcp")
    )
    alice.dial(bob.aor)
    bob.wait_event("CALL_INCOMING")
    assert f"P-Asserted-Identity: <{alice.aor}>" in bob.log()


def test_a_call_crosses_domains(lab, make_baresip):
    alice, bob = (
        make_baresip(f"u{uuid.uuid4().hex[:8]}", domain, password=PASSWORD, proxy=lab.proxy(domain))
        for domain in (LEGACY, ATLANTA)
    )
    assert re.search(r"Service-Route: <sip:edge@" + lab.address(ATLANTA), bob.log())
    alice.dial(bob.aor)
    bob.wait_event("CALL_INCOMING")
    assert "P-Asserted-Identity" not in bob.log()


def test_a_second_lab_takes_additions_and_restarts(lab, make_lab):
    routing = 'if ($fU == "carol") { sl_send_reply("486", "Busy In @DOMAIN@"); exit; }'
    other = make_lab([BILOXI], routing=routing)
    assert other.address(BILOXI) != lab.address(BILOXI)
    other.stop(BILOXI)
    other.start(BILOXI)
    messages = Sipp(EXPECTS_BUSY, f"{other.address(BILOXI)}:5060", keys={"who": "carol"}).run()
    assert "486 Busy In biloxi.test" in messages


def test_a_config_survives_as_toml():
    config = {"sip": {"listen": ["a", 'é "😀"\n'], "trace": True}, "account": [{"expires": 1}, {"x": 0.5}]}
    assert tomllib.loads(to_toml(config)) == config


def test_the_daemon_answers_and_stops(make_daemon):
    phone = make_daemon()
    assert phone.request("status")["calls"] == []
    with pytest.raises(RpcError) as refusal:
        phone.request("call.hangup", call="none")
    assert refusal.value.reason == "no_such_call"
    assert phone.stop() == -signal.SIGTERM
