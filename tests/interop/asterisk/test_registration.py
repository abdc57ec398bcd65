"""Registering over each transport, and staying reachable."""

import pytest

from tests.interop.asterisk.office import Office, assert_they_talk


def assert_calls_work_both_ways(one, other):
    for caller, callee in ((one, other), (other, one)):
        ours, theirs = caller.call(callee)
        assert_they_talk(ours, theirs)
        theirs.request("hangup")
        assert ours.ending() == ("remote", 200)


@pytest.mark.parametrize("transport", ["udp", "tcp"])
def test_it_registers_calls_and_unregisters(office, transport):
    alice, bob = office.desk(101, transport), office.desk(102)
    assert f"Via: SIP/2.0/{transport.upper()}" in office.pbx.log()
    assert_calls_work_both_ways(alice, bob)

    assert "101/sip:" in office.pbx.command("pjsip show contacts")
    office.phone.request("account.unregister", account=alice.aor)
    office.phone.wait_account(alice.aor, "unregistered")
    assert "101/sip:" not in office.pbx.command("pjsip show contacts")


def test_a_certificate_with_only_a_common_name_is_accepted(pbx, make_daemon):
    office = Office(pbx, make_daemon({"sip": {"ca_file": pbx.ca_file}}))
    assert_calls_work_both_ways(office.desk(101, "tls"), office.desk(102))


def test_a_pinned_certificate_needs_no_root(office):
    alice = office.desk(101, "tls", tls_fingerprint=office.pbx.fingerprint)
    assert_calls_work_both_ways(alice, office.desk(102))


@pytest.mark.parametrize(
    ("transport", "settings", "step"),
    [("tls", {}, "tls"), ("tls", {"tls_fingerprint": "AB" * 32}, "tls"), ("udp", {"password": "no"}, "auth")],
    ids=["unknown root", "another fingerprint", "wrong password"],
)
def test_a_failure_names_its_step(office, transport, settings, step):
    aor = office.phone.request("account.add", **office.pbx.account(101, transport, **settings))["aor"]
    assert office.phone.wait_account(aor, "failed")["error"]["step"] == step


@pytest.mark.parametrize("transport", ["udp", "tcp", "tls"])
def test_it_is_reachable_after_a_restart(office, transport):
    """Asterisk keeps a UDP registration on its disk. Any other ends with the connection."""
    pin = {"tls_fingerprint": office.pbx.fingerprint} if transport == "tls" else {}
    alice = office.desk(101, transport, **pin)
    office.pbx.stop()
    office.pbx.start()
    if transport != "udp":
        # It listens before it is ready, and a REGISTER that it drops then takes 32 s to time out.
        office.pbx.wait_log("Added contact .* to AOR '101'", times=2, timeout=60)
        office.phone.wait_account(alice.aor)
    assert_calls_work_both_ways(office.desk(102), alice)
