import random
import sys
import unicodedata

import pytest

from tests.support import docs
from twisted_sipua.wire.dial_string import read_dial_string, read_keys
from twisted_sipua.wire.grammar import ParseError
from twisted_sipua.wire.uri import Uri

HOME = Uri.parse("sip:alice@example.com")
EVERY_CHARACTER = [chr(code) for code in range(min(sys.maxunicode, 0x20000))]


def dialled(text, home=HOME):
    """A user of the home domain alone, or else the URI; then any keys after a space."""
    uri, keys = read_dial_string(text, home)
    is_home = uri.text == Uri.build(uri.user, home.host).text
    return f"{uri.user if is_home else uri} {keys}".strip()


@pytest.mark.parametrize(("typed", "row"), docs.table("dialling.md", "What is dialled").items(), ids=ascii)
def test_the_manual_says_what_is_dialled(typed, row):
    uri, keys = read_dial_string(typed, HOME)
    assert [uri.text, keys] == [cell.strip("`") for cell in row[:2]]


@pytest.mark.parametrize(("typed", "row"), docs.table("dialling.md", "What is refused").items(), ids=ascii)
def test_the_manual_says_what_is_refused(typed, row):
    with pytest.raises(ParseError, match=row[0]):
        read_dial_string(typed, HOME)


SPELLINGS = {
    "+15550100123": [
        "\u202a+1 555 010 0123\u202c",
        "\u202d+1 (555) 010\u20110123\u202c",
        "\ufeff+1\u00a0555\u2009010\u202f0123\r\n",
        "+1\t555\u2212010\u20130123",
        "+1\u00b7555\u2022010\u30fb0123",
        "\uff0b\uff11\uff08555\uff09010\uff0d0123",
        "(+1) 555/010-0123",
        "++1 555 010 0123",
        "+ 1 555 010 0123",
        "tel:+1 555 010 0123",
        "TEL://+1-555-010-0123/",
        "tel:%2B1%20555%20010%200123",
        "tel:+1%C2%A0555%E2%80%91010-0123",
        "tel%3A%2B1%20555%20010%200123",
        "%2B15550100123",
        "callto:+15550100123",
        "CallTo://+1.555.010.0123",
        "sip:+15550100123",
        "sip://+1 555 010 0123",
        "sip:+1 555 010 0123@example.com",
        "sip:%2B1%20555%20010%200123@example.com",
        "+1(555)010-0123@example.com",
        "sip:+1-555-010-0123@example.com",
        "sip:\u200e+1555\u20110100123@example.com",
        "Tel: +1 555 010 0123",
        "Tel.: +1 555 010 0123",
        "Tel. +1 555 010 0123",
        "Phone:+15550100123",
        "Phone (work): +1 555 010 0123",
        "\u0422\u0435\u043b\u0435\u0444\u043e\u043d: +1 555 010 0123",
        "\u96fb\u8a71\uff1a+1 555 010 0123",
        "M +1 555 010 0123",
        "TEL;TYPE=CELL:+1 555 010 0123",
        "\u260e\ufe0f +1 555 010 0123",
        "Ann O'Neil +1 555 010 0123",
        "Ann <+1 555 010 0123>",
        '"+1 555 010 0123",',
        "\u201c+1 555 010 0123\u201d.",
        "'+15550100123",
        "(+1 555 010 0123)",
        "+1 555 010 0123).",
        "+1 555 010 0123;",
        "+1 555 010 0123 (mobile)",
    ],
    "+442079460123": [
        "+44(0)2079460123",
        "+44 (020) 7946 0123",
        "(+44) (0) 20 7946 0123",
        "+44 [0]20 7946 0123",
    ],
    "00442079460123": ["0044 (0)20 7946 0123", "00 44 20 7946 0123"],
    "02079460123": ["(0)20 7946 0123", "(020) 7946 0123"],
    "+4930123456": [
        "+49 (0)30/123456",
        "+49/30/123456",
        "tel:+49(0)30-123456",
        "sip:+49(0)30123456@example.com",
    ],
    "*21*+4930123456#": ["*21*+49 (0)30 123456#", "\u221721\u2217+4930123456\uff03"],
    "0123456789": ["01.23.45.67.89", "01 23 45 67 89", "012.345.67.89"],
    "912345678": ["912.34.56.78"],
    "9011442079460123": ["9 011 44 20 7946 0123"],
    "1001": ["1001.", "Office:1001", "ext. 1001", "sip:1001", "1\ufe0f\u20e3001", "\u0661\u0660\u0660\u0661"],
    "18004685865": ["1-800-GOT-JUNK", "1 (800) GOT JUNK", "1800gotjunk", "1-800-GOT-JUNKERS"],
    "bob": ["Bob <bob@example.com>", "bob@example.com.", "\u200ebob", "\uff42ob", "callto:bob", "'bob'"],
    "sip:bob@example.net": [
        "<sip:bob@example.net>;tag=1",
        '"B <b@c>, Jr" <bob@example.net>',
        "Smith, Bob <bob@example.net>,",
        "Bob (bob@example.net)",
        "Bob Smith sip:bob@example.net",
        "SIP: bob@example.net",
        "SIP address: bob@example.net",
        "bob @ example.net",
        "bob\uff20example\u3002net",
        "sip:bob%40example.net",
        "sip://bob@example.net/",
        "callto://bob@example.net",
        "(sip:bob@example.net)",
    ],
    "sip:ann%40corp.example@example.net": ["ann@corp.example@example.net"],
    "sip:[::1]": ["::1", "[::1]", "sip:::1"],
    "sip:[2001:db8::1]:5070": ["[2001:db8::1]:5070"],
    "sip:bob@[2001:db8::1]": ["bob@2001:db8::1", "bob@[2001:db8::1]"],
    "sip:10.20.30.40": ["10.20.30.40", "sip:10.20.30.40", "10.20.30.40."],
    "sip:127.0.0.1:5070;transport=tcp": ["127.0.0.1:5070;transport=tcp", "127.0.0.1:5070; transport=tcp"],
    "sip:localhost:5070": ["localhost:5070"],
    "sips:5550100@example.com": ["sips:555 0100"],
    "5550100 ,123": [
        "5550100,123",
        "555-0100, 1 2 3",
        "5550100;123",
        "5550100P123",
        "555 0100 w 123",
        "5550100x123",
        "555-0100 X 123",
        "555-0100, Ext: 123",
        "555-0100 (extension 123)",
        "555 0100 #123",
        "5550100;ext=123",
        "5550100\uff0c\uff11\uff12\uff13",
        "tel:555%200100%2C123",
        "sip:5550100,123@example.com",
        "5550100@example.com,123",
        "Ann <5550100@example.com>,123",
    ],
    "tel:+15550100 ,123": ["tel:+15550100;ext=123", "tel:+15550100,123", "tel:+15550100;postd=p123"],
    "tel:+15550100 ,,123456789#": ["tel:+15550100,,123456789%23", "tel:+15550100pp123456789#"],
    "+15550100 ,,123456789#,,,,*1234#": ["+15550100,,123456789#,,,,*1234#"],
    "5550100 ,,5550101": ["555-0100,,555-0101"],
    "*97 ,1234#": ["*97,1234#"],
    "100 ,12": ["100 x12", "100,12"],
    "9 ,5550100": ["9,555 0100"],
    "ivr ,1": ["ivr,1"],
}


