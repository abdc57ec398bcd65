"""RFC 3261 section 12."""

import pytest

from tests.sip.rig import FIRST, SECOND, request
from twisted_sipua.sip.delivery import Delivery
from twisted_sipua.sip.dialog import Dialog, dialog_id_of
from twisted_sipua.sip.routing import loose_route_to
from twisted_sipua.wire.uri import Uri


def as_client(rig, headers):
    peer, delivery = rig.peer(), rig.send("INVITE", CSeq="7 INVITE")
    peer.reply(peer.expect("INVITE"), 200, headers)
    rig.advance()
    return Dialog.as_client(delivery.request, rig.responses[0], delivery.flow, delivery.request.uri)


def as_server(rig, peer=None, **headers):
    rig.receive(
        peer or rig.peer(), "INVITE", CSeq="7 INVITE", **{"Contact": "<sip:alice@10.0.0.9>"} | headers
    )
    return Dialog.as_server(rig.incoming[0])


def send_bye(rig, dialog):
    Delivery(rig.stack, *dialog.request("BYE"), rig.responses.append).start()


def test_a_client_reverses_the_route_and_keeps_the_contact_unchanged(rig):
    near, middle, far = f"<sip:{SECOND};lr;Did=a%2Cb>;x=1", "<sip:m.test;lr=on>", "<sip:f.test;lr>"
    routes = [("Record-Route", f"{far}, {middle}"), ("Record-Route", near)]
    dialog = as_client(rig, [*routes, ("Contact", "<sip:bob@10.0.0.9:7;Line=x?Subject=no>")])
    proxy = rig.peer(ip=SECOND)
    assert dialog.request("ACK", 7)[0].cseq == (7, "ACK")
    send_bye(rig, dialog)
    bye = proxy.expect("BYE")
    assert (bye.target, bye.values("route")) == ("sip:bob@10.0.0.9:7;Line=x", [near, middle, far])
    assert (bye.cseq, bye.get("max-forwards")) == ((8, "BYE"), "70")
    assert dialog.id == (bye.call_id, bye.from_.tag, bye.to.tag) == ("call", "a", "peer")


def test_a_server_keeps_the_order_and_swaps_the_parties(rig):
    dialog = as_server(rig, Record_Route="<sip:n.test;lr>, broken, <tel:1>, <sip:f.test;lr>")
    bye, path = dialog.request("BYE")
    assert (bye.values("route"), path.next_hop.host) == (["<sip:n.test;lr>", "<sip:f.test;lr>"], "n.test")
    assert (bye.from_.uri.user, bye.from_.tag, bye.to.tag) == ("bob", rig.incoming[0].local_tag, "a")
    assert dialog_id_of(request("BYE", To=bye.get("from"))) == dialog.id


def test_a_strict_router_takes_the_request_line(rig):
    bye, path = as_server(rig, Record_Route="<sip:old.test>, <sip:f.test;lr>").request("BYE")
    assert (bye.target, path.next_hop.host) == ("sip:old.test", "old.test")
    assert bye.values("route") == ["<sip:f.test;lr>", "<sip:alice@10.0.0.9>"]


@pytest.mark.parametrize("route", [f"<sip:{FIRST}>", f"<sip:{FIRST};lr>", None])
def test_a_sips_target_is_never_reached_in_the_clear(rig, route):
    peer = rig.peer()
    dialog = as_server(rig, peer, Contact=f"<sips:alice@{FIRST}>", Record_Route=route)
    send_bye(rig, dialog)
    peer.expect_nothing(40)
    assert f"tls:{FIRST}:5061" in str(rig.responses[0].failure)


def test_a_target_refresh_leaves_the_route_and_ignores_an_unusable_contact(rig):
    dialog = as_client(rig, {"Record-Route": "<sip:n.test;lr>"})
    assert dialog.remote_target.text == f"sip:bob@{FIRST}"
    for contact in ("<sip:new.test>", "<mailto:b@b.test>", "*", None):
        dialog.refresh_target(request("UPDATE", Contact=contact, Record_Route="<sip:other.test;lr>"))
    assert (dialog.remote_target.text, dialog.route_set) == ("sip:new.test", ["<sip:n.test;lr>"])


def test_a_request_out_of_order_is_not_admitted(rig):
    peer = rig.peer()
    dialog = as_server(rig, peer)
    for number in (6, 20, 8, 21):
        rig.receive(peer, "INFO", branch=f"z9hG4bK{number}", CSeq=f"{number} INFO")
    assert [dialog.admit(incoming) for incoming in rig.incoming[1:]] == [False, True, False, True]


@pytest.mark.parametrize("transport", ["udp", "tcp"])
def test_a_neighbour_behind_nat_is_reached_where_it_came_from(rig, transport):
    peer = rig.peer(transport, port=7000)
    dialog = as_server(rig, peer, Via=f"SIP/2.0/{transport} 10.0.0.9;rport;branch=z9hG4bK1")
    send_bye(rig, dialog)
    assert peer.expect("BYE").target == "sip:alice@10.0.0.9"


def test_a_proxy_becomes_a_loose_route():
    assert {loose_route_to(Uri.parse(text)) for text in ("sip:p?x=1", "sip:p;lr")} == {"<sip:p;lr>"}
