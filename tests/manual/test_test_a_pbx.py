"""docs/test-a-pbx.md, followed on Asterisk."""

import pytest

from harness.tones import read_wav
from tests.manual.reader import Reader


@pytest.fixture
def reader(pbx, tmp_path):
    with Reader("test-a-pbx.md", tmp_path, {"pbx.example.com": pbx.address}) as reader:
        yield reader


def test_from_a_shell(reader):
    output = reader.run(reader.blocks("sh")[0])
    assert "<-- 404 Not Found" in output
    samples, _ = read_wav(reader.folder / "menu.wav")
    assert samples.max() > 1000


def test_with_pytest(reader):
    shell, command = reader.blocks("sh")
    reader.run(shell.splitlines()[0])
    reader.save("test_office.py", *reader.blocks("python"))
    assert " 2 passed" in reader.run(command)
