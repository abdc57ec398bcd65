"""The guard, the limits and the cache. Nothing here has a socket."""

import pytest
from twisted.internet.defer import Deferred

from harness.signed_requests import SERVER, WEB_CA, assert_fails, ok, redirect
from twisted_sipua.identity.fetching import credential_cache
from twisted_sipua.identity.fetching.address_guard import AddressGuard

SIGNER = WEB_CA.domain("atlanta.test", "ec")
OTHER = "127.0.0.2"


def signed(world, url):
    return world.passport(signer=SIGNER, url=url)


def fetch(world, url):
    return world.verify(signed(world, url))


@pytest.mark.parametrize(
    "address",
    """127.0.0.1 0.0.0.0 10.1.2.3 172.16.0.1 192.168.1.1 169.254.7.7 100.64.0.1 192.0.0.9 192.0.2.1 198.18.0.1
    224.0.1.1 240.0.0.1 255.255.255.255 :: ::1 fe80::1 fe80::1%1 fec0::1 fc00::1 ff0e::1 2001:db8::1 2001::1
    ::ffff:127.0.0.1 ::127.0.0.1 64:ff9b::10.0.0.1 64:ff9b:1::1 2002:7f00:1:: 127.1 name""".split(),
)
def test_addresses_that_are_not_public(address):
    assert not AddressGuard([]).permits(address)


@pytest.mark.parametrize("address", ["172.32.0.1", "::ffff:172.32.0.1", "64:ff9b::172.32.0.1", "2c0f::1"])
def test_public_addresses(address):
    assert AddressGuard([]).permits(address)


def test_fetch_allow():
    guard = AddressGuard([" 10.1.0.0/16", "::1"])
    assert all(map(guard.permits, ["10.1.9.9", "::ffff:10.1.9.9", "::1"]))
    assert not any(map(guard.permits, ["10.2.0.1", "127.0.0.1"]))
    with pytest.raises(ValueError, match="'lan' in fetch_allow"):
        AddressGuard(["lan"])


@pytest.mark.parametrize("host", ["certs.test", "127.0.0.1", "[::1]", "[::ffff:127.0.0.1]", "2130706433"])
def test_loopback_is_closed_by_default(make_world, host):
    world = make_world(fetch_allow=[])
    world.names["2130706433"] = [SERVER]
    assert_fails(fetch(world, f"http://{host}/"), 436, "not in fetch_allow")
    assert not world.web.addresses


@pytest.mark.parametrize(
    "url",
    [
        "file:///cert.pem",
        "ftp://certs.test/",
        "cid:cert@certs.test",
        "//certs.test/",
        "http:///0",
        "http://user@certs.test/",
        "http://certs.test:0/",
        "http://certs.test:99999/",
        "http://certs.test/a b",
        "http://[::1%25lo]/",
        "http://certs.test/" + "a" * 2048,
    ],
    ids=lambda url: url[:30],
)
def test_unusable_urls(world, url):
    assert_fails(fetch(world, url), 436, "not a usable http or https URL")
    assert not world.web.addresses


def test_only_permitted_addresses_are_tried_in_turn(make_world):
    world = make_world(fetch_allow=[SERVER, "127.0.0.3"])
    world.names["certs.test"] = [OTHER, "127.0.0.3", SERVER]
    world.web.refusing.add("127.0.0.3")
    assert fetch(world, world.publish(SIGNER)).vouches
    assert world.web.addresses == ["127.0.0.3", SERVER]
    assert b"Host: certs.test\r\n" in world.web.connections[-1].value()


def test_redirects_are_guarded_and_counted(world):
    url = world.publish(SIGNER)
    for _ in range(3):
        url = world.page(redirect(url.removeprefix("http://certs.test")))
    assert fetch(world, url).vouches
    assert_fails(fetch(world, world.page(redirect(url))), 436, "more than 3 redirects")
    assert_fails(fetch(world, world.page(redirect(f"http://{OTHER}/0"))), 436, "not in fetch_allow")
    assert_fails(fetch(world, world.page(redirect("file:///cert.pem"))), 436, "not a usable")
    assert set(world.web.addresses) == {SERVER}


def test_a_name_that_changes_its_address_is_judged_again(make_world):
    answers = [[SERVER], [OTHER]]

    async def resolve(host):
        return answers.pop(0)

    world = make_world(resolve=resolve)
    assert_fails(fetch(world, world.page(redirect(world.publish(SIGNER)))), 436, "not in fetch_allow")
    assert world.web.addresses == [SERVER]


