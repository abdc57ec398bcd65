"""A phone on its default wildcard sockets, behind a masquerading router that lets nothing in unasked."""

import re
from pathlib import Path

import pytest

from harness.programs.lab import LEGACY, PASSWORD
from harness.programs.namespaces import EDGES, PRIVATE, PUBLIC, SERVERS, HomeNetwork
from tests.interop.providers.steps import (
    BARESIP_TONE,
    answer,
    assert_two_way_audio,
    dial,
    eventually,
    hang_up,
    hears,
    registered_baresip,
)

REGISTRAR, BARESIP = f"{SERVERS}.3", f"{SERVERS}.1"  # baresip sends audio from the first address
ALICE = f"sip:alice@{LEGACY}"
OUTBOUND = """
loadmodule "path.so"
modparam("registrar", "use_path", 1)
modparam("registrar", "outbound_mode", 1)
"""
# Tests look for a binding that names the phone's new place: in its Contact, or in its Via at the edge.
NOTE_REGISTER = r"""
if (is_method("REGISTER") && $fU == "alice" && is_present_hf("Authorization"))
    xlog("L_NOTICE", "alice registers $(hdr(Contact)[0]) by $(hdr(Via)[-1])\n");
"""


@pytest.fixture
def network():
    with HomeNetwork() as made:
        yield made


@pytest.fixture
def phone_in(make_daemon):
    def start(namespace, account, **media):
        with namespace:
            return make_daemon({"sip": {"listen": None}, "media": media, "account": [account]})

    return start


@pytest.mark.parametrize("outbound", [False, True], ids=["plain", "outbound"])
@pytest.mark.parametrize("transport", ["udp", "tcp"])
def test_it_is_called_again_after_its_mapping_and_its_addresses_change(
    network, make_lab, make_baresip, phone_in, transport, outbound
):
    with network.internet:
        # Without outbound a server need not answer pings, so silence tells the phone nothing.
        options = {"modules": OUTBOUND} if outbound else {"settings": "tcp_crlf_ping=no"}
        lab = make_lab([LEGACY], network=SERVERS, routing=NOTE_REGISTER, **options)
        bob = registered_baresip(make_baresip, lab, host=BARESIP)
        if outbound:
            settings = f'#!define REGISTRAR "{REGISTRAR}"'
            make_lab(
                ["atlanta.test"],
                network=EDGES,
                template=Path(__file__).with_name("edge.cfg"),
                settings=settings,
            )
    proxy = f"sip:{f'{EDGES}.1' if outbound else REGISTRAR};transport={transport}"
    phone = phone_in(network.home, {"aor": ALICE, "password": PASSWORD, "proxy": proxy, "keepalive": 0.5})

    def wait_for_binding(port=r"\d+"):
        public = re.escape(network.public)
        if outbound:
            seen = rf"(?=.*{re.escape(network.private)}:\d+;)(?=.*received={public})(?=.*rport={port})"
        else:
            seen = rf"<sip:alice@{public}:{port}"
        eventually(lambda: re.search(f"alice registers {seen}", lab.logs[LEGACY]), 20)
        phone.wait_account()

    def take_a_call():
        bob.dial(ALICE)
        call = answer(phone)
        assert_two_way_audio(phone, call, bob)
        bob.hangup()
        phone.wait_call(call, "ended")

    wait_for_binding()
    take_a_call()
    assert (";ob>" in bob.log()) == outbound

    # Only the signalling moves to another port, since baresip sends audio to where the SDP says.
    network.translate(f"{transport} dport 5060 masquerade to :41000-41999", "masquerade")
    network.move_router(PUBLIC)
    wait_for_binding(r"41\d\d\d")
    take_a_call()

    network.move_home("10.0.0.3")
    network.move_router(f"{SERVERS}.101")
    wait_for_binding()
    take_a_call()


def test_a_call_survives_a_new_public_address(network, make_lab, make_baresip, phone_in):
    with network.internet:
        lab = make_lab([LEGACY], network=SERVERS)
        bob = registered_baresip(make_baresip, lab, host=BARESIP, auto_answer=True)
    phone = phone_in(network.home, lab.account("alice", LEGACY, keepalive=0.5))
    call = dial(phone, bob.aor)
    assert_two_way_audio(phone, call, bob)
    network.move_router(f"{SERVERS}.101")
    bob.wait_log(rf"c=IN IP4 {network.public}")
    assert_two_way_audio(phone, call, bob)
    bob.hangup()
    phone.wait_call(call, "ended")


@pytest.mark.parametrize(
    ("media", "rule", "advertised"),
    [
        ({}, "masquerade", (PRIVATE, 20000)),
        ({"public_address": PUBLIC}, "masquerade", (PUBLIC, 20000)),
        ({"stun_server": f"{REGISTRAR}:5060"}, f"udp sport 20000 snat to {PUBLIC}:30000", (PUBLIC, 30000)),
    ],
    ids=["neither", "public_address", "stun_server"],
)
def test_without_a_registrar_audio_comes_in_only_by_a_setting(
    network, make_lab, make_baresip, phone_in, media, rule, advertised
):
    network.translate(rule, "masquerade")
    with network.internet:
        if "stun_server" in media:
            make_lab([LEGACY], network=SERVERS, modules='loadmodule "stun.so"')
        bob = make_baresip("bob", host=BARESIP, auto_answer=True)
    phone = phone_in(network.home, {"aor": ALICE, "register": False}, ports="20000-20001", **media)
    call = dial(phone, bob.uri())
    bob.wait_log(r"c=IN IP4 {}\s+t=0 0\s+m=audio {} ".format(*advertised))
    if media:
        assert_two_way_audio(phone, call, bob)
    else:
        assert not hears(phone, call, BARESIP_TONE, timeout=1)


def test_audio_goes_back_to_where_a_peer_behind_a_nat_sends_from(network, make_baresip, phone_in):
    network.translate("masquerade fully-random")
    phone = phone_in(network.internet, {"aor": ALICE, "register": False})
    with network.home:
        bob = make_baresip("bob", host=PRIVATE)
    bob.dial(f"sip:alice@{SERVERS}.1")
    call = answer(phone)
    assert_two_way_audio(phone, call, bob)
    hang_up(phone, call)
    bob.wait_event("CALL_CLOSED")
