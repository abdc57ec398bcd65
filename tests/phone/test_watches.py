import pytest

from tests.phone.rig import SERVER, Leg
from twisted_sipua import PhoneError

EVENTS = {"presence": "presence", "dialog": "dialog", "voicemail": "message-summary"}
CONTACT = ("Contact", f"<sip:notifier@{SERVER}>")


def presence(basic, more=""):
    content = f"<tuple><status><basic>{basic}</basic></status>{more}</tuple>"
    return f'<presence xmlns="urn:ietf:params:xml:ns:pidf">{content}</presence>'


def lamp(state, version=0, whole="full", dialog="a", direction="recipient"):
    element = f'<dialog id="{dialog}" direction="{direction}"><state>{state}</state></dialog>'
    return f'<dialog-info version="{version}" state="{whole}">{element}</dialog-info>'


class Notifier:
    def __init__(self, rig, handset, kind="presence"):
        self.rig, self.handset, self.event = rig, handset, EVENTS[kind]
        handset.account.watch("bob", kind)

    def accept(self, expires=600, within=40):
        request = self.rig.server.expect("SUBSCRIBE", within)
        if request.to.tag is None:
            self.leg = Leg.answering(self.rig.server, self.handset, request)
        self.rig.server.reply(request, 200, [CONTACT, ("Expires", str(expires))])
        return request

    def notify(self, body, state="active"):
        headers = {"Event": self.event, "Subscription-State": state, "Content-Type": "application/xml"}
        return self.leg.ask("NOTIFY", headers, body.encode()).status

    @property
    def state(self):
        return self.handset.account.watches()[0].state


@pytest.fixture
def notifier(rig, alice):
    made = Notifier(rig, alice)
    made.accept()
    made.notify(presence("open"))
    return made


def test_presence(alice, notifier):
    notifier.notify(presence("open"))
    notifier.notify(presence("open", "<note>At lunch</note>"))
    notifier.notify(presence("closed"))
    states = [(event.state.status, event.state.note) for event in alice.events("watch.changed")]
    assert states == [("online", None), ("online", "At lunch"), ("offline", None)]
    assert alice.log[-1].uri == "sip:bob@example.com"


def test_voicemail(rig, alice):
    notifier = Notifier(rig, alice, "voicemail")
    assert notifier.accept().get("accept") == "application/simple-message-summary"
    notifier.notify("messages-waiting: YES\nVoice-Message: 2/8 (0/2)\n")
    assert (notifier.state.status, notifier.state.new_messages, notifier.state.old_messages) == (
        "waiting",
        2,
        8,
    )


def test_a_stranger_cannot_announce_voicemail(rig, alice):
    headers = {"Event": "message-summary", "Content-Type": "application/simple-message-summary"}
    assert Leg.towards(rig.peer(), alice).ask("NOTIFY", headers, b"Messages-Waiting: yes").status == 403
    assert not alice.account.watches()


def test_a_busy_lamp_follows_whole_and_partial_states(rig, server, alice):
    notifier = Notifier(rig, alice, "dialog")
    notifier.accept()
    for body, expected in [
        ('<dialog-info version="0" state="full"/>', "idle"),
        (lamp("early", 1, "partial"), "ringing"),
        (lamp("confirmed", 2, "partial"), "busy"),
        (lamp("terminated", 2, "partial"), "busy"),
        (lamp("terminated", 3, "partial", dialog="b"), "busy"),
        (lamp("terminated", 4, "partial"), "idle"),
        (lamp("early", 0, direction="initiator"), "busy"),
    ]:
        notifier.notify(body)
        assert notifier.state.status == expected, body
    notifier.notify(lamp("terminated", 9, "partial"))
    assert server.expect("SUBSCRIBE", within=2).to.tag == "peer"


@pytest.mark.parametrize(
    "body",
    [
        "<presence>",
        '<!DOCTYPE p [<!ENTITY a "closed">]>' + presence("&a;"),
        '<!DOCTYPE p SYSTEM "file:///dev/null">' + presence("closed"),
        '<?xml version="1.0" encoding="nonsense"?>' + presence("closed"),
        presence("closed", "<a>" * 5000 + "</a>" * 5000),
        "<other/>",
    ],
    ids=lambda body: body[:30],
)
def test_bad_xml_is_refused_and_changes_nothing(notifier, body):
    assert notifier.notify(body) == 400 and notifier.state.status == "online"


