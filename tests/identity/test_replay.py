import pytest

from harness.signed_requests import ALICE, BOB, CALLEE, CALLER, STI_CA, WEB_CA, assert_fails, invite, rsa_key
from twisted_sipua.identity.signatures.passport import jws
from twisted_sipua.identity.signatures.replay import ReplayGuard
from twisted_sipua.identity.verdict import CheckFailed

P256_ORDER = 0xFFFFFFFF00000000FFFFFFFFFFFFFFFFBCE6FAADA7179E84F3B9CAC2FC632551


@pytest.mark.parametrize("scheme", ["rfc4474", "passport", "shaken"])
def test_a_new_tag_is_a_replay_and_another_account_is_not(world, scheme):
    request = getattr(world, scheme)()
    assert world.verify(request).vouches
    assert world.verify(request, recipient="sip:carol@biloxi.test").vouches
    request.set("From", f"<{request.from_.uri}>;tag=new")
    assert_fails(world.verify(request), 438, "replay")


def test_the_next_cseq_is_no_replay(world):
    first = world.rfc4474()
    second = invite()
    second.set("Call-ID", first.call_id)
    second.set("CSeq", "2 INVITE")
    assert world.verify(first).vouches and world.verify(world.rfc4474(second)).vouches


def test_a_forgery_does_not_shut_out_the_real_request(world):
    real = world.rfc4474()
    forged = real.copy()
    forged.body = b"other"
    assert not world.verify(forged).valid
    assert world.verify(real).vouches


def test_copies_that_wait_for_one_fetch(world):
    request = world.rfc4474()
    waiting = [world.start(request) for _ in range(3)]
    assert [world.finish(each).vouches for each in waiting] == [True, False, False]


def test_a_passport_in_a_new_call_with_its_signature_negated(world):
    request = world.shaken()
    assert world.verify(request).vouches
    text = request.get("identity").partition(";")[0].rpartition(".")[2]
    signature = jws.decode(text)
    negated = signature[:32] + (P256_ORDER - int.from_bytes(signature[32:])).to_bytes(32)
    copy = invite(CALLER, CALLEE, ("Identity", request.get("identity").replace(text, jws.encode(negated))))
    assert_fails(world.verify(copy), 438, "replay")


def test_taking_off_one_of_two_signatures(world):
    request = world.passport(world.rfc4474())
    assert world.verify(request).vouches
    for value in request.lines("identity")[:]:
        request.set("Identity", value)
        assert_fails(world.verify(request), 438, "replay")


def test_a_false_signature_cannot_make_us_forget_a_real_one(world):
    real = world.rfc4474(invite(CALLER, CALLEE))
    assert world.verify(real).vouches
    eraser = invite(CALLER, CALLEE)
    eraser.set("Call-ID", real.call_id)
    world.rfc4474(eraser, WEB_CA.domain("evil.test", rsa_key()), age=3599)
    eraser.add("Identity", world.token(claims={"attest": "C"}, signer=STI_CA.shaken()))
    assert world.verify(eraser).valid
    world.web.advance(100)
    assert world.verify(world.rfc4474(invite(ALICE, BOB))).vouches
    assert_fails(world.verify(real), 438, "replay")


def test_a_copy_is_remembered_while_its_check_may_still_be_running():
    guard = ReplayGuard()
    guard.record([(b"first", 0, 60)], BOB, 0)
    guard.record([(b"second", 62, 60)], BOB, 62)
    with pytest.raises(CheckFailed, match="replay"):
        guard.check(b"first", BOB, 0)
    guard.record([(b"third", 500, 60)], BOB, 500)
    assert len(guard) == 1


def test_a_flood_neither_grows_the_memory_nor_clears_the_way():
    guard = ReplayGuard(capacity=10)
    for second in range(100):
        guard.record([(b"%d" % second, second, 3600)], BOB, second)
    assert len(guard) == 10
    with pytest.raises(CheckFailed, match="too old to rule out a replay"):
        guard.check(b"0", BOB, 0)
    for count in range(100):
        guard.record([(b"future %d" % count, 3000, 3600)], BOB, 100)
    guard.check(b"new", BOB, 101)
