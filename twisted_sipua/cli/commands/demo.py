"""`sipua demo`: real phones in two sandbox domains, and one call for each kind of caller ID."""

import shlex
import shutil
import sys
import textwrap
import time
from collections.abc import Mapping
from contextlib import AsyncExitStack
from pathlib import Path
from typing import Any, NamedTuple

import msgspec
import numpy as np
from twisted.internet.defer import CancelledError, Deferred, TimeoutError

from twisted_sipua.identity.caller_id import CallerId
from twisted_sipua.phone.account import Account
from twisted_sipua.phone.call import Call
from twisted_sipua.phone.errors import PhoneError
from twisted_sipua.phone.phone import Phone
from twisted_sipua.sandbox import Sandbox
from twisted_sipua.sip.timers import Reactor, within
from twisted_sipua.sip.trace import Packet
from twisted_sipua.wire.parser import parse_message

CALLER_HZ, CALLEE_HZ = 440, 880
CALL_SECONDS = 15.0
_LISTEN_SECONDS = 5.0
_RATE = 8000
_SAMPLES = 2400  # enough to tell tones 4 Hz apart
_AUDIBLE = 1000
_WIDTH = 100
_COLUMNS = "  {:<11}{:<30}{:<11}{:<10}{:<24}{}"


class Party(NamedTuple):
    phone: Phone
    account: Account


class Case(NamedTuple):
    name: str
    story: str
    caller: Party
    callee: Party
    expected: Mapping[str, object]  # fields of the caller ID
    dialling: Mapping[str, Any] = {}


class Outcome(msgspec.Struct):
    case: str
    story: str
    caller_id: CallerId | None = None
    callee_heard_hz: int | None = None
    caller_heard_hz: int | None = None
    problems: list[str] = []


class Registration(msgspec.Struct):
    aor: str
    id_coexist: bool
    service_route: list[str]
    route_used: list[str] = []  # in its latest INVITE

    def note(self, packet: Packet) -> None:
        if packet.outgoing and packet.data.startswith(b"INVITE "):
            self.route_used = parse_message(packet.data).values("route")

    @property
    def is_right(self) -> bool:
        learned = self.service_route
        return self.id_coexist and bool(learned) and self.route_used[-len(learned) :] == learned


class Report(msgspec.Struct):
    ok: bool
    seconds: float
    registrations: list[Registration]
    calls: list[Outcome]
    error: str | None = None


async def run_demo(reactor: Reactor, *, as_json: bool = False) -> int:
    """Prints the report. The result is the exit status: 1 if anything was not as it should be."""
    started, report = time.monotonic(), Report(False, 0, [], [])
    try:
        async with AsyncExitStack() as running:
            for case in await _set_up(reactor, running, report.registrations):
                report.calls.append(await _try(reactor, case))
    except (PhoneError, OSError) as error:
        report.error = f"The demo could not start: {error}"
    else:
        routes_are_right = all(registration.is_right for registration in report.registrations)
        report.ok = routes_are_right and not any(outcome.problems for outcome in report.calls)
    report.seconds = round(time.monotonic() - started, 1)
    print(msgspec.json.encode(report).decode() if as_json else _as_text(report))
    return 0 if report.ok else 1


async def _set_up(reactor: Reactor, running: AsyncExitStack, registrations: list[Registration]) -> list[Case]:
    sandbox = await running.enter_async_context(Sandbox(reactor))
    atlanta = sandbox.add_domain("atlanta.test", b2bua="after_ingress", require_service_route=True)
    biloxi = sandbox.add_domain("biloxi.test", require_service_route=True)

    async def party(**keys: Any) -> Party:
        # The usual 2 s for a signature check could run out on a busy machine.
        identity = sandbox.identity | {"timeout": CALL_SECONDS / 2}
        phone = Phone(reactor, sip={"listen": ["udp:127.0.0.1:0"]}, identity=identity)
        account = await (await running.enter_async_context(phone)).register(**keys)
        info = account.info()
        if info.state == "registered":
            registrations.append(Registration(info.aor, info.id_coexist, info.service_route))
            phone.trace(registrations[-1].note)
        return Party(phone, account)

    alice, bob = await party(**atlanta.account("alice")), await party(**biloxi.account("bob"))
    forger = await party(aor=alice.account.aor, proxy=biloxi.ingress, register=False)
    return [
        Case(
            "verified",
            "Alice calls Bob. Her domain signs the call, and his phone checks the signature.",
            alice,
            bob,
            {"uri": alice.account.aor, "trust": "verified", "source": "identity"},
        ),
        Case(
            "asserted",
            "Bob calls Alice. Her domain checks the signature, and then its B2BUA breaks it.",
            bob,
            alice,
            {"uri": bob.account.aor, "trust": "asserted", "source": "pai"},
        ),
        Case(
            "forged",
            "A stranger calls Bob, with Alice's address in From and in P-Asserted-Identity.",
            forger,
            bob,
            {"uri": alice.account.aor, "trust": "suspect", "source": "from"},
            {"headers": {"P-Asserted-Identity": f"<{alice.account.aor}>"}},
        ),
        Case(
            "anonymous",
            "Alice calls Bob, and withholds her identity.",
            alice,
            bob,
            {"anonymous": True, "trust": "suspect", "source": "from"},
            {"anonymous": True},
        ),
    ]


