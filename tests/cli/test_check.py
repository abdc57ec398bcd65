import socket

import pytest

from harness.programs.dnsmasq import host, srv
from harness.programs.lab import ATLANTA, LEGACY, PASSWORD
from harness.programs.processes import free_port


def statuses(report):
    return " ".join(step["status"] for step in report["steps"])


def test_every_step_passes_over_dns_and_tls(sipua, lab, make_dnsmasq):
    edge = f"edge.{ATLANTA}"
    dns = make_dnsmasq([host(edge, lab.address(ATLANTA)), srv(f"_sips._tcp.{ATLANTA}", edge, 5061)])
    config = sipua.config({"sip": {"nameservers": [dns.nameserver], "ca_file": lab.ca_file}})
    run = sipua("check", f"sip:checked@{ATLANTA}", *config, "--ladder", SIPUA_PASSWORD=PASSWORD)
    steps = [line.split(None, 2) for line in run.out.splitlines()[1:7]]
    assert [step[:2] for step in steps] == [
        [name, "ok"] for name in ("DNS", "Connection", "TLS", "Registration", "Service-Route", "id-coexist")
    ]
    assert f"tls:{lab.address(ATLANTA)}:5061" in steps[0][2]
    assert steps[4][2].startswith("<sips:edge@")
    assert run.out.count("200 OK (REGISTER)") == 2


def test_a_legacy_domain_is_no_failure(sipua, lab):
    config = sipua.config(lab.config(lab.account("checked", LEGACY)))
    report = sipua("check", *config, "--json", SIPUA_PASSWORD="that of another account").json
    assert statuses(report) == "skipped ok skipped ok absent absent"
    assert (report["account"]["state"], report["fix"]) == ("registered", None)


@pytest.mark.parametrize(
    ("fault", "code", "steps", "cause", "fix"),
    [
        ("name", 5, "failed", "name not found", "spelling"),
        ("port", 5, "skipped failed", "refused", "port"),
        ("silence", 5, "skipped failed", "no answer within 1 s", "transport=tcp"),
        ("root", 5, "skipped ok failed", "trusted root", "--ca-file"),
        ("password", 3, "skipped ok skipped failed", "user name or password", "SIPUA_PASSWORD"),
    ],
)
def test_the_step_that_fails_is_named(sipua, lab, make_dnsmasq, fault, code, steps, cause, fix):
    config = sipua.config({"sip": {"nameservers": [make_dnsmasq().nameserver]}})
    with socket.socket(type=socket.SOCK_DGRAM) as deaf:
        deaf.bind(("127.0.0.1", 0))
        flags = {
            "name": [],
            "port": ["--proxy", f"sip:127.0.0.1:{free_port()};transport=tcp"],
            "silence": ["--proxy", f"sip:127.0.0.1:{deaf.getsockname()[1]}", "--timeout", 1],
            "root": ["--proxy", lab.proxy(ATLANTA, "tls")],
            "password": ["--proxy", lab.proxy(ATLANTA)],
        }[fault]
        run = sipua(
            "check", f"sip:a@{ATLANTA}", *config, *flags, "--json", code=code, SIPUA_PASSWORD="hunter2"
        )
    assert statuses(run.json).replace(" not_reached", "") == steps
    assert cause in run.json["error"]["message"] and fix in run.json["fix"]
    assert "hunter2" not in run.out + run.err


@pytest.mark.parametrize(("transport", "hint"), [("tcp", "plain TCP"), ("tls", "for TLS")])
def test_udp_is_not_blamed_for_a_silent_connection(sipua, transport, hint):
    with socket.create_server(("127.0.0.1", 0)) as deaf:
        proxy = f"sip:127.0.0.1:{deaf.getsockname()[1]};transport={transport}"
        flags = [*sipua.config({}), "--proxy", proxy, "--timeout", 0.5, "--json"]
        fix = sipua("check", f"sip:a@{ATLANTA}", *flags, code=5).json["fix"]
    assert hint in fix and "UDP" not in fix


def test_call_does_not_dial_when_registration_fails(sipua, lab):
    config = sipua.config(lab.config(lab.account("a", password="wrong")))
    run = sipua("call", "bob", *config, "--ladder", code=3)
    assert "sipua check" in run.err and "REGISTER" in run.out and "INVITE" not in run.out
