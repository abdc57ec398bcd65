"""What the phone sends to baresip while it sends no audio."""

import pytest

from tests.interop.calling import THEIR_TONE, call_baresip, direct_account, shared_phone, wait_until

running, phone = shared_phone()


@pytest.mark.parametrize("srtp", [None, "required"])
def test_keepalives_during_its_hold_do_no_harm(phone, make_baresip, srtp):
    baresip = make_baresip(srtp=srtp)
    leg = call_baresip(phone, direct_account(phone, srtp=srtp or "off"), baresip)
    baresip.hold()
    leg.wait_remote_held(True)
    sent = leg.request("stats")["packets_sent"]
    wait_until(lambda: baresip.packets_received() > sent, "baresip has taken a keep-alive", 30)
    baresip.resume()
    leg.wait_remote_held(False)
    leg.record()
    leg.wait_for_tone(THEIR_TONE)
    wait_until(lambda: baresip.packets_received() > sent + 25, "baresip gets audio again")
    assert leg.request("stats")["packets_lost"] == 0