async def _try(reactor: Reactor, case: Case) -> Outcome:
    outcome = Outcome(case.name, case.story)
    outgoing = case.caller.account.dial(case.callee.account.aor, **case.dialling)
    try:
        running = Deferred.fromCoroutine(_run_call(reactor, outgoing, case.callee.phone, outcome))
        await running.addTimeout(CALL_SECONDS, reactor)
    except (PhoneError, TimeoutError, CancelledError) as error:
        cause = error if isinstance(error, PhoneError) else f"it took over {CALL_SECONDS:g} s"
        outcome.problems.append(f"The call failed: {cause}.")
        return outcome
    finally:
        await outgoing.hangup()
    for field, expected in case.expected.items():
        if (found := getattr(outcome.caller_id, field)) != expected:
            outcome.problems.append(f"The {field} should be {expected}, not {found}.")
    for sent, heard in ((CALLER_HZ, outcome.callee_heard_hz), (CALLEE_HZ, outcome.caller_heard_hz)):
        if heard is None or abs(heard - sent) > 10:
            outcome.problems.append(f"The {sent} Hz tone did not arrive.")
    return outcome


async def _run_call(reactor: Reactor, outgoing: Call, callee: Phone, outcome: Outcome) -> None:
    await outgoing.play(f"tone:{CALLER_HZ}")
    await outgoing.ringing()
    incoming = await callee.next_call()
    outcome.caller_id = incoming.info().caller_id
    await incoming.play(f"tone:{CALLEE_HZ}")
    incoming.answer()
    await outgoing.answered()
    at_callee, at_caller = _pitch_heard(reactor, incoming), _pitch_heard(reactor, outgoing)
    outcome.callee_heard_hz, outcome.caller_heard_hz = await at_callee, await at_caller
    await outgoing.hangup()
    await incoming.ended()


def _pitch_heard(reactor: Reactor, call: Call) -> Deferred[int | None]:
    """The strongest frequency in what the far end sends, or None for silence."""
    frames: list[Any] = []
    pitch: Deferred[int | None] = Deferred()

    def hear(pcm: bytes) -> None:
        frame = np.frombuffer(pcm, "<i2")
        if not pitch.called and frame.max(initial=0) > _AUDIBLE:
            frames.append(frame)
            if len(samples := np.concatenate(frames)) >= _SAMPLES:
                pitch.callback(round(int(np.abs(np.fft.rfft(samples)).argmax()) * _RATE / len(samples)))

    call.stream(_RATE, hear)
    return within(reactor, _LISTEN_SECONDS, pitch, None)


def _as_text(report: Report) -> str:
    if report.error is not None:
        return report.error
    lines = ["Two SIP domains and three phones, on this machine's loopback.", ""]
    for each in report.registrations:
        lines += [
            f"{each.aor} registered {'with' if each.id_coexist else 'WITHOUT'} id-coexist",
            f"  Service-Route learned  {', '.join(each.service_route)}",
            f"  Route of its INVITEs   {', '.join(each.route_used)}{'' if each.is_right else '  WRONG'}",
        ]
    lines += ["", _COLUMNS.format("CALL", "CALLER ID", "TRUST", "SOURCE", "HEARD (CALLEE, CALLER)", "")]
    for outcome in report.calls:
        lines += _rows(outcome)
    verdict = "Every call was as it should be" if report.ok else "SOMETHING WAS WRONG"
    lines += [f"{verdict} ({report.seconds} s).", f"Try next: {_twistd()} -n sipua --sandbox"]
    return "\n".join(line.rstrip() for line in lines)


def _twistd() -> str:
    """scripts/demo runs us from an environment that is not on the user's PATH."""
    ours = Path(sys.executable).with_name("twistd")
    return shlex.quote(str(ours)) if ours.exists() and shutil.which("twistd") != str(ours) else "twistd"


def _rows(outcome: Outcome) -> list[str]:
    who, sentences = outcome.caller_id, [outcome.story]
    cells = ["-", "-", "-"]
    if who is not None:
        cells = ["(withheld)" if who.anonymous else who.uri, who.trust, who.source]
        sentences.append(f'The phone says: "{who.explanation}"')
    heard = ", ".join(
        f"{hz} Hz" if hz else "nothing" for hz in (outcome.callee_heard_hz, outcome.caller_heard_hz)
    )
    rows = [_COLUMNS.format(outcome.case, *cells, heard, "WRONG" if outcome.problems else "ok")]
    for sentence in sentences + outcome.problems:
        rows += textwrap.wrap(sentence, _WIDTH, initial_indent=" " * 6, subsequent_indent=" " * 6)
    return [*rows, ""]
