"""The torture messages of RFC 4475 and RFC 5118, as far as the parser decides their fate."""

import csv

import pytest

from tests.support.vectors import vector_folder
from tests.wire.samples import framed
from twisted_sipua.wire.multipart import split_parts
from twisted_sipua.wire.parser import BadMessage, parse_message
from twisted_sipua.wire.sdp import find_sdp

REFUSED = dict.fromkeys(
    "badinv01 clerr ncl scalar02 quotbal ltgtruri lwsruri mismatch01 mismatch02 insuf multi01 mcl01".split(),
    400,
) | {"ipv6-bad": 400, "badvers": 505, "scalarlg": None, "bigcode": None}
ENDS_A_STREAM = {"ncl", "mcl01", "badvers", "bigcode"}
# Short of their Content-Length or their blank line, so that a stream waits for more.
UNFINISHED = {"clerr", "baddn"}


def vectors():
    for folder in map(vector_folder, ("rfc4475", "rfc5118")):
        with (folder / "expected.tsv").open() as table:
            for row in csv.DictReader(table, delimiter="\t"):
                yield row["file"].removesuffix(".dat"), (folder / row["file"]).read_bytes(), row


def read(name):
    return parse_message(next(data for found, data, _ in vectors() if found == name))


def test_each_datagram_is_read_or_refused_as_its_rfc_allows():
    refused, names = {}, []
    for name, data, row in vectors():
        names.append(name)
        try:
            message = parse_message(data)
        except BadMessage as error:
            refused[name] = error.status if error.request else None
            assert row["class"] != "valid" and str(refused[name]).lower() in row["status"], name
        else:
            assert row["class"] != "invalid" or "normal" in row["status"] or "405" in row["status"], name
            again = parse_message(message.encode())
            message.set("Content-Length", str(len(message.body)))
            assert (again.fields, again.body) == (message.fields, message.body), name
    assert (len(names), refused) == (49 + 12, REFUSED)


@pytest.mark.parametrize("step", [1, 7, 65536])
def test_a_stream_agrees_however_it_is_cut(step):
    for name, data, _ in vectors():
        items = framed(data, step)
        if name in UNFINISHED:
            assert items == [], name
        elif name in REFUSED:
            assert (items[0].status if items[0].request else None) == REFUSED[name], name
            assert ("closed" in items) == (name in ENDS_A_STREAM), name
        else:
            whole = parse_message(data)
            assert items[0].fields == whole.fields, name
            assert items[0].body == (whole.body if "content-length" in whole else b""), name


def test_odd_spacing_and_folding():
    message = read("wsinv")
    assert (message.to.tag, message.from_.tag, message.from_.name) == (
        "1918181833n",
        "98asjd8",
        'J Rosenberg \\"',
    )
    assert (message.cseq, message.number("max-forwards"), len(message.body)) == ((9, "INVITE"), 68, 150)
    assert (message.via.host, message.via.branch, len(message.values("via"))) == ("192.0.2.2", "390skdjuw", 3)
    assert message.contact.params == {"newparam": "newvalue", "secondparam": None, "q": "0.33"}
    assert message.get("newfangledheader") == "newfangled value continued newfangled value"


def test_escapes_are_decoded_once_and_only_in_uris():
    message = read("esc01")
    assert (message.uri.user, message.to.uri.user) == ("sips:user@example.com", "user")
    assert list(message.contact.uri.params) == ["lr", "name"]
    assert [contact.uri.user for contact in read("escnull").addresses("contact")] == ["\0", "\0\0"]
    assert (read("esc02").method, len(read("esc02").addresses("contact"))) == ("RE%47IST%45R", 2)
    assert read("semiuri").uri.user == "user;par=u@example.net"
    assert "route" not in read("escruri")


def test_brackets_decide_who_owns_a_parameter():
    assert "unknownparam" in read("cparam01").contact.params
    assert "unknownparam" in read("cparam02").contact.uri.params


def test_bodies():
    assert read("dblreq").body == b""
    assert find_sdp(read("inv2543")).media[0].port == 49217
    text, binary = split_parts(read("mpart01"))
    assert (text.body, binary.content_type) == (b"Hello", "application/octet-stream")
    assert len(binary.body) == 4 + int.from_bytes(binary.body[2:4])  # a DER sequence states its length


@pytest.mark.parametrize(
    ("name", "host", "port"),
    [
        ("port-ambiguous", "2001:db8::10:5070", None),
        ("port-unambiguous", "2001:db8::10", 5070),
        ("ipv6-bug-abnf-3-colons", "2001:db8::c000:201", None),
        ("ipv6-correct-abnf-2-colons", "2001:db8::c000:201", None),
    ],
)
def test_ipv6_references(name, host, port):
    assert (read(name).uri.host, read(name).uri.port) == (host, port)


def test_ipv6_in_via_and_sdp():
    for form in ("with", "no"):
        assert read(f"via-received-param-{form}-delim").via.received == "2001:db8::9:255"
    assert [media.address for media in find_sdp(read("mult-ip-in-sdp")).media] == ["192.0.2.1", "2001:db8::1"]
