"""TCP and TLS to Kamailio: one connection for everything, a new one after a drop, and client certificates."""

import re

import pytest
from cryptography.hazmat.primitives.asymmetric import ec

from harness.programs.lab import ATLANTA, LEGACY
from harness.programs.lab_pki import issue
from tests.interop.providers.steps import (
    answer,
    assert_two_way_audio,
    dial,
    ending,
    eventually,
    hang_up,
    registered_baresip,
)

NOTE_CONNECTIONS = r"""
if (proto != UDP) xlog("L_NOTICE", "$rm came from port $sp\n");
if (is_method("MESSAGE") && $rU == "drop") { set_reply_close(); sl_send_reply("200", "OK"); exit; }
"""


def ports(lab, method=r"\w+"):
    return set(re.findall(rf"{method} came from port (\d+)", lab.logs[ATLANTA]))


@pytest.mark.parametrize("transport", ["tcp", "tls"])
def test_a_connection_is_reused_and_restored_also_in_mid_call(make_daemon, make_lab, make_baresip, transport):
    lab = make_lab([ATLANTA, LEGACY], routing=NOTE_CONNECTIONS)
    bob = registered_baresip(make_baresip, lab, auto_answer=True)
    phone = make_daemon(lab.config(lab.account("alice", ATLANTA, transport)))
    aor = phone.wait_account()["aor"]

    def drop():
        before = ports(lab, "REGISTER")
        phone.request("message.send", to="drop", text="")
        eventually(lambda: ports(lab, "REGISTER") - before)

    hang_up(phone, dial(phone, bob.aor))
    bob.wait_event("CALL_CLOSED")
    assert len(ports(lab)) == 1 and ports(lab, "BYE")

    drop()
    phone.request("message.send", to=bob.aor, text="a round trip, by which the registration is done")
    bob.dial(aor)
    call = answer(phone)
    assert_two_way_audio(phone, call, bob)

    drop()
    bob.wait_log(r"(?s)got re-INVITE.*ACK sip")
    assert_two_way_audio(phone, call, bob)
    bob.hangup()
    assert ending(phone, call)[:2] == ("remote", 200)
    assert len(ports(lab)) == 3


@pytest.mark.parametrize("transport", ["udp", "tcp"])
def test_a_call_outlives_a_restart_of_the_proxy(phone, register, make_lab, make_baresip, transport):
    lab = make_lab([LEGACY])
    bob = registered_baresip(make_baresip, lab, auto_answer=True)
    register(LEGACY, transport, at=lab)
    call = dial(phone, bob.aor)
    bob.wait_event("CALL_ESTABLISHED")
    lab.stop()
    assert_two_way_audio(phone, call, bob)
    lab.start()
    if transport == "tcp":
        bob.wait_log(r"(?s)got re-INVITE.*ACK sip")
    bob.hangup()
    assert ending(phone, call)[:2] == ("remote", 200)


def test_a_server_can_require_a_client_certificate(make_lab, make_daemon, tmp_path):
    root = issue(tmp_path, "phones", ec.generate_private_key(ec.SECP256R1()))
    issue(tmp_path, "desk-17", ec.generate_private_key(ec.SECP256R1()), root)
    issue(tmp_path, "self-signed", ec.generate_private_key(ec.SECP256R1()))
    lab = make_lab(
        [LEGACY],
        modules=f'modparam("tls", "ca_list", "{tmp_path}/phones.pem")\n'
        'modparam("tls", "verify_certificate", 1)\nmodparam("tls", "require_certificate", 1)',
        routing=r'if (proto == TLS) xlog("L_NOTICE", "the client is $tls_peer_subject_cn\n");',
    )
    config = lab.config(lab.account("alice", LEGACY, "tls"))
    error = make_daemon(config).wait_account(state="failed")["error"]
    assert error["step"] == "tls" and "requires a client certificate" in error["message"], error

    def presenting(name):
        config["sip"] |= {"cert_file": tmp_path / f"{name}.pem", "key_file": tmp_path / f"{name}.key"}
        return make_daemon(config)

    error = presenting("self-signed").wait_account(state="failed")["error"]
    assert error["step"] == "tls" and "did not accept the client certificate" in error["message"], error
    presenting("desk-17").wait_account()
    assert "the client is desk-17" in lab.logs[LEGACY]
