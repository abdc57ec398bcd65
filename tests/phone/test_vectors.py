"""A whole phone's answers to the messages of RFC 4475 and RFC 5118."""

import csv
import re
from contextlib import suppress

import pytest

from tests.support.vectors import ROOT, vector_folder
from twisted_sipua.wire.parser import BadMessage, parse_message


def rows():
    for name in ("rfc4475", "rfc5118"):
        table = ROOT / name / "expected.tsv"
        for row in csv.DictReader(table.open(), delimiter="\t") if table.exists() else [{"file": name}]:
            yield pytest.param(name, row, id=row["file"])


@pytest.mark.parametrize(("name", "row"), list(rows()))
def test_the_answer(rig, name, row):
    data = (vector_folder(name) / row["file"]).read_bytes()
    handset = rig.handset()
    handset.phone.start()
    is_in_dialog = False
    with suppress(BadMessage, AttributeError):
        request = parse_message(data)
        is_in_dialog = request.to.tag is not None or request.method == "BYE"
        if request.uri.user and request.uri.is_sip:
            user = request.uri.text.partition(":")[2].partition("@")[0].partition(":")[0]
            handset.phone.add_account(f"sip:{user}@example.com", register=False, auto_answer=True)
    rig.network.send_datagram(data, ("192.0.2.99", 5060), handset.address)
    rig.advance(0.4)
    answers = [re.match(rb"SIP/2.0 (\d+)", sent.data) for sent in rig.network.log[1:]]
    finals = [match[1].decode() for match in answers if match and int(match[1]) >= 200]
    allowed = row["status"].replace("*", "").replace("normal", "481" if is_in_dialog else "200").split(",")
    if re.search(rb"m=audio 6000 RTP/AVP 2\r", data):  # well formed, but G.726 alone
        assert b"no codec in common" in rig.network.log[-1].data
        allowed = ["488"]
    assert (finals or ["none"])[0] in allowed and len(finals) <= 1
