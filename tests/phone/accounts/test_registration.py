import pytest

from tests.phone.rig import AOR, CHALLENGE, COEXIST, PHONE, ROUTE, SERVER, Leg, sdp
from twisted_sipua import PhoneError
from twisted_sipua.sip.digest import digest_response, parse_digests


def test_the_request(rig, server):
    rig.registering(display_name='Alice "A"')
    request = server.expect("REGISTER")
    assert request.target == "sip:example.com"
    assert "id-coexist" in request.tokens("supported")
    assert (request.from_.name, request.to.uri.text) == ('Alice "A"', AOR)
    contact = request.contact
    assert (contact.uri.user, contact.uri.host, contact.params["expires"]) == ("alice", PHONE, "600")
    assert contact.params["reg-id"] == "1" and "urn:uuid:" in contact.params["+sip.instance"]


@pytest.mark.parametrize(
    ("status", "asks", "answers"),
    [(401, "WWW-Authenticate", "authorization"), (407, "Proxy-Authenticate", "proxy-authorization")],
)
def test_a_challenge_is_no_refusal_and_keeps_the_call_id(rig, server, status, asks, answers):
    alice = rig.registering(auth_user="7002")
    first = server.expect("REGISTER")
    server.reply(first, status, {asks: CHALLENGE.format("n1")})
    second = rig.grant()
    assert (second.call_id, second.cseq.number) == (first.call_id, first.cseq.number + 1)
    assert second.via.branch != first.via.branch
    [params] = parse_digests(second.get(answers))
    assert params["username"] == "7002"
    assert params["response"] == digest_response(params, "secret", "REGISTER", b"")
    assert [event.account.state for event in alice.log] == ["registering", "registered"]


def test_a_wrong_password_never_floods(rig, server):
    alice = rig.registering()
    count = 0
    while rig.network.until(lambda: server.unread, 3600 - rig.network.clock.seconds()) and count < 100:
        count += 1
        server.reply(server.expect("REGISTER"), 401, {"WWW-Authenticate": CHALLENGE.format(count)})
    error = alice.account.info().error
    assert (error.step, error.status) == ("auth", 401) and "password" in error.message
    assert count <= 30


def test_refreshes_come_before_the_expiry_of_our_own_binding(rig, server):
    alice = rig.registering()
    first = server.expect("REGISTER")
    others = "<sip:alice@203.0.113.5>;expires=3000"
    server.reply(
        first, 200, [("Contact", f"{others}, <{first.contact.uri}>;expires=120"), ("Expires", "900")]
    )
    second = server.expect("REGISTER", within=120 - 32)
    assert alice.account.info().expires == 120
    assert (second.call_id, second.cseq.number) == (first.call_id, 2)
    assert server.time_of(second) > 50


@pytest.mark.parametrize(
    ("headers", "expected"),
    [
        ([("Expires", "90")], 90),
        ([], 600),
        ([("Contact", "<sip:other@203.0.113.5>;expires=7200")], 600),
        ([("Contact", "<sip:rewritten@203.0.113.5>;expires=60")], 60),
        ([("Contact", f"<sip:alice@{PHONE}>;expires=45, <sip:alice@203.0.113.5>;expires=7")], 45),
    ],
)
def test_the_expiry_of_a_binding_that_the_server_rewrote(rig, server, headers, expected):
    alice = rig.registering()
    server.reply(server.expect("REGISTER"), 200, headers)
    rig.advance()
    assert alice.account.info().expires == expected


def test_423_raises_the_expiry_for_good(rig, server):
    alice = rig.registering(expires=60)
    server.reply(server.expect("REGISTER"), 423, {"Min-Expires": "900"})
    assert rig.grant().number("expires") == 900
    assert rig.grant(within=900).number("expires") == 900
    assert "failed" not in [event.account.state for event in alice.log]


def test_backs_off_with_jitter_and_recovers(rig, server):
    alice = rig.registering()
    waits = []
    for _ in range(8):
        server.reply(server.expect("REGISTER", within=61), 500)
        rig.advance()
        waits.append(alice.account.info().error.retry_in)
    assert waits[0] <= 2 and 30 <= waits[-1] <= 60 and len(set(waits[-3:])) > 1
    rig.grant(within=61)
    assert (alice.account.info().state, alice.account.info().error) == ("registered", None)


