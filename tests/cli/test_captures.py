"""Pastes from packet sniffers.

`captures/sent.txt` went over loopback twice: in a datagram, and in three TCP segments. The other files there
are what ngrep 1.47, sngrep 1.6 and tcpdump 4.99 made of that.
"""

import re
import textwrap
from pathlib import Path

import pytest

from harness.signed_requests import NOW, WEB_CA, invite, rsa_key
from twisted_sipua.cli.pastes.requests import Paste
from twisted_sipua.identity.signatures.signing import sign_rfc4474

CAPTURES = Path(__file__).parent / "captures"
SENT = (CAPTURES / "sent.txt").read_bytes()
NAMES = sorted(path.name for path in CAPTURES.glob("*[pg]*.txt"))
EDITS = {
    "none": lambda text: text,
    "trimmed": lambda text: re.sub(r"[ \r]+\n", "\n", text),
    "crlf": lambda text: re.sub(r"\r?\n", "\r\n", text),
    "trailing spaces": lambda text: re.sub(r"\r?\n", " \n", text),
    "indented": lambda text: textwrap.indent(text, "    "),
    "quoted in mail": lambda text: "Bob wrote:\n" + textwrap.indent(text, "> ", lambda _: True) + "\nWhy?\n",
    "fenced": lambda text: f"Look:\n```\n{text}\n```\n",
}


def requests_in(text):
    paste = Paste(text.encode())
    return [paste.request_at(start).request.encode() for start in paste.starts]


def capture(name):
    return (CAPTURES / name).read_bytes().decode()


@pytest.mark.parametrize("edit", EDITS)
@pytest.mark.parametrize("name", NAMES)
def test_a_capture_gives_the_bytes_that_were_sent(name, edit):
    assert requests_in(EDITS[edit](capture(name))) == [SENT] * (1 if "flow" in name else 2)


@pytest.mark.parametrize("name", ["ngrep.txt", "ngrep-byline.txt", "sngrep-raw.txt"])
def test_a_request_copied_without_the_lines_around_it(name):
    text = capture(name)
    assert requests_in(text[text.index("INVITE") : text.index("fec=1") + 7].rstrip("\n#")) == [SENT]


def dotted(data, keep=""):
    return re.sub(f"[^ -~{keep}]", ".", data.decode("latin-1"))


def as_ngrep(data):
    rows = re.findall(".{1,75}", dotted(data))
    return "#\nT 127.0.0.1:5070 -> 127.0.0.1:5060 [AP] #1\n" + "".join(f"  {row:75}\n" for row in rows)


def as_ngrep_by_line(data):
    return "#\nT 127.0.0.1:5070 -> 127.0.0.1:5060 [AP] #1\n" + dotted(data, "\n") + "\n"


def as_sngrep(data, width=60):
    rows = [row for line in data.decode().splitlines() for row in re.findall(f".{{1,{width}}}", line) or [""]]
    top = "2027/01/15 08:00:00.000000 127.0.0.1:5070 -> 127.0.0.1:5060"[:width]
    return "".join(f"{row.rstrip()}\n" for row in [top, *rows, ""])


@pytest.mark.parametrize("printed", [as_ngrep, as_ngrep_by_line, as_sngrep])
@pytest.mark.parametrize(
    ("kind", "body"),
    [
        ("application/sdp", b""),
        ("application/sdp", b"v=0\ns=-\nm=audio 4000 RTP/AVP 0\n"),
        ("text/plain", b"Re: lunch.\r\nWell... see you at 5."),
        ("multipart/mixed;boundary=b", b"--b\r\nContent-Type: application/sdp\r\n\r\nv=0\r\n\r\n--b--\r\n"),
    ],
)
def test_other_bodies_and_a_long_first_line(printed, kind, body):
    request = invite("sip:alice@atlanta.test", f"sip:{'b' * 70}@biloxi.test", body=body)
    request.set("Content-Type", kind)
    assert requests_in(printed(request.encode()) * 2) == [request.encode()] * 2


def test_a_screen_of_any_width():
    for width in range(30, 200):
        assert requests_in(as_sngrep(SENT, width)) == [SENT], width


def test_tcp_cut_at_any_place():
    for cut in range(1, len(SENT)):
        assert requests_in(as_ngrep_by_line(SENT[:cut]) + as_ngrep_by_line(SENT[cut:])) == [SENT], cut


def test_two_requests_in_one_segment():
    assert requests_in(as_ngrep(SENT * 2)) == [SENT] * 2


def test_a_name_in_another_script_does_not_end_the_headers():
    data = SENT.replace(b"Content-Length: 233\r\n", b"").replace(b"Max-", b"Content-Length: 233\r\nMax-")
    [found] = requests_in(as_ngrep(data.replace(b"Alice", "Ελένη".encode())))
    assert found.replace(b"." * 10, b"Alice") == SENT


def test_tcpdumps_summary_and_packet_headers_are_no_part_of_the_request():
    summary = "08:00:00.000000 IP 127.0.0.1.5070 > 127.0.0.1.5060: SIP: INVITE sip:bob@biloxi.test SIP/2.0\n"
    assert requests_in(f"{summary}E..KN.@.@.......7.J{SENT.decode()}".replace("\r", "")) == [SENT]


def test_asterisks_log_says_which_way_a_request_went():
    entry = "[Jan 15 08:00:00] VERBOSE[9] <--- {} SIP request (9 bytes) {} UDP:[::1]:5 --->\n"
    ways = [("Transmitting", "to"), ("Received", "from")]
    text = "".join(f"{entry.format(*way)}{SENT.decode()}\n" for way in ways)
    paste = Paste(text.encode())
    assert [paste.was_sent(start) for start in paste.starts] == [True, False]
    assert requests_in(text) == [SENT] * 2


def test_a_signature_over_the_body_verifies(sipua, tmp_path):
    request, signer = invite(), WEB_CA.domain("atlanta.test", rsa_key())
    sign_rfc4474(request, signer, "https://certs.invalid/signer.pem", now=NOW)
    (tmp_path / "paste").write_text(as_ngrep(request.encode()))
    (tmp_path / "signer.pem").write_bytes(signer.pem)
    roots = WEB_CA.write_root(tmp_path / "ca.pem")
    out = sipua("verify", "paste", "--certificate", "signer.pem", "--ca-file", roots).out
    assert "at line 3\nNote: The request was rebuilt from ngrep's output" in out
    assert "Caller ID: [verified]" in out