@pytest.mark.parametrize(
    ("answer", "reason"),
    [
        (b"HTTP/1.1 404 Not Found\r\n\r\n", "answered 404"),
        (b"HTTP/1.1 302 Found\r\n\r\n", "answered 302"),
        (b"SSH-2.0-OpenSSH\r\n\r\n", "not HTTP"),
        (b"", "hung up"),
        (ok(SIGNER.pem)[:-1], "cut short"),
        (ok(SIGNER.pem.ljust(32 * 1024 + 1)), "larger than 32 KiB"),
        (b"HTTP/1.1 100 Continue\r\n\r\n" * 3000, "larger than 32 KiB"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_bad_answers(world, answer, reason):
    assert_fails(fetch(world, world.page(answer)), 436, reason)
    assert world.web.connections[0].disconnecting


def test_good_answers(world):
    chunked = b"Transfer-Encoding: chunked\r\n\r\n%x\r\n%s\r\n0\r\n\r\n" % (len(SIGNER.der), SIGNER.der)
    for answer in (
        b"HTTP/1.1 200 OK\r\n" + chunked,
        b"HTTP/1.0 200 OK\r\n\r\n" + SIGNER.der,
        ok(SIGNER.pem.ljust(32 * 1024)),
    ):
        assert fetch(world, world.page(answer)).vouches


def test_a_server_or_a_name_server_that_hangs(make_world):
    for world in (make_world(timeout=1.5), make_world(timeout=1.5, resolve=lambda host: Deferred())):
        assert_fails(fetch(world, "http://certs.test/hangs"), 436, "did not arrive within 1.5 s")
        assert world.web.seconds() == 1.5
        assert all(connection.disconnecting for connection in world.web.connections)
        assert not world.web.getDelayedCalls()


def test_an_unknown_name(world):
    assert_fails(fetch(world, "http://nowhere.test/"), 436, "nowhere.test was not found")


def test_one_fetch_serves_everybody_for_an_hour(world):
    url = world.publish(SIGNER)
    waiting = [world.start(signed(world, url)) for _ in range(20)]
    assert all(world.finish(each).vouches for each in waiting)
    world.web.advance(3599)
    assert world.start(signed(world, url))[0].vouches
    assert len(world.web.addresses) == 1
    world.web.advance(1)
    assert fetch(world, url).vouches
    assert len(world.web.addresses) == 2


def test_a_failure_is_remembered_briefly(world):
    url = world.page(b"HTTP/1.1 503 Busy\r\n\r\n")
    assert not fetch(world, url).valid
    world.web.pages["/0"] = ok(SIGNER.pem)
    world.web.advance(29)
    assert_fails(fetch(world, url), 436, "answered 503")
    world.web.advance(1)
    assert fetch(world, url).vouches


def test_a_new_certificate_at_the_old_url_is_noticed(world):
    url = world.publish(WEB_CA.domain("atlanta.test", "ec"))
    assert not any(fetch(world, url).valid for _ in range(5))
    assert len(world.web.addresses) == 1
    world.web.pages["/0"] = ok(SIGNER.pem)
    world.web.advance(30)
    assert [fetch(world, url).valid for _ in range(2)] == [False, True]


def test_fetches_past_the_limits_fail_at_once_and_cached_callers_go_on(world):
    cached, later = world.publish(SIGNER), world.publish(SIGNER)
    assert fetch(world, cached).vouches
    for port in range(1, 5):
        assert not any(world.start(signed(world, f"http://certs.test:{port}/x{n}")) for n in range(8))
        refusal = "8 other certificates" if port < 4 else "32 other certificates"
        assert_fails(world.start(signed(world, f"http://certs.test:{port}/more"))[0], 436, refusal)
    assert_fails(world.start(signed(world, later))[0], 436, "32 other certificates")
    assert world.start(signed(world, cached))[0].vouches
    world.web.advance(2)
    assert fetch(world, later).vouches


def test_the_cache_is_bounded_and_dead_urls_push_out_no_certificate(world, monkeypatch):
    monkeypatch.setattr(credential_cache, "MAX_ENTRIES", 2)
    urls = [world.publish(SIGNER) for _ in range(3)]
    for url in urls + [world.page(b"") for _ in range(3)]:
        fetch(world, url)
    assert [bool(world.start(signed(world, url))) for url in urls] == [False, True, True]


def test_closing_answers_whoever_waits(world):
    waiting = world.start(signed(world, "http://certs.test/hangs"))
    world.web.advance(0)
    world.verifier.close()
    assert_fails(waiting[0], 436, "the phone is stopping")
    assert world.web.connections[0].disconnecting
    assert_fails(fetch(world, world.publish(SIGNER)), 436, "the phone is stopping")
