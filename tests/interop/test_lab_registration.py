"""The phone registers with Kamailio, and keeps to the Service-Route that it is given."""

import re

import pytest

from harness.programs.daemon import Daemon
from harness.programs.lab import ATLANTA, BILOXI, LEGACY, PASSWORD
from tests.interop.calling import Leg, borrowed, new_user, register, wait_until


@pytest.fixture(scope="module")
def running(lab):
    with Daemon(lab.config(), args=["--trace"]) as phone:
        yield phone


@pytest.fixture
def phone(running):
    with borrowed(running):
        yield running


@pytest.mark.parametrize(("domain", "algorithm"), [(ATLANTA, "MD5"), (BILOXI, "SHA-256")])
def test_a_digest_is_accepted_and_the_route_is_kept_in_order(lab, phone, domain, algorithm):
    start, address = len(phone.log()), lab.address(domain)
    account = phone.wait_account(register(phone, lab.account(new_user(), domain)))

    assert account["service_route"] == [f"<sip:edge@{address};lr>", f"<sip:home@{address}:5062;lr>"]
    assert (account["id_coexist"], account["expires"], account["error"]) == (True, 600, None)
    trace = phone.log()[start:]
    assert re.search(f"WWW-Authenticate: .*algorithm={algorithm}", trace)
    assert not re.search(rf"\b{PASSWORD}\b|response=\"[0-9a-f]{{32}}", trace)


def test_a_legacy_domain_gives_no_route_and_no_promise(lab, phone):
    account = phone.wait_account(register(phone, lab.account(new_user(), LEGACY)))
    assert (account["service_route"], account["id_coexist"]) == ([], False)


@pytest.mark.parametrize("domain", [ATLANTA, BILOXI])
def test_a_wrong_password_fails_without_a_flood(lab, phone, domain):
    user = new_user()
    aor = phone.request("account.add", **lab.account(user, domain) | {"password": "wrong"})["aor"]
    error = phone.wait_account(aor, "failed")["error"]

    assert (error["status"], error["step"]) == (401, "auth")
    assert "password" in error["message"] and error["retry_in"] >= 15
    assert 1 <= len(re.findall(f'Authorization: .*"{user}"', phone.log())) <= 2


def test_unregistering_discards_the_binding_and_the_route(lab, phone):
    alice, bob = (register(phone, lab.account(new_user())) for _ in range(2))
    phone.request("account.unregister", account=bob)
    account = phone.wait_account(bob, "unregistered")

    assert (account["service_route"], account["id_coexist"]) == ([], False)
    assert Leg.dial(phone, alice, bob).ending() == ("remote", 404)
    assert Leg.dial(phone, bob, alice).wait("ended")["end"]["reason"] == "Service-Route Not Preloaded"

    phone.request("account.register", account=bob)
    phone.wait_account(bob)
    Leg.dial(phone, bob, alice).wait("ringing")


def test_a_tls_server_from_an_unknown_root_is_refused(lab, make_daemon):
    config = lab.config(lab.account(new_user(), ATLANTA, "tls")) | {"sip": {"ca_file": lab.sti_ca_file}}
    error = make_daemon(config).wait_account(state="failed")["error"]
    assert error["step"] == "tls" and "certificate" in error["message"]


def test_accounts_come_back_after_the_registrar_crashes(make_lab, make_daemon):
    lab = make_lab([ATLANTA])
    # A connection shows its end at once. Over UDP only the next refresh can.
    accounts = [lab.account("udp", expires=2), *(lab.account(t, ATLANTA, t) for t in ("tcp", "tls"))]
    phone = make_daemon(lab.config(*accounts), args=["--trace"])
    aors = [phone.wait_account(account["aor"])["aor"] for account in accounts]

    def states():
        return {account["state"] for account in phone.request("status")["accounts"]}

    lab.stop(ATLANTA)
    wait_until(lambda: "registered" not in states(), "the outage is noticed")
    lab.start(ATLANTA)
    wait_until(lambda: states() == {"registered"}, "all are registered again", 60)

    for caller, callee in zip(aors, aors[1:] + aors[:1], strict=True):
        Leg.dial(phone, caller, callee)
        assert Leg.incoming(phone, callee).info["caller_id"]["uri"] == caller
