"""The command takes addresses, keys and account details as people give them."""

from harness.programs.daemon import Daemon
from tests.cli.support import LOOPBACK
from twisted_sipua.cli.arguments import parse
from twisted_sipua.cli.settings import load_settings


def test_baresip_gets_the_keys_of_the_address_and_then_of_the_flag(sipua, make_baresip):
    bob = make_baresip("bob", auto_answer=True)
    pasted = f"\u202aBob <{bob.uri().removeprefix('sip:')}>\u202c,12"
    sipua("call", pasted, *LOOPBACK, "--dtmf", "\u0663-#")
    assert [bob.wait_event("CALL_DTMF_START")["param"] for _ in range(4)] == ["1", "2", "3", "#"]


def test_a_doubtful_number_is_a_usage_error(sipua):
    assert "more than one number" in sipua("call", "555-0100 / 555-0101", code=2).err


def test_flags_find_the_files_account_under_either_spelling(tmp_path):
    (tmp_path / "phone.toml").write_text('[[account]]\naor = "sip:alice@example.com"\nauth_user = 007')
    flags = ["--proxy", "edge.test:5061", "--transport", "TLS"]
    options = parse(["check", "--account", "alice@example.com", "-c", str(tmp_path / "phone.toml"), *flags])
    (account,) = load_settings(options).accounts
    assert account.auth_user == "007"
    assert account.proxy == "sip:edge.test:5061;transport=tls"


def test_the_control_channel_takes_a_providers_details():
    with Daemon({}) as phone:
        keys = {"password": 1234, "expires": "300", "transport": "TCP", "register": "no"}
        assert phone.request("account.add", aor="alice@127.0.0.1", **keys)["aor"] == "sip:alice@127.0.0.1"
        assert phone.request("account.remove", account="alice@127.0.0.1")["aor"] == "sip:alice@127.0.0.1"
