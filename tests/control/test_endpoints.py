import socket

import pytest
from pytest_twisted import ensureDeferred
from twisted.internet import reactor
from twisted.internet.protocol import Protocol

from twisted_sipua.control.transports.endpoints import Endpoint, Listener
from twisted_sipua.phone.errors import PhoneError


def test_special_characters_in_a_path_survive():
    endpoint = Endpoint("unix", ["/a:b=c\\d"], {"mode": "660"})
    assert Endpoint.parse(str(endpoint)) == endpoint


@ensureDeferred
async def test_a_stale_socket_is_replaced_and_a_live_one_is_not(tmp_path):
    path = tmp_path / "s"
    with socket.socket(socket.AF_UNIX) as dead:
        dead.bind(str(path))
    listener = Listener(reactor, f"unix:{path}", Protocol)
    assert path.stat().st_mode & 0o777 == 0o600
    with pytest.raises(PhoneError) as caught:
        Listener(reactor, f"unix:{path}", Protocol)
    assert caught.value.reason == "address_in_use"
    await listener.close()
    assert not path.exists()


def test_a_file_that_is_no_socket_is_left_alone(tmp_path):
    (tmp_path / "s").write_text("mine")
    with pytest.raises(PhoneError, match="not a socket"):
        Listener(reactor, f"unix:{tmp_path}/s", Protocol)
    assert (tmp_path / "s").read_text() == "mine"


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("unix:{}/absent/s", "No such file or directory"),
        ("unix:{}/" + "s" * 120, "too long"),
        ("tcp:0:interfase=127.0.0.1", "a wrong option"),
        ("ssl:0:interface=127.0.0.1:privateKey={}/absent.pem", "absent.pem"),
        ("pigeon:1", "Unknown endpoint type"),
    ],
)
def test_failures_are_a_sentence(tmp_path, text, words):
    with pytest.raises(PhoneError, match=f"cannot listen on .*: .*{words}"):
        Listener(reactor, text.format(tmp_path), Protocol)