@pytest.mark.parametrize(
    ("typed", "meant"), [(typed, meant) for meant, forms in SPELLINGS.items() for typed in forms], ids=ascii
)
def test_spellings(typed, meant):
    assert dialled(typed) == meant


@pytest.mark.parametrize(
    "typed",
    [
        *"john.doe o'brien anne-marie smith,john 123456_1 1001-mobile 100-SALES 12x34 100p1".split(),
        *"*97 **1001 #31#5550100 *21*5550100# 5550100# 1234#+15550100 *8bob".split(),
        *"x123 tel1 1234567e0 pbx.example.net".split(),
        "j\u00f6rg",
        "\u0639\u0644\u06cc\u200c\u0631\u0636\u0627",
        "\u30e6\u30fc\u30b6\u30fc",
        "sip:555.0100@example.net",
        "sip:+1-212-555-1212@example.net;user=phone",
        "sip:+15550100;ext=12@example.net;user=phone",
        "sip:%2B15550100@example.net",
        "sip:a%20b@example.net",
        "sip:bob@example.net;gr=urn:uuid:f81d4fae;x=1",
        "sips:bob@example.net:5061",
        "sip:example.net",
        "sip:91.123.45.67",
        "tel:7042;phone-context=example.com",
        "tel:*31%23",
        "urn:service:sos",
    ],
    ids=ascii,
)
def test_what_stays_as_it_is(typed):
    assert dialled(typed) == typed


