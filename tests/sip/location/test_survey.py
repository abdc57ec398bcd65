"""All of a provider's addresses, from a scripted DNS server."""

from tests.sip.location.test_locator import ONE, TWO, world  # noqa: F401
from twisted_sipua.sip.location.dns_system import ResolvConf
from twisted_sipua.sip.location.survey import Surveys

# ruff: noqa: F811


def survey(world, surveys=None):
    made = (surveys or Surveys(world.reactor)).of("tel.test", world.locator)
    world.reactor.settle()
    return made


def test_every_transport_priority_and_family_counts(world):
    expected = {ONE}
    world.dns.host("tel.test", ONE)
    world.dns.naptr("tel.test", 10, "SIP+D2T", "_sip._tcp.carrier.test")
    world.dns.naptr("tel.test", 10, "E2U+email", "mail.test")
    world.dns.srv("mail.test", "mail.test", 25)
    world.dns.host("mail.test", TWO)
    services = ["_sip._udp.tel.test", "_sip._tcp.tel.test", "_sips._tcp.tel.test", "_sip._tcp.carrier.test"]
    for number in range(40):
        addresses = [f"10.0.{number}.{last}" for last in range(1, 11)] + [f"2001:db8::1:{number}"]
        world.dns.srv(services[number % 4], f"s{number}.test", 5060, priority=number)
        world.dns.host(f"s{number}.test", *addresses)
        expected.update(addresses)
    found = survey(world)
    assert found.is_complete and found.addresses == expected


def test_a_name_that_dns_is_slow_about_hides_no_other(world):
    for name in ("slow.test", "quick.test"):
        world.dns.srv("_sip._udp.tel.test", name, 5060)
    world.dns.host("quick.test", ONE)
    world.dns.fault = lambda query: "drop" if str(query.name) in ("slow.test", "tel.test") else None
    found, answers = Surveys(world.reactor).of("tel.test", world.locator), []
    for address in (TWO, ONE):
        found.includes(address).addCallback(answers.append)
    world.reactor.settle()
    assert answers == [True]
    world.reactor.run_for(6)
    assert answers == [True, False]


def test_it_is_shared_and_follows_dns(world):
    surveys = Surveys(world.reactor)
    world.dns.host("tel.test", ONE)
    assert survey(world, surveys) is survey(world, surveys)
    world.dns.records.clear()
    world.dns.host("tel.test", TWO)
    world.reactor.run_for(61)
    assert survey(world, surveys).addresses == {TWO}


def test_a_search_domain_adds_nobody_to_a_domain_that_has_servers(world):
    world.locator._configuration = lambda: ResolvConf([world.dns.socket.getsockname()], ["office.test"])
    world.dns.host("tel.test.office.test", TWO)
    assert survey(world).addresses == {TWO}
    world.dns.srv("_sip._udp.tel.test", "edge.test", 5060)
    world.dns.host("edge.test", ONE)
    world.reactor.run_for(31)
    assert survey(world).addresses == {ONE}