def test_the_notify_may_come_first_and_gives_the_route(rig, server, alice):
    notifier = Notifier(rig, alice)
    request = server.expect("SUBSCRIBE")
    leg = Leg.answering(server, alice, request)
    headers = {
        "Event": "presence",
        "Subscription-State": "active;expires=100",
        "Record-Route": f"<sip:{SERVER};lr>",
    }
    assert leg.ask("NOTIFY", headers).status == 200
    assert Leg.answering(server, alice, request, "fork").ask("NOTIFY", headers).status == 481
    server.reply(request, 200, [CONTACT, ("Expires", "100")])
    refresh = notifier.accept(within=68)
    assert refresh.values("route") == [f"<sip:{SERVER};lr>"] and refresh.cseq.number > request.cseq.number


def test_a_forgotten_subscription_is_made_anew(server, notifier):
    refresh = server.expect("SUBSCRIBE", within=568)
    server.reply(refresh, 481)
    assert notifier.accept(within=0.1).call_id != refresh.call_id
    assert notifier.state.status == "online"


@pytest.mark.parametrize(
    ("reason", "wait"), [("deactivated", 0), ("probation;retry-after=70", 70), ("rejected", 900)]
)
def test_a_subscription_that_the_server_ends(server, notifier, reason, wait):
    notifier.notify("", f"terminated;reason={reason}")
    assert notifier.state.status == ("unknown" if wait else "online")
    assert server.time_of(notifier.accept(within=1000)) == wait


def test_a_server_that_ends_every_subscription_is_not_flooded(rig, notifier):
    for _ in range(10):
        notifier.notify("", "terminated;reason=timeout")
        notifier.accept(within=61)
    assert rig.network.clock.seconds() > 100


def test_failures_are_shown_and_retried(rig, server, alice):
    notifier = Notifier(rig, alice)
    server.reply(server.expect("SUBSCRIBE"), 423, {"Min-Expires": "3600"})
    request = server.expect("SUBSCRIBE")
    assert request.number("expires") == 3600
    server.reply(request, 500)
    notifier.accept()
    assert "500" in notifier.state.error
    notifier.accept()
    assert "no state" in notifier.state.error
    notifier.notify("", "pending")
    assert "approved" in notifier.state.error


def test_a_registration_that_comes_back_checks_the_watches(rig, server, alice, notifier):
    alice.account.register()
    server.reply(server.expect("REGISTER"), 500)
    rig.grant()
    server.expect("SUBSCRIBE", within=1)


def test_unwatching(rig, server, alice, notifier):
    alice.account.unwatch("bob", "presence")
    request = server.expect("SUBSCRIBE")
    assert request.number("expires") == 0 and not alice.account.watches()
    assert notifier.notify(presence("closed"), "terminated") == 200
    server.reply(request, 200)
    server.expect_nothing(2000)
    assert len(alice.events("watch.changed")) == 1
    with pytest.raises(PhoneError, match="no presence watch"):
        alice.account.unwatch("bob", "presence")


@pytest.mark.parametrize("is_announced_first", [True, False])
@pytest.mark.parametrize("refusal", [404, 489, 500])
def test_announced_voicemail_outlasts_a_refused_watch(rig, server, alice, is_announced_first, refusal):
    def announce():
        headers = {"Event": "message-summary", "Content-Type": "application/simple-message-summary"}
        Leg.towards(server, alice).ask("NOTIFY", headers, b"Messages-Waiting: yes\r\nVoice-Message: 2/1\r\n")

    if is_announced_first:
        announce()
    alice.account.watch("alice", "voicemail")
    server.reply(server.expect("SUBSCRIBE"), refusal)
    announce()
    server.reply(server.expect("SUBSCRIBE", within=1000), refusal)
    rig.advance()
    lamps = [event.state.status for event in alice.events("watch.changed")]
    assert lamps == (["waiting"] if is_announced_first else ["unknown", "waiting"])
    assert alice.account.watches()[0].state.new_messages == 2
