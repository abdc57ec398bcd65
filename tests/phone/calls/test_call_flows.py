"""Three phones do random things to one another on a bad network."""

from contextlib import suppress

import pytest
from hypothesis import HealthCheck, settings
from hypothesis import strategies as st
from hypothesis.stateful import RuleBasedStateMachine, invariant, rule
from twisted.logger import globalLogPublisher

from tests.phone.rig import Rig
from twisted_sipua import PhoneError

ADDRESSES = ["192.0.2.21", "192.0.2.22", "192.0.2.23"]
ORDER = ["calling", "ringing", "active", "ended"]
some = st.integers(0, 11)


def attempt(action, *arguments):
    with suppress(PhoneError):
        result = action(*arguments)
        if hasattr(result, "addErrback"):
            result.addErrback(lambda failure: failure.trap(PhoneError))


class CallFlows(RuleBasedStateMachine):
    def __init__(self):
        super().__init__()
        self.rig = Rig()
        self.rig.network.delay = 0.05
        self.phones = [
            self.rig.direct(
                "user", ip, ring_timeout=20, auto_answer=ip.endswith("3"), media={"rtp_timeout": 5}
            )
            for ip in ADDRESSES
        ]
        self.logged = []
        globalLogPublisher.addObserver(self.logged.append)

    def pick(self, number):
        calls = [call for handset in self.phones for call in handset.phone.calls.values()]
        return calls[number % len(calls)] if calls else None

    @rule(caller=some, callee=some, transport=st.sampled_from(["udp", "tcp"]), answer=st.booleans())
    def dial(self, caller, callee, transport, answer):
        self.phones[caller % 3].account.dial(f"sip:user@{ADDRESSES[callee % 3]};transport={transport}")
        if answer:
            self.rig.advance(0.3)
            for call in list(self.phones[callee % 3].phone.calls.values()):
                attempt(call.answer)

    @rule(which=some, action=st.sampled_from(["answer", "hangup", "hold", "hold", "resume", "mute"]))
    def act(self, which, action):
        if call := self.pick(which):
            attempt(getattr(call, action))

    @rule(which=some, other=some, attended=st.booleans())
    def transfer(self, which, other, attended):
        if call := self.pick(which):
            attempt(call.transfer, self.pick(other) if attended else f"sip:user@{ADDRESSES[other % 3]}")

    @rule(seconds=st.sampled_from([0.03, 0.06, 0.2, 1, 5]))
    def wait(self, seconds):
        self.rig.advance(seconds)

    @rule(loss=st.sampled_from([0, 0.2, 0.6]), jumble=st.booleans(), reset=st.booleans())
    def disturb(self, loss, jumble, reset):
        network = self.rig.network
        network.loss = loss
        network.filter = (lambda *_: [network.random.random() for _ in range(2)]) if jumble else None
        if reset:
            network.reset_connections()

    @invariant()
    def nothing_has_failed(self):
        assert not [entry["log_failure"].getTraceback() for entry in self.logged if entry.get("log_failure")]

    def teardown(self):
        try:
            self.rig.network.loss, self.rig.network.filter = 0, None
            for _ in range(2):
                while call := self.pick(0):
                    call.hangup()
                self.rig.advance(110)
            for handset in self.phones:
                stack = handset.core.stack
                assert not (
                    handset.core.calls.dialogs or stack.client_transactions or stack.server_transactions
                )
                states = {}
                for event in handset.log[1:]:
                    states.setdefault(event.call.id, []).append(ORDER.index(event.call.state))
                assert all(seen == sorted(seen) and seen.count(3) == 1 for seen in states.values())
            self.rig.close()
            self.nothing_has_failed()
        finally:
            globalLogPublisher.removeObserver(self.logged.append)


TestCallFlows = CallFlows.TestCase
TestCallFlows.settings = settings(
    max_examples=60,
    stateful_step_count=30,
    derandomize=True,
    database=None,
    deadline=None,
    suppress_health_check=list(HealthCheck),
)


@pytest.mark.parametrize("seed", range(3))
def test_calls_get_through_a_fifth_of_the_signalling_being_lost(rig, seed):
    ann, bob = rig.direct("ann", ADDRESSES[0]), rig.direct("bob", ADDRESSES[1], auto_answer=True)
    rig.network.random.seed(seed)
    rig.network.loss = 0.2
    for _ in range(20):
        call = ann.account.dial(f"sip:bob@{ADDRESSES[1]}")
        rig.run(call.answered())
        rig.run(call.hold())
        call.hangup()
        assert rig.network.until(lambda: not bob.phone.calls, 32)
    assert (ann.ends(), bob.ends()) == ([("local", 200)] * 20, [("remote", 200)] * 20)
