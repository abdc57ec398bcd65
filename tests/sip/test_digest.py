"""RFC 3261 section 22 and RFC 8760."""

import subprocess

import pytest

from harness.programs.installed import need
from tests.sip.rig import FIRST, SECOND, request
from twisted_sipua.sip.delivery import Path
from twisted_sipua.sip.digest import Authorizer, Credentials, digest_response, parse_digests
from twisted_sipua.sip.exchange import Exchange
from twisted_sipua.wire.message import Response

ALICE = Credentials("alice", "pä:ss")
PLAIN = 'Digest realm="r", nonce="n"'


def challenge(*lines):
    return Response(401, headers=[("WWW-Authenticate", line) for line in lines])


def answers(*lines):
    authorizer, message = Authorizer(ALICE), request("MESSAGE", "sip:b.test")
    message.body = b"hello"
    authorizer.accept(challenge(*lines))
    authorizer.authorize(message)
    return message.lines("authorization")


def test_the_example_in_rfc_3261_section_22_2():
    """Its response was carried over from RFC 2617 section 3.5, and is right for that one's inputs."""
    params = {"username": "Mufasa", "realm": "testrealm@host.com", "uri": "/dir/index.html", "qop": "auth"}
    params |= {"nonce": "dcd98b7102dd2f0e8b11d0f600bfb0c093", "nc": "00000001", "cnonce": "0a4f113b"}
    assert digest_response(params, "Circle Of Life", "GET", b"") == "6629fae49393a05397450978507c4ef1"


@pytest.mark.parametrize(("qop", "session"), [("", ""), ("auth", ""), ("auth-int", ""), ("auth", "-sess")])
@pytest.mark.parametrize(
    ("algorithm", "flag"), [("MD5", "md5"), ("SHA-256", "sha256"), ("SHA-512-256", "sha512-256")]
)
def test_answers_agree_with_openssl(algorithm, flag, qop, session):
    def h(text):
        command = [need("openssl"), "dgst", f"-{flag}", "-r"]
        return subprocess.check_output(command, input=text.encode()).split()[0].decode()

    [line] = answers(f"{PLAIN}, algorithm={algorithm}{session}" + (f', qop="{qop}"' if qop else ""))
    [got] = parse_digests(line)
    a1 = h(f"{h('alice:r:pä:ss')}:n:{got['cnonce']}") if session else h("alice:r:pä:ss")
    a2 = h("MESSAGE:sip:b.test" + (f":{h('hello')}" if qop == "auth-int" else ""))
    assert got["response"] == h(f"{a1}:n:00000001:{got['cnonce']}:{qop}:{a2}" if qop else f"{a1}:n:{a2}")
    assert f",algorithm={algorithm}{session}," in line and 'uri="sip:b.test"' in line
    assert (f",qop={qop},nc=00000001," in line, "cnonce" in got) == (bool(qop), bool(qop))


def test_quoted_values_are_returned_as_they_came():
    [line] = answers('digest REALM = "a, \\"b\\"",nonce="x=y z",opaque="",qop="auth-int, auth"')
    assert all(part in line for part in ('realm="a, \\"b\\""', 'nonce="x=y z"', 'opaque=""', "qop=auth,"))


@pytest.mark.parametrize("one_line", [False, True])
def test_each_realm_gets_the_topmost_challenge_that_we_support(one_line):
    lines = ['Basic realm="r"', *(f"{PLAIN}, algorithm={name}" for name in ("AKAv1-MD5", "SHA-256", "MD5"))]
    lines.append('Digest realm="other", nonce="m"')
    given = [parse_digests(line)[0] for line in answers(*([", ".join(lines)] if one_line else lines))]
    assert [(each["realm"], each.get("algorithm")) for each in given] == [("r", "SHA-256"), ("other", None)]


@pytest.mark.parametrize("line", ['Basic realm="r"', 'Digest realm="r"', f'{PLAIN}, qop="auth-conf"', ""])
def test_what_cannot_be_answered(line):
    assert not Authorizer(ALICE).accept(challenge(line))


@pytest.mark.parametrize(
    ("pattern", "tries"),
    [
        (PLAIN, 1),
        ('Digest realm="r", nonce="{}"', 2),
        ('Digest realm="r", nonce="{}", stale=TRUE', 3),
        ('Digest realm="{}", nonce="n"', 6),
    ],
)
def test_no_server_can_keep_us_trying(pattern, tries):
    authorizer = Authorizer(ALICE)
    accepted = [authorizer.accept(challenge(pattern.format(n))) for n in range(9)]
    assert accepted == [True] * tries + [False] * (9 - tries)


def start(rig, method, credentials=lambda: ALICE, target=f"sip:{FIRST}"):
    async def source(flow):
        return credentials()

    outgoing = request(method, target)
    exchange = Exchange(
        rig.stack, outgoing, Path(outgoing.uri), source, rig.next_cseq, None, rig.responses.append
    )
    return exchange, exchange.run()


@pytest.mark.parametrize("method", ["INVITE", "BYE"])
def test_a_proxy_and_then_a_server_and_then_a_stale_nonce(rig, method):
    peer, (_, final) = rig.peer(), start(rig, method)
    peer.reply(peer.expect(method), 407, {"Proxy-Authenticate": f'{PLAIN}, qop="auth"'})
    peer.reply(peer.expect(method), 401, {"WWW-Authenticate": PLAIN})
    peer.reply(peer.expect(method), 401, {"WWW-Authenticate": 'Digest realm="r", nonce="new", stale=true'})
    last = peer.expect(method)
    peer.reply(last, 200)
    assert (rig.network.run(final).status, rig.statuses()) == (200, [200])
    sent = [message for message in peer.inbox if message.method == method]
    assert [(m.call_id, m.cseq.number, m.to.tag) for m in sent] == [("call", n, None) for n in (1, 2, 3, 4)]
    assert len({message.via.branch for message in sent}) == 4
    [to_proxy], [to_server] = last.lines("proxy-authorization"), last.lines("authorization")
    assert "nc=00000003" in to_proxy and 'nonce="new"' in to_server


def test_the_answer_goes_to_the_server_that_asked(rig):
    rig.network.names["b.test"] = [FIRST, SECOND]
    first, second = rig.peer(), rig.peer(ip=SECOND)
    start(rig, "REGISTER", target="sip:b.test")
    first.reply(first.expect("REGISTER"), 503, {"Retry-After": "1"})
    register = second.expect("REGISTER")
    rig.advance(2)
    second.reply(register, 401, {"WWW-Authenticate": PLAIN})
    rig.advance()
    assert "authorization" in second.inbox[-1]


@pytest.mark.parametrize("why", ["no password", "cancelled", "bug"])
def test_a_challenge_that_is_not_answered_is_the_result(rig, logged_bugs, why):
    peer = rig.peer()
    exchange, final = start(rig, "INVITE", lambda: {"no password": None, "cancelled": ALICE}[why])
    if why == "cancelled":
        exchange.cancel()
    peer.reply(peer.expect("INVITE"), 401, {"WWW-Authenticate": PLAIN})
    assert (rig.network.run(final).status, exchange.sent_credentials) == (401, False)
    if why == "bug":
        assert logged_bugs.pop().check(KeyError)


def test_the_password_is_not_in_the_repr():
    assert ALICE.password not in repr(ALICE)
