import pytest

from tests.phone.rig import CHALLENGE, Leg
from twisted_sipua import PhoneError


def test_messages_to_one_address_go_in_turn(rig, server, alice):
    outcomes = [alice.account.send_message("bob", text) for text in ("één", "two")]
    first = server.expect("MESSAGE")
    assert (first.body, first.content_type, first.contact) == ("één".encode(), "text/plain", None)
    server.expect_nothing(0.4)
    server.reply(first, 407, {"Proxy-Authenticate": CHALLENGE.format(1)})
    server.reply(server.expect("MESSAGE"), 202)
    server.reply(server.expect("MESSAGE"), 404)
    assert [rig.run(outcome) for outcome in outcomes] == [202, 404]


def test_no_answer_and_too_much_text(rig, alice):
    assert rig.run(alice.account.send_message("bob", "x" * 5000)) == 408
    with pytest.raises(PhoneError, match="32768"):
        alice.account.send_message("bob", "x" * 40000)


@pytest.mark.parametrize(
    ("content_type", "body"),
    [
        ("text/plain", "Grüße\n".encode()),
        ('text/plain; charset="ISO-8859-1"', "Grüße\n".encode("latin-1")),
        ("text/plain;charset=utf-16", "Grüße\n".encode("utf-16")),
        ("text/plain", "Grüße\n".encode("cp1252")),
        ("text/plain;charset=punycode", "Grüße\n".encode()),
        ("text/plain;charset=\0", "Grüße\n".encode()),
        (
            "multipart/alternative;boundary=b",
            "--b\r\nContent-Type: text/plain\r\n\r\nGrüße\n\r\n--b--".encode(),
        ),
    ],
)
def test_receiving(server, alice, content_type, body):
    headers = {"Content-Type": content_type, "P-Asserted-Identity": "<sip:carol@example.com>"}
    response = Leg.towards(server, alice).ask("MESSAGE", headers, body)
    assert (response.status, response.contact) == (200, None)
    [event] = alice.events("message.received")
    assert (event.text, event.content_type) == ("Grüße\n", "text/plain")
    assert (event.caller_id.uri, event.caller_id.trust) == ("sip:carol@example.com", "asserted")


def test_a_typing_notice_is_not_a_message(server, alice):
    headers = {"Content-Type": "application/im-iscomposing+xml"}
    assert Leg.towards(server, alice).ask("MESSAGE", headers, b"<x/>").status == 415
    assert not alice.events("message.received")


def test_a_long_queue_that_fails_at_once_is_told_in_order(rig, server):
    alice, told = rig.registering(), []
    for number in range(500):
        alice.account.send_message("sip:bob@nowhere.example.org", "x").addCallback(
            lambda status, number=number: told.append((number, status))
        )
    rig.grant([])
    rig.advance(1)
    assert told == [(number, 503) for number in range(500)]


@pytest.mark.parametrize("reason", ["stopped", "no_such_account"])
def test_waiting_messages_are_not_sent_after_the_end(rig, server, alice, reason):
    account = alice.account
    outcomes = [account.send_message("bob", text) for text in ("one", "two", "three")]
    first = server.expect("MESSAGE")
    if reason == "stopped":
        outcomes[0].addErrback(lambda _: None)
        rig.run(alice.phone.stop())
    else:
        account.remove()
        server.reply(first, 200)
    for outcome in outcomes[1:]:
        with pytest.raises(PhoneError) as caught:
            rig.run(outcome)
        assert caught.value.reason == reason
    rig.advance()
    assert {message.body for message in server.inbox} == {b"", b"one"}


def test_a_message_that_is_cancelled_while_it_waits_is_not_sent(rig, server, alice):
    outcomes = [alice.account.send_message("bob", text) for text in ("one", "two", "three")]
    outcomes[1].addErrback(lambda _: None).cancel()
    server.reply(server.expect("MESSAGE"), 200)
    assert server.expect("MESSAGE").body == b"three"
    outcomes[2].addErrback(lambda _: None)
