"""MESSAGE (RFC 3428) through Kamailio, with the caller ID of a call."""

import pytest

from harness.programs.lab import ATLANTA, BILOXI, LEGACY
from tests.interop.providers.scenario import Scenario
from tests.interop.providers.steps import registered_baresip


def test_baresip_gets_a_message_sent_along_the_service_route(phone, register, lab, make_baresip):
    bob = registered_baresip(make_baresip, lab)
    register()
    assert phone.request("message.send", to=bob.aor, text="Grüße at noon") == {"status": 200}
    bob.wait_log("Grüße at noon")
    assert phone.request("message.send", to=f"sip:nobody@{LEGACY}", text="?") == {"status": 404}


def test_baresips_message_is_asserted_only_by_a_domain_that_vouches(phone, register, lab, make_baresip):
    for settings, trust in [({"trust_pai": True}, "asserted"), ({}, "suspect")]:
        aor = register(LEGACY, **settings)
        bob = registered_baresip(make_baresip, lab, contacts=[aor])
        bob.message("lunch?")
        event = phone.wait_event("message.received")
        assert (event["account"]["aor"], event["text"]) == (aor, "lunch?")
        assert (event["caller_id"]["uri"], event["caller_id"]["trust"]) == (bob.aor, trust)


@pytest.mark.parametrize(
    ("domain", "trust"), [(BILOXI, "verified"), (ATLANTA, "asserted"), (LEGACY, "suspect")]
)
def test_the_senders_domain_decides_the_trust(phone, register, domain, trust):
    sender, recipient = register(domain), register(ATLANTA)
    assert phone.request("message.send", account=sender, to=recipient, text="hello") == {"status": 200}
    caller_id = phone.wait_event("message.received")["caller_id"]
    assert (caller_id["uri"], caller_id["trust"]) == (sender, trust)


def test_an_assertion_that_did_not_come_from_the_proxy_is_not_believed(phone, register, play):
    user = register().removeprefix("sip:").partition("@")[0]
    headers = [f"P-Asserted-Identity: <sip:bank@{ATLANTA}>", "Content-Type: text/plain"]
    play(Scenario().send("MESSAGE", *headers, body="hello").expect(200), phone.address, service=user).wait()
    caller_id = phone.wait_event("message.received")["caller_id"]
    assert (caller_id["trust"], caller_id["source"]) == ("suspect", "from")
