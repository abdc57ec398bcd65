"""Codecs, SRTP, keys and reports with baresip, judged by what arrives at each end."""

import re
from concurrent.futures import ThreadPoolExecutor

import pytest

from tests.interop.calling import (
    Leg,
    answer_baresip,
    assert_tones_cross,
    call_baresip,
    direct_account,
    shared_phone,
    wait_until,
)

CODECS = ("opus", "g722", "pcmu", "pcma")

running, phone = shared_phone()


@pytest.fixture
def both_ways(phone, make_baresip):
    """A call to one baresip and a call from another, each as a Leg and its peer."""

    def both_ways(settings=None, **options):
        account = direct_account(phone, **settings or {})
        callee, caller = make_baresip(**options), make_baresip(**options)
        return [
            (call_baresip(phone, account, callee), callee),
            (answer_baresip(phone, account, caller), caller),
        ]

    return both_ways


@pytest.mark.parametrize("srtp", [None, "required"])
def test_tones_and_keys_cross_in_every_codec(both_ways, srtp):
    calls = [call for codec in CODECS for call in both_ways({"srtp": srtp or "off"}, codecs=codec, srtp=srtp)]
    assert [leg.info["codec"] for leg, _ in calls] == [codec for codec in CODECS for _ in range(2)]
    for leg, _ in calls:
        assert leg.info["encrypted"] == bool(srtp)
        leg.request("dtmf", digits="11#")
    with ThreadPoolExecutor(len(calls)) as pool:
        list(pool.map(lambda call: call[1].sndcode("**0"), calls))

    assert_tones_cross(*calls)

    for leg, baresip in calls:
        assert [baresip.wait_event("CALL_DTMF_START")["param"] for _ in range(3)] == list("11#")
        assert leg.digits() == "**0"
        assert "INFO sip:" not in baresip.log()


def test_keys_go_as_info(both_ways):
    calls = both_ways({"dtmf": "info"})
    for leg, _ in calls:
        leg.request("dtmf", digits="77*#")
    for _, baresip in calls:
        assert [baresip.wait_event("CALL_DTMF_START")["param"] for _ in range(4)] == list("77*#")
        assert re.findall(r"Signal=(.)", baresip.log()) == list("77*#")


def test_other_packet_sizes(both_ways):
    assert_tones_cross(*both_ways(codecs="g722", ptime=10), *both_ways(codecs="opus", ptime=60))


def test_optional_srtp_encrypts_where_both_sides_can(both_ways):
    calls = [
        *both_ways({"srtp": "optional"}, srtp="optional"),
        *both_ways({"srtp": "optional"}, srtp=None),
        *both_ways({"srtp": "off"}, srtp="optional"),
    ]
    assert [leg.info["encrypted"] for leg, _ in calls] == [True] * 2 + [False] * 4
    assert_tones_cross(*calls)


def test_optional_and_required_srtp_meet(phone, make_baresip):
    strict, lenient = make_baresip(srtp="required"), make_baresip(srtp="optional")
    calls = [
        (answer_baresip(phone, direct_account(phone, srtp="optional"), strict), strict),
        (answer_baresip(phone, direct_account(phone, srtp="required"), lenient), lenient),
    ]
    assert all(leg.info["encrypted"] for leg, _ in calls)
    assert_tones_cross(*calls)


def test_required_srtp_never_falls_back(phone, make_baresip):
    account, plain = direct_account(phone, srtp="required", auto_answer=True), make_baresip(auto_answer=True)

    plain.dial(account)
    assert plain.wait_event("CALL_CLOSED")["param"].startswith("488")

    ended = Leg.dial(phone, account, plain.uri()).wait_event("call.ended")
    assert (ended["call"]["end"]["status"], ended["stats"]["packets_sent"]) == (488, 0)


def test_no_common_codec_is_refused(make_daemon, make_baresip):
    phone, baresip = make_daemon({"media": {"codecs": ["opus"]}}), make_baresip(auto_answer=True)
    account = direct_account(phone, auto_answer=True)
    baresip.dial(account)
    assert baresip.wait_event("CALL_CLOSED")["param"].startswith("488")
    assert Leg.dial(phone, account, baresip.uri()).ending()[1] == 488


def test_reports_give_the_round_trip_time(both_ways):
    calls = [*both_ways(), *both_ways({"srtp": "required"}, srtp="required", config="rtcp_mux yes")]
    for leg, _ in calls:
        wait_until(lambda leg=leg: leg.request("stats")["rtt_ms"] is not None, "baresip has reported", 30)
        stats = leg.request("stats")
        assert 0 <= stats["rtt_ms"] < 500 and stats["mos"] > 3 and stats["packets_lost"] == 0
        assert stats["packets_received"] > 50 < stats["packets_sent"]
