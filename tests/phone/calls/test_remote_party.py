"""The far end changes in mid-call, as after a transfer or a pickup on a PBX."""

import pytest
from msgspec.structs import replace

from tests.phone.rig import SERVER, Leg, sdp

PAI, RPID = "P-Asserted-Identity", "Remote-Party-ID"
BOB, CAROL = '"Bob" <sip:102@example.com>', '"Carol" <sip:103@example.com>'
CONTACT = {"Contact": f"<sip:pbx@{SERVER}>"}


def shown(call):
    who = call.info().caller_id
    return who and (who.name, who.number, who.trust, who.source)


def announced(handset):
    return [event.call.caller_id.name for event in handset.events("call.changed") if event.call.caller_id]


@pytest.mark.parametrize("method", ["INVITE", "UPDATE"])
@pytest.mark.parametrize(
    ("headers", "expected"),
    [
        ({PAI: CAROL}, ("Carol", "103", "asserted", "pai")),
        ({PAI: "<tel:+12025550103>"}, (None, "+12025550103", "asserted", "pai")),
        ({PAI: CAROL, RPID: "<sip:104@example.com>"}, ("Carol", "103", "asserted", "pai")),
        ({RPID: CAROL + ";party=called;screen=yes"}, ("Carol", "103", "suspect", "rpid")),
        ({RPID: CAROL + ";Privacy=Name"}, (None, "103", "suspect", "rpid")),
        ({PAI: "<nonsense"}, ("Bob", "102", "asserted", "pai")),
        ({}, ("Bob", "102", "asserted", "pai")),
    ],
)
def test_a_request_names_the_new_party(rig, alice, method, headers, expected):
    call, leg = rig.incoming(alice, {PAI: BOB}, sender=BOB)
    leg.ask(method, headers, sdp())
    assert shown(call) == expected
    assert alice.events("call.changed")[-1].call == call.info()


@pytest.mark.parametrize("method", ["INVITE", "UPDATE"])
def test_an_answer_names_the_new_party(rig, server, alice, method):
    granted = [("Session-Expires", "90;refresher=uac")]
    call, _ = rig.outgoing(alice, [*granted, ("Allow", method), (PAI, BOB)])
    refresh = server.expect(method, within=46)
    server.reply(refresh, 200, [*granted, (PAI, CAROL)], sdp() if refresh.body else b"")
    rig.advance()
    assert shown(call) == ("Carol", "103", "asserted", "pai") and announced(alice)[-2:] == ["Bob", "Carol"]


def test_the_party_changes_while_our_call_rings(rig, server, alice):
    call = alice.account.dial("102")
    invite = server.expect("INVITE")
    server.reply(invite, 180, CONTACT | {RPID: f"<sip:alice@example.com>;party=calling, {BOB};party=called"})
    rig.advance()
    assert shown(call) == ("Bob", "102", "suspect", "rpid")
    Leg.answering(server, alice, invite).ask("UPDATE", {PAI: CAROL})
    server.reply(invite, 200, CONTACT, sdp())
    rig.advance()
    assert shown(call) == ("Carol", "103", "asserted", "pai")


def test_the_party_changes_while_their_call_rings(rig, server, alice):
    call, leg = rig.ringing(alice, {PAI: BOB}, sender=BOB)
    leg.remote = server.expect(180).get("to")
    leg.ask("UPDATE", {PAI: CAROL})
    assert shown(call)[0] == "Carol"


def test_only_a_trusted_hop_and_an_accepted_request_change_it(rig, alice):
    call, leg = rig.incoming(alice, {PAI: BOB}, sender=BOB)
    assert leg.ask("INVITE", {PAI: CAROL}, sdp("18")).status == 488
    leg.peer = rig.peer()
    assert leg.ask("UPDATE", {PAI: CAROL, RPID: CAROL}).status == 200
    assert shown(call) == ("Bob", "102", "asserted", "pai")


def test_a_stranger_who_answers_names_nobody(rig):
    bob = rig.peer()
    call, _ = rig.outgoing(rig.registered([]), [(PAI, CAROL)], to=f"sip:bob@{bob.ip}", server=bob)
    assert call.info().caller_id is None


def test_a_signature_stays_with_its_party(rig, alice):
    call, leg = rig.incoming(alice, {PAI: BOB}, sender=BOB)
    party = call._session.status.party
    party.caller_id = replace(party.caller_id, trust="verified", source="identity")
    leg.ask("UPDATE", {PAI: f'"Other name" <sip:102@{SERVER};user=phone>'})
    assert shown(call) == ("Bob", "102", "verified", "identity")
    leg.ask("UPDATE", {PAI: CAROL})
    assert shown(call) == ("Carol", "103", "asserted", "pai")
    leg.ask("UPDATE", {PAI: BOB})
    assert shown(call) == ("Bob", "102", "asserted", "pai")


def test_a_party_that_is_named_again_is_no_news(rig, alice):
    call, leg = rig.incoming(alice, {PAI: "<sip:102@example.com>"}, sender=BOB)
    before = len(alice.log)
    leg.ask("UPDATE", {PAI: "<sip:102@example.com>"})
    leg.ask("UPDATE", {RPID: BOB})
    assert len(alice.log) == before
    leg.ask("UPDATE", {PAI: '"Robert" <sip:102@example.com>'})
    assert shown(call) == ("Robert", "102", "asserted", "pai")


