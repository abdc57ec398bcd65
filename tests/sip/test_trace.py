import pytest

from tests.sip.rig import FIRST, HERE
from twisted_sipua.sip.trace import Packet, has_masked_keys, mask, with_decodable_masks


@pytest.mark.parametrize(
    "line",
    [
        'Authorization: Digest username="a", response="SECRET", nonce="n"',
        'proxy-authorization : Digest username="a",\r\n\tResponse = SECRET,nc=1',
        "Authorization: Bearer SECRET",
        'Authentication-Info: qop=auth, rspauth="SECRET"',
        "Contact: <sips:alice:SECRET@a.test>",
        "a=crypto:1 AES_CM_128_HMAC_SHA1_80 inline:SECRET|2^20;inline:SECRET",
        "k=clear:SECRET",
        "a=ice-pwd:SECRET",
        "a=key-mgmt:SECRET",
    ],
)
def test_a_secret_becomes_as_many_stars_and_nothing_else_changes(line):
    data = f"INVITE sip:a.test:5060 SIP/2.0\r\n{line}\r\nTo: <sip:b@[::1]:5060>\r\n\r\n".encode()
    assert mask(data) == data.replace(b"SECRET", b"******")


def test_a_decodable_mask_is_a_key_of_zeros_of_the_same_length():
    line = b"a=crypto:1 AES_CM_128_HMAC_SHA1_80 inline:%s|2^20\r\na=x:****\r\n"
    assert with_decodable_masks(mask(line % (b"Zm9v" * 10))) == line % (b"A" * 40)


@pytest.mark.parametrize("start", [b"a=crypto:1 X inline:", b"k=base64:", b"a=ice-pwd:", b"a=key-mgmt:"])
def test_a_masked_body_is_noticed(start):
    body = b"v=0\r\n" + start + b"AAAA" + b"Zm9v" * 9 + b"\r\n"
    forms = [body, mask(body), with_decodable_masks(mask(body))]
    assert [has_masked_keys(form) for form in forms] == [False, True, True]


def test_text_is_safe_for_a_terminal():
    assert Packet(False, "udp", HERE, HERE, b"a\x1b[2J\xe9\r\nb\rc\r\n\r\n").text == "a [2Jé\nb c"


def test_tracers_see_both_directions_masked_and_cannot_break_the_stack(rig, logged_bugs):
    peer, packets = rig.peer(), []
    rig.stack.tracers += [lambda _: 1 / 0, packets.append]
    rig.send(Authorization="Bearer SECRET")
    options = peer.expect("OPTIONS")
    peer.send(b"SIP/2.0 2000 Broken\r\n\r\n")
    peer.reply(options, 200)
    assert (rig.statuses(), options.get("authorization")) == ([200], "Bearer SECRET")
    assert [packet[:4] for packet in packets] == [
        (out, "udp", HERE, (FIRST, 5060)) for out in (True, False, False)
    ]
    assert "Bearer ******" in packets[0].text and "Broken" in packets[1].text
    assert len(logged_bugs) == 3
    logged_bugs.clear()
