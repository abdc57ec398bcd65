import re
import sys

from pytest_twisted import ensureDeferred

from harness.programs.processes import free_port
from harness.tones import tone, tone_seconds
from tests.cli.support import LOOPBACK
from tests.support.docs import ROOT


def test_the_monitoring_check(sipua, make_sipp):
    def check(uri, *flags, code):
        script = ROOT / "examples/check_sip_call.py"
        return sipua(script, uri, *LOOPBACK, "--duration", 1, *flags, program=sys.executable, code=code).out

    echo = make_sipp("uas", calls=2, args=["-rtp_echo"])
    assert re.fullmatch(
        r"SIP OK: the tone came back \| setup=[\d.]+s mos=[\d.]+ jitter=[\d.]+ms\n",
        check(echo.uri(), "--min-mos", 1.5, code=0),
    )
    assert check(echo.uri(), "--min-mos", 5, code=1).startswith("SIP WARNING: expected a MOS of 5")
    assert check(make_sipp("uas").uri(), code=2).startswith("SIP CRITICAL: expected 440 Hz, found no sound")
    assert check(echo.uri(), "--config", "missing.toml", code=3).startswith("SIP UNKNOWN: cannot read")


def test_the_monitoring_check_explains_itself(sipua):
    script = ROOT / "examples/check_sip_call.py"
    for flag in ("--help", "-h"):
        assert sipua(script, flag, program=sys.executable, code=3).out.startswith("A Nagios or Icinga check")
    assert re.fullmatch(r"SIP UNKNOWN: .*ADDRESS\n", sipua(script, program=sys.executable, code=3).out)


@ensureDeferred
async def test_the_voice_bot_repeats_and_can_be_interrupted(sipua, sip_phone):
    address = f"127.0.0.1:{free_port()}"
    bot = sipua.start(ROOT / "examples/voice_bot.py", f"udp:{address}", program=sys.executable)
    bot.wait_for("Listening")
    call = (await sip_phone()).dial(f"sip:bot@{address}")
    await call.expect_answer()
    heard = []
    call.call.stream(8000, heard.append)
    call.call.send_audio(tone(500, 3).tobytes(), rate=8000)
    await call.expect_tone(500, timeout=30)

    call.call.send_audio(tone(900, 1).tobytes(), rate=8000)
    await call.expect_tone(900, timeout=30)
    assert 0.2 <= tone_seconds(b"".join(heard), 500) < 1.2

    bot.popen.terminate()
    await call.expect_hangup()
    bot.ends()
