"""baresip and linphone at the next desk, with everyone's default codecs.

Asterisk numbers Opus on the call that it places without regard to the caller's number, and with
`direct_media` it still lets the two phones send to each other.
"""

import pytest

from harness.programs.asterisk import PASSWORD
from tests.interop.asterisk.office import wait_for_audio_path
from tests.interop.calling import OUR_TONE, THEIR_TONE, wait_until

pytestmark = [
    pytest.mark.parametrize("we_call", [True, False], ids=["we call", "it calls"]),
    pytest.mark.parametrize("users", [("101", "102"), ("301", "302")], ids=["carried", "direct"]),
]


def connect(office, users, other, we_call, accept):
    desk = office.desk(users[0])
    if we_call:
        call = desk.dial(users[1])
        accept()
        call.wait("active")
    else:
        other.dial(desk.aor)
        call = desk.incoming().answer()
    wait_for_audio_path(desk)
    call.say(OUR_TONE)
    other.wait_for_tone(OUR_TONE)
    call.hears(THEIR_TONE)
    call.request("dtmf", digits="11#")
    return call


def test_baresip(office, make_baresip, users, we_call):
    # Asterisk may restamp a call's first packet and pass the rest on as they are. If the sequence number
    # falls there, baresip's jitter buffer drops all that follows as late.
    baresip = make_baresip(
        users[1],
        office.pbx.address,
        password=PASSWORD,
        codecs=("opus", "g722", "pcmu"),
        auto_answer=True,
        config="jitter_buffer_delay 0-0",
    )
    call = connect(office, users, baresip, we_call, lambda: baresip.wait_event("CALL_ESTABLISHED"))
    assert [baresip.wait_event("CALL_DTMF_START")["param"] for _ in range(3)] == list("11#")
    baresip.sndcode("*0")
    call.wait_digits("*0")


def test_linphone(office, make_linphone, users, we_call):
    linphone = make_linphone(users[1], office.pbx.address, password=PASSWORD)
    call = connect(office, users, linphone, we_call, linphone.accept)
    linphone.press("*0")
    call.wait_digits("*0")
    wait_until(lambda: len(linphone.digits()) >= 3, "linphone has the keys")
    assert linphone.digits() == "11#"
