"""Finding the provider in DNS, failing over, and saying in plain words why that did not work."""

import socket

import pytest

from harness.programs.dnsmasq import host, naptr, srv
from harness.programs.lab import ATLANTA, LEGACY, PASSWORD
from tests.interop.calling import new_user
from tests.interop.providers.steps import assert_two_way_audio, dial, registered_baresip


def servers(service, *places):
    """SRV records in order of priority. The domain itself has no address."""
    records = []
    for priority, (address, port) in enumerate(places):
        name = f"sip{priority}.hosting.test"
        records += [srv(f"{service}.{ATLANTA}", name, port, priority), host(name, address)]
    return records


@pytest.fixture
def phone_using(make_daemon, make_dnsmasq, lab):
    """An account with nothing but its address and password."""

    def start(records, aor=None):
        config = lab.config({"aor": aor or f"sip:{new_user()}@{ATLANTA}", "password": PASSWORD})
        config["sip"]["nameservers"] = [make_dnsmasq(records).nameserver]
        return make_daemon(config)

    return start


@pytest.fixture
def silent():
    """The address and port of a server that takes UDP and TCP, and never answers."""
    with socket.create_server(("127.0.0.1", 0)) as stream, socket.socket(type=socket.SOCK_DGRAM) as datagrams:
        datagrams.bind(("127.0.0.1", 0))
        yield {"tcp": stream.getsockname(), "udp": datagrams.getsockname()}


def test_naptr_chooses_tls_and_the_certificate_is_the_domains(phone_using, lab, make_baresip):
    records = [
        naptr(ATLANTA, 10, "SIPS+D2T", f"_sips._tcp.{ATLANTA}"),
        naptr(ATLANTA, 20, "SIP+D2U", f"_sip._udp.{ATLANTA}"),
        *servers("_sips._tcp", (lab.address(ATLANTA), 5061)),
        *servers("_sip._udp", (lab.address(ATLANTA), 5060)),
    ]
    phone, bob = phone_using(records), registered_baresip(make_baresip, lab, auto_answer=True)
    assert_two_way_audio(phone, dial(phone, bob.aor), bob)
    assert f"Via: SIP/2.0/TLS {phone.host}" in bob.log()


def test_a_silent_server_and_a_503_are_passed_over(phone_using, lab, make_lab, make_baresip, silent):
    refusal = (
        'if (is_method("REGISTER")) { xlog("L_NOTICE", "refused\\n"); sl_send_reply("503", "Busy"); exit; }'
    )
    overloaded = make_lab([ATLANTA], routing=refusal)
    places = [silent["udp"], (overloaded.address(ATLANTA), 5060), (lab.address(ATLANTA), 5060)]
    phone = phone_using(servers("_sip._udp", *places))
    bob = registered_baresip(make_baresip, lab, auto_answer=True)
    assert lab.address(ATLANTA) in phone.wait_account()["service_route"][0]
    assert overloaded.logs[ATLANTA].count("refused") == 1
    assert phone.events("account.changed")[-1]["account"]["error"] is None
    assert_two_way_audio(phone, dial(phone, bob.aor), bob)


def test_it_moves_to_the_backup_when_its_server_dies(phone_using, lab, make_lab, make_baresip):
    primary = make_lab([ATLANTA])
    records = servers("_sip._tcp", (primary.address(ATLANTA), 5060), (lab.address(ATLANTA), 5060))
    phone = phone_using([naptr(ATLANTA, 10, "SIP+D2T", f"_sip._tcp.{ATLANTA}"), *records])
    account = phone.wait_account()
    assert primary.address(ATLANTA) in account["service_route"][0]
    primary.stop()
    phone.wait_event("account.changed", lambda e: lab.address(ATLANTA) in str(e["account"]["service_route"]))
    bob = registered_baresip(make_baresip, lab, auto_answer=True)
    assert_two_way_audio(phone, dial(phone, bob.aor), bob)


def test_a_failed_registration_says_what_is_wrong(phone_using, lab, make_lab, silent):
    """All at once, since silence takes seconds."""
    stranger, doomed = make_lab([LEGACY]), make_lab([LEGACY])
    phone = phone_using([host("misnamed.test", lab.address(LEGACY))], "sip:alice@misspelt.test")
    phone.request("account.register")  # its first failure may have come before we listened
    cases = [
        ({"proxy": "sip:{}:{};transport=tls".format(*silent["tcp"])}, "tls", "no answer from"),
        ({"proxy": f"sip:{lab.address(LEGACY)}:5063;transport=tcp"}, "connect", "cannot connect to"),
        ({"proxy": stranger.proxy(LEGACY, "tls")}, "tls", "is not signed by a trusted root"),
        ({"proxy": "sip:misnamed.test;transport=tls"}, "tls", "is not for misnamed.test"),
        ({"password": "wrong"}, "auth", "did not accept the user name or password"),
        ({"password": None}, "auth", "asks for a password, and none is set"),
    ]
    expected = {"sip:alice@misspelt.test": ("dns", "name not found: DNS has no address for 'misspelt.test'")}
    for settings, *error in cases:
        expected[phone.request("account.add", **lab.account(new_user(), LEGACY, **settings))["aor"]] = error
    vanishing = phone.request("account.add", **doomed.account("alice", LEGACY, expires=3))["aor"]
    phone.wait_account(vanishing)
    doomed.stop()
    expected[vanishing] = "connect", "nothing listens on that port"

    for aor, (step, words) in expected.items():
        event = phone.wait_event(
            "account.changed",
            lambda e, aor=aor: (e["account"]["aor"], e["account"]["state"]) == (aor, "failed"),
        )
        error = event["account"]["error"]
        assert (event["account"]["state"], error["step"]) == ("failed", step), error
        assert words in error["message"] and words in phone.log()
