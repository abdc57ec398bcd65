import json
import re
import textwrap

import pytest

from harness.programs.lab import ATLANTA, BILOXI
from harness.signed_requests import CALLEE, CALLER, NOW, STI_CA, WEB_CA, invite, rsa_key
from tests.cli.support import direct
from twisted_sipua.cli.pastes.requests import Paste
from twisted_sipua.identity.signatures.signing import sign_rfc4474, sign_shaken
from twisted_sipua.sip.trace import Packet

URL = "https://certs.invalid/signer.pem"


def lf(text):
    return text.replace("\r\n", "\n")


def prefixed(text, prefix):
    return "".join(f"{prefix(n)}{line}".rstrip(" ") + "\n" for n, line in enumerate(lf(text).splitlines()))


def traced(text):
    message = Packet(False, "udp", ("", 0), ("", 0), text.encode()).text
    entry = "2027-01-15T08:00:00+0000 [sipua#info] "
    return f"{entry}Received from udp:127.0.0.1:5060\n{prefixed(message, lambda _: chr(9))}{entry}Ready\n"


def json_traced(text):
    message = Packet(False, "udp", ("", 0), ("", 0), text.encode()).text
    entries = [{"way": 1}, {"way": "Sent to", "text": None}, {"way": "Received from", "text": message}]
    return "".join(f"\x1e{json.dumps(entry)}\n" for entry in entries) + '\x1e{"way": "Sent to", "te'


PASTES = {
    "as sent": str.encode,
    "lf": lambda text: lf(text).encode(),
    "cr": lambda text: text.replace("\r\n", "\r").encode(),
    "crcrlf": lambda text: text.replace("\r\n", "\r\r\n").encode(),
    "bom": lambda text: lf(text).encode("utf-8-sig"),
    "utf-16": lambda text: text.encode("utf-16"),
    "utf-16 with no bom": lambda text: lf(text).encode("utf-16-le"),
    "no last line end": lambda text: lf(text).rstrip().encode(),
    "indented": lambda text: textwrap.indent(lf(text), "    ").encode(),
    "quoted in mail": lambda text: ("Bob wrote:\n" + prefixed(text, lambda _: "> ") + "\nWhy?\n").encode(),
    "fenced": lambda text: f"Look:\n```\n{lf(text).rstrip()}\n```\nThanks\n".encode(),
    "no-break spaces": lambda text: textwrap.indent(lf(text), "\u00a0\u00a0").encode(),
    "trailing spaces": lambda text: text.replace("\r\n", " \r\n").encode(),
    "trimmed": lambda text: re.sub(r" *\r?\n", "\n", text).encode(),
    "coloured": lambda text: f"\x1b[36;1m#\nUDP in\n{text}\x1b[;m\n".encode(),
    "after a stamp": lambda text: f"[08:00:00] DEBUG got: {text}\r\n[08:00:01] next\r\n".encode(),
    "our trace": lambda text: traced(text).encode(),
    "our trace as json": lambda text: json_traced(text).encode(),
    "our trace as json in a journal": lambda text: "".join(
        f"Jan 15 08:00:05 host twist[99]: {line}\n" for line in json_traced(text).split("\n")
    ).encode(),
    "our trace in notepad": lambda text: traced(text).replace("\n", "\r\n").encode("utf-8-sig"),
    "our trace in a journal": lambda text: prefixed(
        traced(text), lambda n: f"Jan 15 08:00:{n + 5:02} host twistd[99]: "
    ).encode(),
}


@pytest.mark.parametrize("paste", PASTES)
@pytest.mark.parametrize(
    ("kind", "body"),
    [
        ("application/sdp", b"v=0\r\ns=Zo\xc3\xab\r\nm=audio 4000 RTP/AVP 0\r\n"),
        ("application/sdp", b"v=0\ns=-\nm=audio 4000 RTP/AVP 0\n"),
        ("application/sdp", b"v=0\r\ns= \r\nt=0 0\r\n"),
        ("text/plain", b"Hello,\r\n\r\nBob"),
        ("text/plain", b""),
    ],
)
def test_a_pasted_request_is_read_as_it_was_sent(paste, kind, body):
    request = invite(body=body)
    request.set("Content-Type", kind)
    pasted = Paste(PASTES[paste](request.encode().decode()))
    (start,) = pasted.starts
    found = pasted.request_at(start)
    assert found.request.body == body
    assert found.request.encode() == request.encode()
    assert not any("cut" in note for note in found.notes)
    assert paste != "as sent" or not found.notes


def test_a_body_that_cannot_be_restored_is_pointed_out():
    for data, hint in [
        (invite().encode()[:-12], "cut or changed"),
        (invite(body=b"v=0\r\na=crypto:1 X inline:********\r\n").encode(), "masked keys"),
        (invite(body=b"v=0\r\na=crypto:1 X inline:" + b"A" * 40 + b"\r\n").encode(), "masked keys"),
    ]:
        assert hint in Paste(data).request_at(1).notes[0]


@pytest.fixture
def signed(tmp_path):
    """The flags that check `invite.txt`, which has LF line ends."""
    request, signer = invite(), WEB_CA.domain("atlanta.test", rsa_key())
    sign_rfc4474(request, signer, URL, now=NOW)
    (tmp_path / "invite.txt").write_text(lf(request.encode().decode()), "utf-16")
    (tmp_path / "signer.pem").write_bytes(signer.pem)
    return "--certificate", "signer.pem", "--ca-file", WEB_CA.write_root(tmp_path / "ca.pem")