def test_retry_after_is_obeyed(rig, server):
    rig.registering()
    server.reply(server.expect("REGISTER"), 503, {"Retry-After": "200"})
    server.expect_nothing(199)
    server.expect("REGISTER", within=25)


@pytest.mark.parametrize(
    ("keys", "step", "words"),
    [
        ({"proxy": "sip:nowhere.example.org"}, "dns", "nowhere.example.org"),
        ({"proxy": "sip:203.0.113.9"}, "timeout", "no answer"),
        ({"proxy": f"sip:{SERVER};transport=tcp"}, "connect", "refused"),
    ],
)
def test_a_failure_is_told_in_plain_words(rig, keys, step, words):
    alice = rig.registering(**keys)
    with pytest.raises(PhoneError, match=words):
        rig.run(alice.account.registered())
    info = alice.account.info()
    assert (info.state, info.error.step) == ("failed", step)


def test_register_refreshes_at_once_and_one_at_a_time(rig, server, alice):
    alice.account.register()
    alice.account.register()
    request = server.expect("REGISTER", within=0.1)
    server.expect_nothing(0.4)
    server.reply(request, 200)
    assert server.expect("REGISTER", within=0.1).cseq.number == request.cseq.number + 1


def test_unregistering_names_our_contact_alone(rig, server, alice):
    ours = server.inbox[0].contact.uri.text
    done = alice.account.unregister()
    request = rig.grant([])
    assert [(c.uri.text, c.params["expires"]) for c in request.addresses("contact")] == [(ours, "0")]
    assert done.called and alice.account.info().state == "unregistered"
    server.expect_nothing(100_000)


def test_unregistering_while_the_first_answer_is_on_its_way(rig, server):
    alice = rig.registering()
    request = server.expect("REGISTER")
    alice.account.unregister()
    server.reply(request, 200, COEXIST)
    assert rig.grant().number("expires") == 0
    assert [event.account.state for event in alice.log] == ["registering", "unregistered"]


def test_registering_again_while_unregistering(rig, server, alice):
    alice.account.unregister()
    alice.account.register()
    assert [rig.grant().number("expires") for _ in range(2)] == [0, 36000]
    rig.advance(60)
    assert (alice.account.info().state, alice.account.info().service_route) == ("registered", ROUTE)


def test_removing_an_account_ends_its_calls(rig, server, alice):
    account = alice.account
    rig.incoming(alice)
    account.remove()
    assert account.info().state == "unregistered" and not alice.phone.accounts
    server.reply(server.expect("BYE"), 200)
    assert rig.grant([]).number("expires") == 0
    assert alice.log[-1].name == "account.removed"
    assert Leg.towards(server, alice).ask("INVITE", body=sdp()).status == 404


def test_stopping_says_goodbye_first(rig, server, alice):
    rig.incoming(alice)
    _, ringing = rig.ringing(alice)
    stopped = alice.phone.stop()
    assert ringing.final().status == 480
    server.reply(server.expect("BYE"), 200)
    assert not stopped.called
    assert rig.grant([]).number("expires") == 0
    rig.run(stopped, limit=0.6)


def test_register_waits_and_forgets_an_account_that_fails(rig, server):
    phone = rig.handset().phone
    result = phone.register(AOR, password="secret")
    server.reply(server.expect("REGISTER"), 404)
    with pytest.raises(PhoneError, match="does not know this user") as caught:
        rig.run(result)
    assert (caught.value.status, dict(phone.accounts)) == (404, {})


def test_many_accounts_start_and_refresh_spread_out(rig, server):
    phone = rig.handset().phone
    for number in range(300):
        phone.add_account(f"sip:{number}@example.com", keepalive=0)
    first = [server.time_of(rig.grant()) for _ in range(300)]
    again = [server.time_of(rig.grant(within=600)) for _ in range(300)]
    assert first[-1] - first[0] > 0.4
    assert again[-1] - again[0] > 100 and again[-1] < 600 - 32


def test_a_server_that_dislikes_outbound(rig, server):
    alice = rig.registering()
    server.reply(server.expect("REGISTER"), 439)
    request = rig.grant()
    assert "reg-id" not in request.contact.params
    assert request.tokens("supported") == ["id-coexist", "path"]
    assert alice.account.info().state == "registered"


