import pytest

from twisted_sipua.wire.grammar import ParseError
from twisted_sipua.wire.uri import Uri, ip_literal


def test_every_part():
    uri = Uri.parse("SIPS:a%20b?c:p%40ss@Host.Test:5071;Transport=TCP;lr?Replaces=x%3Bto-tag%3D1&a=")
    assert (uri.scheme, uri.user, uri.password, uri.host, uri.port) == (
        "sips",
        "a b?c",
        "p@ss",
        "host.test",
        5071,
    )
    assert (uri.params, uri.transport) == ({"transport": "TCP", "lr": None}, "tls")
    assert uri.headers == {"replaces": "x;to-tag=1", "a": ""}
    assert uri.without_headers().text == "SIPS:a%20b?c:p%40ss@Host.Test:5071;Transport=TCP;lr"


def test_other_schemes():
    tel, other = Uri.parse("tel:+1-555-0100;ext=7"), Uri.parse("urn:service:sos")
    assert (tel.user, tel.params, tel.is_sip, other.scheme) == ("+1-555-0100", {"ext": "7"}, False, "urn")


def test_a_built_uri_keeps_its_user_in_place():
    assert Uri.build("*9#@x;y\r\n", "::1", 5070).text == "sip:*9%23%40x%3By%0D%0A@[::1]:5070"


@pytest.mark.parametrize(
    "text",
    [
        "",
        "sip:h x",
        *"bob sip: sip:a@ sip:h:0 sip:h:65536 sip:h: sip:[::1 sip:[::1]x sip:a@b@c sip:h>".split(),
    ],
)
def test_refused(text):
    with pytest.raises(ParseError):
        Uri.parse(text)


@pytest.mark.parametrize(
    ("one", "other", "same"),
    [
        ("sip:%61l@a.test;transport=TCP", "sip:al@A.Test;Transport=tcp", True),
        ("sip:al@a.test;x=5", "sip:al@a.test;y=on", True),
        ("sip:a.test;a=1;b=2?c=3&d=4", "sip:a.test;b=2;a=1?d=4&c=3", True),
        ("sip:[2001:db8:0::1]", "sip:[2001:DB8::1]", True),
        ("sip:AL@a.test", "sip:al@a.test", False),
        ("sip:al@a.test", "sips:al@a.test", False),
        ("sip:al@a.test", "sip:al@a.test:5060", False),
        ("sip:al@a.test", "sip:al@a.test;transport=udp", False),
        ("sip:al@a.test", "sip:al@a.test?subject=x", False),
        ("sip:al@a.test;x=on", "sip:al@a.test;x=off", False),
    ],
)
def test_comparison_by_rfc_3261_section_19_1_4(one, other, same):
    assert Uri.parse(one).equivalent(Uri.parse(other)) == Uri.parse(other).equivalent(Uri.parse(one)) == same


def test_ip_literals():
    texts = ("[::FFFF:1.2.3.4]", "fe80::1%eth0", "fe80::1%\r\nEvil: 1", "1.2.3", "h.test")
    assert [ip_literal(text) for text in texts] == ["1.2.3.4", "fe80::1%eth0", None, None, None]