def test_the_steps_are_explained(sipua, signed, tmp_path):
    with (tmp_path / "invite.txt").open("rb") as stdin:
        out = sipua("verify", "-", *signed, stdin=stdin).out
    assert "restored to CRLF before checking" in out
    assert " 1. It is judged at 2027-01-15 08:00:00 UTC, the request's own time" in out
    assert re.search(r"\d\. The signature matches From", out)
    assert "received before" not in out
    assert "Caller ID: [verified] sip:alice@atlanta.test 'Alice'" in out


def test_a_chosen_time_and_a_changed_body_fail(sipua, signed, tmp_path):
    late = sipua("verify", "invite.txt", *signed, "--at", "2027-01-15T10:00", "--json", code=1).json
    assert list(late) == "ok exit_code error line at notes steps caller_id forwarded_by skipped_roots".split()
    assert (late["at"], late["caller_id"]["trust"]) == (NOW + 7200, "suspect")
    assert "7200 s ago" in late["steps"][-1]
    (tmp_path / "other.txt").write_text(
        (tmp_path / "invite.txt").read_text("utf-16").replace(" 4000 ", " 4002 ")
    )
    assert "did not verify" in sipua("verify", "other.txt", *signed, code=1).out


def test_shaken_is_judged_at_its_own_iat(sipua, tmp_path):
    request, signer = invite(CALLER, CALLEE), STI_CA.shaken()
    sign_shaken(request, signer, URL, now=NOW)
    request.fields.pop("date", None)
    (tmp_path / "invite.txt").write_bytes(request.encode())
    (tmp_path / "signer.pem").write_bytes(signer.pem)
    roots = ["--shaken-ca-file", STI_CA.write_root(tmp_path / "sti.pem")]
    report = sipua("verify", "invite.txt", "--certificate", "signer.pem", *roots, "--json").json
    assert (report["caller_id"]["number"], report["at"]) == ("+12025550101", NOW)


def test_an_assertion_counts_only_as_the_flags_say(sipua, tmp_path):
    asserted = invite(
        "sip:a@atlanta.test", "sip:b@biloxi.test", ("P-Asserted-Identity", "<sip:c@atlanta.test>")
    )
    (tmp_path / "log").write_bytes(invite().encode() + asserted.encode())
    assert "Other requests start on lines 18." in sipua("verify", "log", code=1).out
    assert "give --trust-pai" in sipua("verify", "log", "--line", 18, code=1).out
    out = sipua("verify", "log", "--line", 18, "--trust-pai", "--expect-trust", "asserted").out
    assert "[asserted] sip:c@atlanta.test" in out


def test_kamailios_signature_in_the_daemons_own_trace(sipua, lab, make_daemon):
    alice, bob = lab.account("traced-caller", ATLANTA), lab.account("traced", BILOXI)
    caller, callee = (make_daemon(lab.config(each), args=["--trace"]) for each in (alice, bob))
    callee.wait_account()
    caller.request("call.dial", to=bob["aor"])
    callee.wait_event("call.incoming")
    callee.stop()
    report = sipua("verify", callee.folder / "twistd.log", "-c", callee.folder / "phone.toml", "--json").json
    assert (report["caller_id"]["uri"], report["caller_id"]["trust"]) == (alice["aor"], "verified")
    assert not any("sent this request" in note for note in report["notes"])
    caller.stop()
    out = sipua("verify", caller.folder / "twistd.log", code=1).out
    assert "Note: The phone that wrote this log sent this request" in out


def test_the_phones_json_log(sipua, make_daemon, tmp_path):
    bob = make_daemon(direct())
    config = sipua.config(direct("alice"))
    alice = sipua.start("--log-format=json", "sipua", "--trace", *config, program="twist").wait_for("Ready")
    sipua("ctl", "call.dial", f"to={bob.uri('bob')}")
    (tmp_path / "log").write_text(alice.wait_for("180 Ringing").out)
    report = sipua("verify", "log", "--json", code=1).json
    assert report["caller_id"]["uri"] == "sip:alice@127.0.0.1"
    assert "sent this request" in report["notes"][0] and not any("cut" in note for note in report["notes"])
    assert '"text": "INVITE ' in alice.out.split("\n")[report["line"] - 1]


@pytest.mark.parametrize("flag", ["--ca-file", "--shaken-ca-file"])
def test_missing_roots_are_named_by_their_flag(sipua, tmp_path, flag):
    (tmp_path / "log").write_bytes(invite().encode())
    assert sipua("verify", "log", flag, "nope.pem", code=6).err.startswith(f"sipua: {flag}: ")


@pytest.mark.parametrize(
    ("content", "hint"),
    [
        (None, "No such file"),
        (b"SIP/2.0 200 OK\r\n\r\n", "no SIP request"),
        (b"\xd4\xc3\xb2\xa1....", "packet capture"),
        (b"\n\nINVITE sip:b@biloxi.test SIP/2.0\nTo: <sip:b@biloxi.test>\n", "line 3 cannot be read"),
    ],
)
def test_an_unusable_file(sipua, tmp_path, content, hint):
    if content is not None:
        (tmp_path / "file").write_bytes(content)
    assert hint in sipua("verify", "file", code=6).err
