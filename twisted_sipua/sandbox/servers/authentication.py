"""The server's side of digest authentication (RFC 3261 section 22, RFC 8760)."""

import hmac
import secrets

from twisted_sipua.sandbox.directory import Directory, User
from twisted_sipua.sip.digest import digest_response, parse_digests
from twisted_sipua.sip.transactions.server import Incoming
from twisted_sipua.wire.grammar import to_bytes
from twisted_sipua.wire.message import Request

MAX_NONCES = 20_000

_HEADERS = {401: ("WWW-Authenticate", "authorization"), 407: ("Proxy-Authenticate", "proxy-authorization")}
_NEEDED = {"username", "nonce", "uri", "response", "nc", "cnonce"}


class Authenticator:
    """`status` is 401 for a registrar and 407 for a proxy."""

    def __init__(self, directory: Directory, algorithm: str, status: int) -> None:
        self._directory, self._algorithm, self._status = directory, algorithm, status
        self._challenge_header, self._answer_header = _HEADERS[status]
        self._latest_count: dict[str, str] = {}  # by nonce

    def authenticate(self, incoming: Incoming, request: Request) -> User | None:
        """The sender, whose credentials are taken out of `request`; or None, and a challenge is sent."""
        answer = self._take_answer(request)
        user = self._directory.users.get(answer.get("username", ""))
        if user is None or not self._is_right(answer, user, incoming.request):
            self._challenge(incoming, stale=False)
            return None
        nonce, count = answer["nonce"], answer["nc"].lower()  # eight hex digits, which compare as text
        if count <= self._latest_count.get(nonce, count):
            self._challenge(incoming, stale=True)
            return None
        self._latest_count[nonce] = count
        return user

    def _take_answer(self, request: Request) -> dict[str, str]:
        answer: dict[str, str] = {}
        for_others = []
        for line in request.lines(self._answer_header):
            ours = [digest for digest in parse_digests(line) if digest.get("realm") == self._directory.domain]
            if ours:
                answer = ours[0]
            else:
                for_others.append(line)
        request.set(self._answer_header, *for_others)
        return answer

    def _is_right(self, answer: dict[str, str], user: User, request: Request) -> bool:
        offered = answer.get("qop") == "auth" and answer.get("algorithm", "MD5").upper() == self._algorithm
        if not offered or _NEEDED - answer.keys():
            return False
        expected = digest_response(answer, user.password, request.method, request.body)
        return hmac.compare_digest(to_bytes(expected), to_bytes(answer["response"].lower()))

    def _challenge(self, incoming: Incoming, stale: bool) -> None:
        if len(self._latest_count) >= MAX_NONCES:
            del self._latest_count[next(iter(self._latest_count))]
        nonce = secrets.token_hex(12)
        self._latest_count[nonce] = ""
        challenge = (
            f'Digest realm="{self._directory.domain}", nonce="{nonce}", qop="auth", '
            f"algorithm={self._algorithm}{', stale=true' if stale else ''}"
        )
        incoming.reply(self._status, headers=[(self._challenge_header, challenge)])