def test_requests_that_come_before_the_registrars_answer(rig, server):
    alice = rig.registering()
    server.expect("REGISTER")
    assert Leg.towards(server, alice).ask("OPTIONS").status == 200
    summary = {"Event": "message-summary", "Content-Type": "application/simple-message-summary"}
    assert Leg.towards(server, alice).ask("NOTIFY", summary, b"Messages-Waiting: yes\r\n").status == 200
    assert alice.events("watch.changed")[0].state.status == "waiting"


def test_a_late_unregistration_does_not_cost_an_account_that_was_added_again(rig, server, alice):
    alice.account.remove()
    server.expect("REGISTER")  # as if lost
    alice.phone.add_account(AOR, keepalive=0)
    assert [rig.grant(within=1).number("expires") for _ in range(3)] == [600, 0, 600]


def test_stopping_lets_a_removed_account_finish_unregistering(rig, server, alice):
    alice.account.remove()
    alice.phone.stop()
    server.reply(server.expect("REGISTER"), 401, {"WWW-Authenticate": CHALLENGE.format(1)})
    assert rig.grant([], within=1).number("expires") == 0


def test_stopping_hangs_up_an_answer_that_crosses_its_cancel(rig, server, alice):
    alice.account.dial("bob")
    invite = server.expect("INVITE")
    alice.phone.stop()
    rig.grant([])
    server.reply(invite, 200, {"Contact": f"<sip:bob@{SERVER}>"}, sdp())
    server.reply(server.expect("BYE"), 401, {"WWW-Authenticate": CHALLENGE.format(1)})
    assert "authorization" in server.expect("BYE", within=1)


def test_a_choice_of_qop_and_then_a_stale_nonce(rig, server):
    alice = rig.registering()
    challenge = 'Digest realm="example.com", nonce="{}", qop="auth,auth-int"'
    server.reply(server.expect("REGISTER"), 401, {"WWW-Authenticate": challenge.format(1)})
    server.reply(server.expect("REGISTER"), 401, {"WWW-Authenticate": challenge.format(2) + ", stale=true"})
    [params] = parse_digests(rig.grant().get("authorization"))
    assert (params["qop"], params["nonce"]) == ("auth", "2")
    assert [event.account.state for event in alice.log] == ["registering", "registered"]


def test_a_stop_with_more_accounts_than_there_is_time_for(rig, server, monkeypatch):
    monkeypatch.setattr("twisted_sipua.phone.shutdown.GOODBYE_SECONDS", 0.025)
    handset = rig.handset()
    for number in range(200):
        handset.phone.add_account(f"sip:{number}@example.com")
        rig.grant()
    rig.run(handset.phone.stop(), limit=0.6)
    told = [event for event in handset.log if event.account.state == "unregistered"]
    assert 0 < len(told) < 200 and len(server.unread) <= len(told)
    assert {account.info().state for account in handset.phone.accounts.values()} == {"unregistered"}


def test_a_nonce_that_expired_unannounced_costs_one_more_try(rig, server):
    alice = rig.registering()
    for nonce in ("old", "new"):
        server.reply(server.expect("REGISTER"), 401, {"WWW-Authenticate": CHALLENGE.format(nonce)})
    assert 'nonce="new"' in rig.grant(within=0.1).get("authorization")
    assert {event.account.state for event in alice.events("account.changed")} == {"registering", "registered"}


@pytest.mark.parametrize("aor", [AOR, "sip:alice@EXAMPLE.com", "SIP:%61lice@example.com;transport=tcp"])
def test_an_account_cannot_be_added_twice_in_any_spelling(alice, aor):
    with pytest.raises(PhoneError, match=f"there is an account {AOR} already"):
        alice.phone.add_account(aor)
    assert list(alice.phone.accounts) == [AOR]


def test_a_wrong_setting_is_explained_as_in_a_file(rig, alice):
    with pytest.raises(PhoneError, match=r"pasword: unknown name; did you mean password\?"):
        alice.phone.add_account("sip:bob@example.com", pasword="secret")
    with pytest.raises(PhoneError, match="listen: it must be a list"):
        rig.handset(sip={"listen": "udp:192.0.2.30:5060"})
