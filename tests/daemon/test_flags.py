import pytest

from twisted_sipua.daemon.options import Options

FILE = """
sip.listen = ["udp:127.0.0.1:1"]
sip.max_calls = 3
[[account]]
aor = "sip:alice@example.com"
password = "from the file"
display_name = "Alice"
[[account]]
aor = "sip:bob@example.com"
"""


@pytest.fixture
def parse(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.delenv("SIPUA_PASSWORD", raising=False)
    (tmp_path / "etc").mkdir()
    (tmp_path / "etc/phone.toml").write_text(FILE)

    def parse(line):
        options = Options()
        options.parseOptions(line.split())
        return options.config

    return parse


def test_flags_override_the_file(parse, tmp_path):
    config = parse(
        "-c etc/phone.toml --listen udp:127.0.0.1:2 --listen tcp:127.0.0.1:2 --trace --control unix:a.sock "
        "--source file:a.wav --proxy sip:127.0.0.1 --auto-answer --no-register"
    )
    assert list(config.sip.listen) == ["udp:127.0.0.1:2", "tcp:127.0.0.1:2"]
    assert (config.sip.trace, config.sip.max_calls) == (True, 3)
    assert list(config.control.listen) == [f"unix:{tmp_path}/a.sock"]
    assert config.media.source == f"file:{tmp_path}/a.wav"
    assert [(a.proxy, a.auto_answer, a.register) for a in config.accounts] == [
        ("sip:127.0.0.1", True, False)
    ] * 2


def test_account_picks_one_from_the_file_and_the_variable_is_its_password(parse, monkeypatch):
    line = "--config etc/phone.toml --account sip:alice@example.com"
    (account,) = parse(line).accounts
    assert (account.display_name, account.read_password()) == ("Alice", "from the file")
    monkeypatch.setenv("SIPUA_PASSWORD", "from the variable")
    assert parse(line).accounts[0].read_password() == "from the variable"


def test_a_providers_details_as_flags(parse):
    line = "-c etc/phone.toml --account alice@example.com --transport TCP --auth-user 1001 --accept proxy"
    (account,) = parse(line).accounts
    assert (account.display_name, account.transport) == ("Alice", "tcp")
    assert (account.auth_user, account.accept) == ("1001", "proxy")


@pytest.mark.parametrize(
    ("line", "words"),
    [
        ("--account alice", "--account: "),
        ("--account sip:alice:hunter2@example.com", "--account: it must not hold a password"),
        ("--account sip:a@b --proxy http://c", "--proxy: "),
        ("--listen 5060", "--listen: '5060' is not"),
        ("--source tune:440", "--source: 'tune:440' is not an audio source"),
        ("--control a.sock", "--control: 'a.sock' is not an endpoint"),
        ("--accept proxy", "--accept need an account"),
        ("--account sip:a@b --accept all", "--accept: "),
        ("--sandbox --transport tcp", "drop --transport"),
        ("--auto-answer", "need an account"),
        ("--password=hunter2", "set $SIPUA_PASSWORD"),
        ("--config absent.toml", "cannot read 'absent.toml'"),
        ("phone.toml", "such as --config FILE"),
    ],
)
def test_a_wrong_flag_is_named(parse, line, words):
    with pytest.raises(SystemExit) as caught:
        parse(line)
    assert words in caught.value.code
    assert "hunter2" not in caught.value.code
