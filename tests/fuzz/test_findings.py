"""What fuzzing has found, cut down to the steps that matter."""

import pytest
from twisted.internet.defer import Deferred

from tests.fuzz.checks import check
from tests.fuzz.targets import phone
from tests.fuzz.targets.phone_scripts import CALLING
from twisted_sipua.sip.timers import _resume


@pytest.mark.parametrize("ending", ["#in BYE", "#do hangup"])
def test_a_re_invite_that_is_left_at_100_trying_ends_with_its_call(ending):
    check(phone, f"plain{CALLING}\n#do hold\n#re INVITE 100 Trying\n{ending}".encode())


def test_abandoned_work_can_be_collected_in_either_order():
    async def work():
        await Deferred()

    inner = work()
    outer = _resume(inner, inner.send(None))
    next(outer)
    inner.close()
    outer.close()
    assert outer.gi_frame is None