@pytest.mark.parametrize(
    ("typed", "cause"),
    [
        ("+1 555 010 0123 +1 555 010 0124", "more than one number"),
        ("+1 555 010 0123, +1 555 010 0124", "more than one number"),
        ("+1 555 010 0123 555 010 0124", "more than one number"),
        ("(555) 010-0123 (555) 010-0124", "more than one number"),
        ("555-010-0123 555 010 0124", "more than one number"),
        ("030 123456 / 030 123457", "more than one number"),
        ("555-0100 - 555-0101", "more than one number"),
        ("555-0100 [1]", "footnote"),
        ("1. 555 0100", "numbering"),
        ("sip:5550100;user=phone", "not a host"),
        ("5550100;5550101", "more than one number"),
        ("1001/1002", "more than one number"),
        ("555-0100\n555-0101", "one line"),
        ("555-0100 or 555-0101", "not a number"),
        ("555-0100 | 555-0101", "not a number"),
        ("Tel: 555-0100 Fax: 555-0101", "not a"),
        ("Ann <a@example.net>, Bob <b@example.net>", "more than one address"),
        ("a@example.net, Bob <b@example.net>", "more than one address"),
        ("a@example.net b@example.net", "more than one address"),
        ("9 0044 (0)20 7946 0123", r"the \(0\)"),
        ("555\u041e100123", "cyrillic"),
        ("+1555O100", "'O'"),
        ("555\u24600100", "circled"),
        ("555\ufffd0100", "replacement"),
        ("\u202e0010 555", "override"),
        ("tel:555%ff0100", "cannot hold"),
        ("tel:555%0d%0a0100", "one line"),
        ("tel:bob", "not a number"),
        ("5550100.0", "spreadsheet"),
        ("0800-BLUMEN", "letters"),
        ("192.168.001.010", "IP address"),
        ("192.168.1.300", "IP address"),
        ("10.0.0.1:99999", "bad port"),
        ("john doe@example.net", "cannot hold"),
        ("bob@m\u00fcller.example", "xn--"),
        ("https://example.net/call", "'https:'"),
        ("sms:+15550100", "'sms:'"),
        ("bob@", "no host"),
        ("@example.net", "no user"),
        ("\u200e", "no name or number"),
        (",123", "no name or number"),
        ("+", "no digits"),
        ("1" * 1025, "1024"),
    ],
    ids=lambda value: ascii(value)[:40],
)
def test_refusals_name_the_cause(typed, cause):
    with pytest.raises(ParseError, match=cause):
        read_dial_string(typed, HOME)


@pytest.mark.parametrize(
    "typed", ["bob:hunter2@example.net", "sip:bob:hunter2@x@example.net", "B <sip:b:hunter2@x>"]
)
def test_a_password_is_not_repeated(typed):
    with pytest.raises(ParseError, match="password") as caught:
        read_dial_string(typed, HOME)
    assert "hunter2" not in str(caught.value)


def test_a_sips_account_stays_secure():
    home = Uri.parse("sips:alice@example.com")
    typed = ["555 0100", "bob@example.net", "10.0.0.1", "callto:5550100"]
    assert {read_dial_string(text, home).uri.scheme for text in typed} == {"sips"}


def test_every_space_dash_mark_and_digit_of_unicode():
    for character in EVERY_CHARACTER:
        category = unicodedata.category(character)
        if category in ("Zs", "Pd", "Cf") and character != "\u202e":
            assert dialled(f"{character}555{character}0100") == "5550100", ascii(character)
        elif category == "Nd":
            assert dialled(f"555 010{character}") == f"555010{int(character)}"


@pytest.mark.parametrize("form", ["555{}0100", "+1555{}0100", "tel:555{}0100", "sip:555{}0100@example.com"])
def test_no_other_character_is_encoded_into_a_number(form):
    for character in random.Random(1).sample(EVERY_CHARACTER[128:], 2000) + EVERY_CHARACTER[0x2000:0x2200]:
        try:
            uri, _ = read_dial_string(form.format(character), HOME)
        except ParseError:
            continue
        assert "%" not in uri.text, ascii(character)


def test_any_text_is_refused_or_gives_a_uri_that_reads_back_the_same():
    pieces = [
        *"0159+*#,;()<>@:./ -\"'%xp[]\n\u200e\u00f6",
        "sip:",
        "tel:",
        "555",
        "bob",
        "%20",
        "10.0.0.1",
        ";ext=",
    ]
    chance, accepted = random.Random(2), 0
    for _ in range(20000):
        try:
            uri, keys = read_dial_string("".join(chance.choices(pieces, k=chance.randint(1, 7))), HOME)
        except ParseError:
            continue
        accepted += 1
        assert uri.text.isascii() and Uri.parse(uri.text).user == uri.user and read_keys(keys) == keys
    assert accepted > 1000


@pytest.mark.parametrize(
    ("typed", "keys"),
    [
        ("1-2 3", "123"),
        ("(12) 3.4/5#", "12345#"),
        ("\u0967\u200e\uff12\uff03", "12#"),
        ("a,1p2W3;d", "A,1,2,3,D"),
    ],
)
def test_keys(typed, keys):
    assert read_keys(typed) == keys


@pytest.mark.parametrize("typed", ["12x", "+1", "-", "1\u00b2", "\u1e9a"])
def test_what_is_no_key(typed):
    with pytest.raises(ParseError, match="is not a key"):
        read_keys(typed)
