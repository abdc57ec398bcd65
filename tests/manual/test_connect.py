"""docs/connect.md, followed on Asterisk."""

import json
import shutil

import pytest

from harness.tones import tone_seconds
from tests.manual.reader import Reader


@pytest.fixture
def reader(pbx, tmp_path):
    with Reader("connect.md", tmp_path, {"pbx.example.com": pbx.address}) as reader:
        yield reader


def test_from_the_details_to_a_voicemail(reader, pbx):
    check, start, calls, watch = reader.blocks("sh")
    reader.run(check)
    reader.save("phone.toml", reader.blocks("toml")[0])
    phone = reader.start_phone(start, " registered")
    assert "#token=" in phone.log_file.read_text()

    reader.run(calls)
    (message,) = phone.wait_until(lambda: pbx.messages("102"), "the message is saved")
    assert tone_seconds(message, 700) > 1

    reader.run(watch)

    def mailboxes():
        watches = json.loads(reader.run(watch.splitlines()[-1]))["watches"]
        return [(each["uri"], each["state"]["status"]) for each in watches]

    phone.wait_until(lambda: mailboxes() == [(pbx.uri(101), "empty")], "the mailbox is watched")


def test_the_encrypted_account(reader, pbx):
    check, start, calls, _ = reader.blocks("sh")
    reader.run(check.splitlines()[0])
    reader.save("phone.toml", reader.blocks("toml")[1])
    shutil.copy(pbx.ca_file, reader.folder / "ca.crt")
    reader.start_phone(start, " registered")

    report = json.loads(reader.run(calls.splitlines()[0] + " --json"))
    assert report["call"]["encrypted"]
    assert "SIP/2.0/TLS" in pbx.log()
