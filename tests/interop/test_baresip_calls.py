"""Calls with baresip in both directions: transports, endings, hold, and a proxy between."""

import socket

import pytest

from harness.programs.installed import missing
from harness.programs.lab import ATLANTA, LEGACY, PASSWORD
from harness.programs.lab_pki import make_pki
from harness.programs.processes import free_port
from tests.interop.calling import (
    THEIR_TONE,
    Leg,
    answer_baresip,
    assert_tones_cross,
    call_baresip,
    direct_account,
    new_user,
    register,
    shared_phone,
    wait_until,
)

running, phone = shared_phone()


def assert_calls_work(phone, account, callee, callee_uri, caller, phone_uri):
    """Audio crosses both calls, and the called side of each ends it."""
    outgoing = call_baresip(phone, account, callee, callee_uri)
    incoming = answer_baresip(phone, account, caller, phone_uri)
    assert_tones_cross((outgoing, callee), (incoming, caller))
    callee.hangup()
    incoming.request("hangup")
    assert outgoing.ending() == ("remote", 200)
    caller.wait_event("CALL_CLOSED")
    return outgoing, incoming


def assert_only(transport, *legs):
    for leg in legs:
        assert [via.split()[0] for via in leg.info["headers"]["via"]] == [f"SIP/2.0/{transport.upper()}"]


@pytest.mark.parametrize("transport", ["udp", "tcp"])
@pytest.mark.parametrize("host", ["127.0.0.1", "::1"])
def test_calls_both_ways(request, make_daemon, make_baresip, host, transport):
    if host == "::1":
        try:
            socket.create_server((host, 0), family=socket.AF_INET6).close()
        except OSError:
            missing("there is no IPv6 loopback")
    phone = make_daemon(host=host, args=["--trace"]) if host == "::1" else request.getfixturevalue("phone")
    account = direct_account(phone)
    callee, caller = (make_baresip(host=host, transport=transport) for _ in range(2))
    uris = callee.uri(transport), f"{account};transport={transport}"

    assert_only(transport, *assert_calls_work(phone, account, callee, uris[0], caller, uris[1]))


def test_calls_both_ways_over_tls_with_srtp(make_daemon, make_baresip, tmp_path):
    make_pki(tmp_path, {"loopback.test": "127.0.0.1"})
    ca, certificate, key = (tmp_path / name for name in ("ca.pem", "loopback.test.pem", "loopback.test.key"))
    both = tmp_path / "both.pem"
    both.write_text(certificate.read_text() + key.read_text())
    address = f"127.0.0.1:{free_port()}"
    sip = {"listen": [f"tls:{address}"], "ca_file": ca, "cert_file": certificate, "key_file": key}
    account = {"aor": f"sip:alice@{address}", "register": False, "srtp": "required"}
    phone = make_daemon({"sip": sip, "account": [account]}, args=["--trace"])
    options = {"transport": "tls", "certificate": both, "ca_file": ca, "srtp": "required"}
    callee, caller = (make_baresip(**options) for _ in range(2))
    uris = callee.uri("tls"), f"{account['aor']};transport=tls"

    legs = assert_calls_work(phone, account["aor"], callee, uris[0], caller, uris[1])

    assert_only("tls", *legs)
    assert all(leg.info["encrypted"] for leg in legs) and "without TLS" not in phone.log()
    stranger = make_baresip(transport="tls")  # with the certificate that baresip makes for itself
    end = Leg.dial(phone, account["aor"], stranger.uri("tls")).wait("ended")["end"]
    assert end["by"] == "network" and "INVITE" not in stranger.log()


def test_calls_both_ways_across_kamailio(lab, phone, make_baresip):
    account = register(phone, lab.account(new_user(), ATLANTA))
    callee, caller = (
        make_baresip(new_user(), LEGACY, password=PASSWORD, proxy=lab.proxy(LEGACY)) for _ in range(2)
    )
    _, incoming = assert_calls_work(phone, account, callee, callee.aor, caller, account)
    assert (incoming.info["caller_id"]["uri"], incoming.info["caller_id"]["trust"]) == (caller.aor, "suspect")


def test_either_side_cancels_or_rejects(phone, make_baresip):
    account, baresip = direct_account(phone), make_baresip()

    leg = Leg.dial(phone, account, baresip.uri())
    leg.wait("ringing")
    leg.request("hangup")
    baresip.wait_event("CALL_CLOSED")

    leg = Leg.dial(phone, account, baresip.uri())
    leg.wait("ringing")
    baresip.hangup()
    assert leg.ending() == ("remote", 486)
    baresip.wait_event("CALL_CLOSED")

    baresip.dial(account)
    Leg.incoming(phone, account).request("hangup")
    assert baresip.wait_event("CALL_CLOSED")["param"] == "603 Decline"

    baresip.dial(account)
    leg = Leg.incoming(phone, account)
    baresip.hangup()
    assert leg.ending() == ("remote", 487)


@pytest.mark.parametrize("srtp", [None, "required"])
def test_audio_returns_after_either_side_holds(phone, make_baresip, srtp):
    baresip = make_baresip(srtp=srtp)
    leg = call_baresip(phone, direct_account(phone, srtp=srtp or "off"), baresip)

    baresip.hold()
    leg.wait_remote_held(True)
    baresip.wait_log(r"(?s)a=recvonly.*ACK sip")
    baresip.resume()
    leg.wait_remote_held(False)
    leg.request("hold")
    baresip.wait_log(r"(?s)a=recvonly.*a=recvonly.*ACK sip")
    leg.request("resume")

    # baresip 1.0 stops recording at a re-INVITE, so its side is judged by the packets that it accepts.
    before = baresip.packets_received()
    leg.record()
    leg.wait_for_tone(THEIR_TONE)
    wait_until(lambda: baresip.packets_received() > before + 25, "baresip gets audio again")