def test_a_changed_from_is_a_new_party_and_the_dialogs_new_address(rig, server, alice):
    call, leg = rig.incoming(alice, {PAI: BOB}, sender=BOB)
    leg.local = f"{CAROL};tag={leg.tags[0]}"
    leg.ask("UPDATE")
    assert shown(call) == ("Carol", "103", "suspect", "from")
    call.hangup()
    assert server.expect("BYE").to.uri.user == "103"


def test_an_anonymous_caller_stays_hidden_and_the_next_party_is_shown(rig, alice):
    call, leg = rig.incoming(alice, {PAI: BOB, "Privacy": "id"}, sender="<sip:anonymous@anonymous.invalid>")
    leg.ask("INVITE", {PAI: BOB}, sdp())
    assert call.info().caller_id.anonymous and "102" not in repr(
        [event.call.caller_id for event in alice.log[2:]]
    )
    leg.ask("UPDATE", {PAI: CAROL})
    assert shown(call) == ("Carol", "103", "asserted", "pai")


@pytest.mark.parametrize("headers", [{PAI: CAROL, "Privacy": "user; ID"}, {RPID: CAROL + ";privacy=full"}])
def test_a_party_who_withholds_their_identity_is_in_no_event(rig, alice, headers):
    incoming, leg = rig.incoming(alice, {PAI: BOB}, sender=BOB)
    leg.ask("UPDATE", headers)
    outgoing, _ = rig.outgoing(alice, list(headers.items()))
    assert incoming.info().caller_id.anonymous and outgoing.info().caller_id.anonymous
    assert "Carol" not in repr(alice.log) and "sip:103" not in repr(alice.log)


@pytest.mark.parametrize(
    ("is_trusted", "value", "expected"),
    [
        (True, CAROL + ";party=calling;screen=yes", ("Carol", "103", "suspect", "rpid")),
        (True, CAROL + ";party=called", ("Bob", "102", "suspect", "from")),
        (True, CAROL + ";privacy=full", (None, None, "suspect", "rpid")),
        (False, CAROL, ("Bob", "102", "suspect", "from")),
    ],
)
def test_remote_party_id_in_a_new_call(rig, is_trusted, value, expected):
    alice = rig.registered(trust_pai=True)
    call, _ = rig.ringing(alice, {RPID: value}, sender=BOB, peer=None if is_trusted else rig.peer())
    assert shown(call) == expected


def test_a_failed_check_is_not_undone_by_naming_the_party_again(rig, alice):
    failed = BOB + ";verstat=TN-Validation-Failed"
    call, leg = rig.incoming(alice, {PAI: failed}, sender=BOB)
    leg.ask("UPDATE", {PAI: BOB})
    other, leg = rig.incoming(alice, {PAI: BOB}, sender=BOB)
    leg.ask("UPDATE", {PAI: failed})
    assert shown(call) == shown(other) == ("Bob", "102", "suspect", "pai")


def test_a_call_says_who_forwarded_it_unless_they_withhold_that(rig, alice):
    hidden, _ = rig.ringing(alice, {"Diversion": CAROL + ";privacy=full"})
    assert hidden.info().forwarded_by[0].anonymous and "Carol" not in repr(alice.log)
    [forwarder] = rig.ringing(alice, {"Diversion": CAROL + ";reason=no-answer"})[0].info().forwarded_by
    assert (forwarder.name, forwarder.reason) == ("Carol", "no-answer")


def test_our_own_remote_party_id_in_every_response(rig, server, alice):
    call = alice.account.dial("102")
    invite = server.expect("INVITE")
    for status in (180, 200):
        server.reply(
            invite, status, {RPID: f"<sip:alice@example.com>;party=calling, {BOB};party=called"}, sdp()
        )
    assert rig.run(call.answered()).caller_id.name == "Bob"


@pytest.mark.parametrize(
    ("old", "new"),
    [("tel:+12025550101", "tel:+9112025550101"), ("sip:102@example.com", "sip:102@example.net")],
)
def test_a_party_with_a_similar_address_is_another(rig, alice, old, new):
    call, leg = rig.incoming(alice, {PAI: f"<{old}>"})
    leg.ask("UPDATE", {PAI: f"<{new}>"})
    assert call.info().caller_id.uri == new


def test_a_from_in_another_form_is_no_new_party(rig, alice):
    call, leg = rig.outgoing(alice, [(PAI, "Bob <tel:+12025550101>")], to="2025550101")
    leg.local = "<sip:+12025550101@example.com>;tag=peer"
    leg.ask("UPDATE")
    assert shown(call) == ("Bob", "+12025550101", "asserted", "pai")


def test_a_withheld_number_is_in_no_header(rig, server, alice):
    number = "<sip:+12025550101@example.com>"
    rig.ringing(alice, {PAI: number, "Privacy": "id", "Contact": number}, sender="<sip:trunk@example.com>")
    alice.account.dial("bob")
    invite = server.expect("INVITE")
    server.reply(invite, 180, {PAI: number, "Privacy": "id"})
    server.reply(invite, 200, CONTACT | {PAI: number}, sdp())
    rig.advance()
    assert "2025550101" not in repr(alice.log)
