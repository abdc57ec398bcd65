from types import SimpleNamespace

from hypothesis import given, settings
from hypothesis import strategies as st
from twisted.internet.defer import Deferred

from tests.control.bench import Bench
from tests.control.support import TOKEN, request_line
from twisted_sipua.control import limits


def reasons(messages):
    return [message["error"]["data"]["reason"] for message in messages]


def seqs(messages):
    return [message["params"]["seq"] for message in messages]


def test_a_stranger_has_a_short_stay(bench):
    silent, known = bench.connect(local=False), bench.connect(local=False)
    known.send("auth", token=TOKEN)
    bench.clock.advance(limits.STRANGER_SECONDS)
    assert reasons(silent.read()) == ["unauthorized"]
    assert (silent.disconnecting, known.disconnecting) == (True, False)


def test_a_stranger_cannot_send_much(bench):
    wire = bench.connect(local=False)
    assert reasons(wire.send("auth", token="x" * limits.STRANGER_MESSAGE_BYTES)) == ["too_large"]
    assert wire.disconnecting


def test_a_crowd_of_strangers_does_not_lock_out_a_client(bench):
    crowd = [bench.connect(local=False) for _ in range(3 * limits.MAX_STRANGERS)]
    assert sum(not wire.disconnecting for wire in crowd) == limits.MAX_STRANGERS
    assert bench.connect(local=False).send("auth", token=TOKEN)[0]["result"] == {}


def test_clients_are_counted(bench):
    clients = [bench.connect() for _ in range(limits.MAX_CLIENTS)]
    assert reasons(bench.connect().read()) == ["too_many_clients"]
    clients[0].connection.connectionLost()
    assert "result" in bench.connect().send("status")[0]


def test_waiting_requests_are_counted(bench):
    answers = []
    bench.phone.account = lambda _: SimpleNamespace(
        send_message=lambda *_: answers.append(Deferred()) or answers[-1]
    )
    wire = bench.connect()
    for _ in range(limits.MAX_PENDING_REQUESTS):
        assert wire.send("message.send", to="bob", text="") == []
    assert reasons(wire.send("message.send", to="bob", text="")) == ["too_many_requests"]
    assert len(answers) == limits.MAX_PENDING_REQUESTS
    answers[0].callback(200)
    assert wire.read()[0]["result"] == {"status": 200}
    assert wire.send("message.send", to="bob", text="") == []


def test_a_slow_client_is_dropped_at_the_backlog_and_holds_up_nobody(bench):
    slow, recovering, quick = wires = [bench.connect() for _ in range(3)]
    for wire in wires:
        wire.send("subscribe")
    slow.producer.pauseProducing()
    recovering.producer.pauseProducing()
    for _ in range(8):
        bench.phone.announce(limits.MAX_BACKLOG_BYTES // 8)
    assert not slow.disconnecting
    recovering.producer.resumeProducing()
    bench.phone.announce()
    assert [wire.disconnecting for wire in wires] == [True, False, False]
    assert seqs(quick.read()) == seqs(recovering.read()) == list(range(1, 10))


def test_requests_wait_for_a_client_that_is_behind_with_its_answers(bench):
    wire = bench.connect()
    wire.producer.pauseProducing()
    count = 2 * limits.MAX_BACKLOG_BYTES // 2**16
    wire.connection.dataReceived((request_line("status", id="x" * 2**16) + b"\n") * count)
    assert (wire.producerState, wire.disconnecting) == ("paused", False)
    wire.producer.resumeProducing()
    bench.clock.advance(0)
    assert (wire.producerState, len(wire.read())) == ("producing", count)


def test_a_slow_client_loses_audio_but_no_event_and_is_told(bench):
    sinks = []
    call = SimpleNamespace(id="1", stream=lambda rate, sink: sinks.append(sink) or sinks.clear)
    bench.phone.call = lambda _: call
    wire = bench.connect()
    wire.send("subscribe")
    wire.send("call.stream", call="1", rate=8000)
    wire.producer.pauseProducing()
    for _ in range(1000):
        sinks[0](bytes(320))
    bench.phone.announce()
    wire.producer.resumeProducing()
    sinks[0](bytes(320))
    *kept, event, after = wire.read()
    assert event["method"] == "call.error"
    assert {frame["params"]["lost_ms"] for frame in kept} == {0}
    assert after["params"]["lost_ms"] == 20 * (1000 - len(kept)) > 0
    wire.connection.connectionLost()
    assert not sinks


def test_since_replays_what_is_kept_and_says_if_that_is_not_all(bench):
    last = limits.KEPT_EVENTS + 10
    for _ in range(last):
        bench.phone.announce()
    for since, first, missed in [(last, last + 1, False), (10, 11, False), (9, 11, True), (9999, 9999, True)]:
        answer, *replay = bench.connect().send("subscribe", since=since)
        assert (answer["result"]["seq"], answer["result"]["missed"]) == (last, missed)
        assert seqs(replay) == list(range(first, last + 1))


def test_a_replay_cannot_overrun_the_backlog(bench):
    for _ in range(10):
        bench.phone.announce(limits.MAX_REPLAY_BYTES // 4)
    answer, *replay = bench.connect().send("subscribe", since=0)
    assert (answer["result"]["missed"], seqs(replay)) == (True, [8, 9, 10])


PIECES = [b"{", b"}", b"[", b"]", b",", b":", b"\n", b'"', b"\xff", b"null", b"1e400", b'"id"', b'"params"']
PIECES += [b'{"jsonrpc":"2.0","method":"subscribe"', b',"params":{"since":', b',"id":', b"9" * 30]


@settings(derandomize=True, max_examples=200, deadline=None, database=None)
@given(st.lists(st.sampled_from(PIECES)))
def test_any_input_leaves_the_connection_usable(pieces):
    wire = Bench().connect()
    for piece in [*pieces, b"\n"]:
        wire.connection.dataReceived(piece)
    assert "internal_error" not in str(wire.read())
    assert wire.send("status")[0]["result"]["seq"] == 0
