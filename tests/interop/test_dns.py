"""Server location against dnsmasq, on the real reactor."""

import pytest
from pytest_twisted import ensureDeferred

from harness.programs.dnsmasq import cname, host, naptr, srv
from harness.programs.processes import free_port
from twisted_sipua.sip.location.locator import Locator
from twisted_sipua.sip.transport.hop import Hop, Unreachable
from twisted_sipua.wire.uri import Uri


@pytest.fixture
def locator_for(request):
    from twisted.internet import reactor

    def make(*nameservers):
        locator = Locator(reactor, nameservers)
        request.addfinalizer(locator.close)
        return locator

    return make


@ensureDeferred
async def test_a_domain_with_naptr_and_srv_but_no_address(make_dnsmasq, locator_for):
    server = make_dnsmasq(
        [
            naptr("tel.test", 20, "SIP+D2U", "_sip._udp.carrier.test"),
            naptr("tel.test", 10, "SIPS+D2T", "_sips._tcp.carrier.test"),
            srv("_sips._tcp.carrier.test", "one.carrier.test", 5071),
            srv("_sip._udp.carrier.test", "two.carrier.test", 5072, priority=20),
            srv("_sip._udp.carrier.test", "one.carrier.test", 5070, priority=10),
            host("one.carrier.test", "127.0.0.11"),
            host("two.carrier.test", "::1", "127.0.0.12"),
        ]
    )
    locator = locator_for(server.nameserver)
    for _ in range(2):
        assert await locator.locate(Uri.parse("sip:alice@tel.test")) == [
            Hop("tls", "127.0.0.11", 5071, "tel.test"),
            Hop("udp", "127.0.0.11", 5070),
            Hop("udp", "127.0.0.12", 5072),
            Hop("udp", "::1", 5072),
        ]
    assert server.queries().count(("NAPTR", "tel.test")) == 1


@ensureDeferred
async def test_aliases_and_missing_names(make_dnsmasq, locator_for):
    server = make_dnsmasq([host("c.test", "127.0.0.3"), cname("b.test", "c.test"), cname("a.test", "b.test")])
    locator = locator_for(server.nameserver)
    assert await locator.locate(Uri.parse("sip:a.test")) == [Hop("udp", "127.0.0.3", 5060)]
    with pytest.raises(Unreachable, match="name not found"):
        await locator.locate(Uri.parse("sip:d.test"))


@ensureDeferred
async def test_an_answer_too_large_for_udp_comes_over_tcp(make_dnsmasq, locator_for):
    addresses = {f"127.0.1.{n}" for n in range(1, 51)}  # 16 bytes each, against a limit of 512
    server = make_dnsmasq([host("big.test", *addresses)])
    assert set(await locator_for(server.nameserver).addresses("big.test")) == addresses


@ensureDeferred
async def test_a_dead_server_is_passed_over_or_named(make_dnsmasq, locator_for):
    server, dead = make_dnsmasq([host("a.test", "127.0.0.3")]), f"127.0.0.1:{free_port()}"
    assert await locator_for(dead, server.nameserver).addresses("a.test") == ["127.0.0.3"]
    with pytest.raises(Unreachable, match="no answer from the DNS server"):
        await locator_for(dead).locate(Uri.parse("sip:a.test"))


@ensureDeferred
async def test_a_server_on_ipv6(make_dnsmasq, locator_for):
    try:
        free_port("::1")
    except RuntimeError:
        pytest.skip("this machine has no IPv6 loopback")
    server = make_dnsmasq([host("a.test", "127.0.0.3")], address="::1")
    assert await locator_for(server.nameserver).addresses("a.test") == ["127.0.0.3"]
