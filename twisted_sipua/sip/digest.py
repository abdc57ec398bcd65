"""Digest authentication (RFC 3261 section 22, RFC 8760)."""

import hashlib
import re
from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass, field
from os import urandom

from twisted_sipua.wire.grammar import TOKEN, split_outside_quotes, to_bytes, unquote
from twisted_sipua.wire.message import Request, Response

_HASHES = {"MD5": "md5", "SHA-256": "sha256", "SHA-512-256": "sha512_256", "SHA-512/256": "sha512_256"}
_ANSWER_HEADERS = {"www-authenticate": "Authorization", "proxy-authenticate": "Proxy-Authorization"}
_SCHEME_AND_PARAMETER = re.compile(r"([^\s=]++)\s++([^\s=].*)", re.DOTALL)
_MAX_STALE = 2
_MAX_ROUNDS = 6
_MAX_REALMS = 4


@dataclass(frozen=True, slots=True)
class Credentials:
    user: str
    password: str = field(repr=False)


def parse_digests(line: str) -> list[dict[str, str]]:
    """The parameters of each Digest challenge or answer on one header line. Other schemes are passed over."""
    digests: list[dict[str, str]] = []
    current: dict[str, str] = {}
    for piece in split_outside_quotes(line, ","):
        if start := _SCHEME_AND_PARAMETER.fullmatch(piece):
            current, piece = {}, start[2]
            if start[1].lower() == "digest":
                digests.append(current)
        name, _, value = piece.partition("=")
        current.setdefault(name.strip().lower(), unquote(value.strip()))
    return digests


def digest_response(params: Mapping[str, str], password: str, method: str, body: bytes) -> str:
    """The `response` for the other parameters of an Authorization header (RFC 7616 section 3.4.1)."""
    algorithm = params.get("algorithm", "MD5").upper()
    name = _HASHES[algorithm.removesuffix("-SESS")]

    def hashed(*parts: str) -> str:
        return hashlib.new(name, to_bytes(":".join(parts))).hexdigest()

    secret = hashed(params["username"], params["realm"], password)
    if algorithm.endswith("-SESS"):
        secret = hashed(secret, params["nonce"], params["cnonce"])
    qop = params.get("qop")
    covered = [method, params["uri"], *([hashlib.new(name, body).hexdigest()] if qop == "auth-int" else [])]
    counters = [params["nc"], params["cnonce"], qop] if qop else []
    return hashed(secret, params["nonce"], *counters, hashed(*covered))


@dataclass(slots=True)
class _Challenge:
    params: dict[str, str]
    uses: int = 0

    @property
    def qop(self) -> str | None:
        offered = [option.strip().lower() for option in self.params.get("qop", "").split(",")]
        return next((qop for qop in ("auth", "auth-int") if qop in offered), None)

    @property
    def is_usable(self) -> bool:
        algorithm = self.params.get("algorithm", "MD5").upper().removesuffix("-SESS")
        has_qop = self.qop is not None or not self.params.get("qop")
        return algorithm in _HASHES and has_qop and "realm" in self.params and "nonce" in self.params

    def answer(self, request: Request, credentials: Credentials) -> str:
        self.uses += 1
        params = {"username": credentials.user, "uri": request.target}
        params |= {
            key: self.params[key] for key in ("realm", "nonce", "algorithm", "opaque") if key in self.params
        }
        if self.qop:
            params |= {"qop": self.qop, "nc": f"{self.uses:08x}"}
        if self.qop or params.get("algorithm", "").upper().endswith("-SESS"):
            params["cnonce"] = urandom(6).hex()
        params["response"] = digest_response(params, credentials.password, request.method, request.body)
        return "Digest " + ",".join(f"{key}={_written(key, value)}" for key, value in params.items())


def _written(key: str, value: str) -> str:
    if key in ("algorithm", "qop", "nc") and TOKEN.fullmatch(value.replace("/", "")):
        return value
    return '"' + value.replace("\\", "\\\\").replace('"', '\\"') + '"'


class Authorizer:
    """Answers the challenges to one request, and knows when the password must be wrong."""

    def __init__(self, credentials: Credentials) -> None:
        self._credentials = credentials
        self._challenges: dict[tuple[str, str], _Challenge] = {}
        self._retries: Counter[tuple[str, str, bool]] = Counter()
        self._rounds = 0

    def accept(self, response: Response) -> bool:
        """Take the challenges of a 401 or 407. False if trying again would be of no use."""
        self._rounds += 1
        offered: dict[tuple[str, str], _Challenge] = {}
        for key, answer_header in _ANSWER_HEADERS.items():
            for line in response.lines(key):
                for challenge in map(_Challenge, parse_digests(line)):
                    if challenge.is_usable and len(offered) < _MAX_REALMS:
                        # RFC 8760 section 2.4: for each realm, the topmost that we support.
                        offered.setdefault((answer_header, challenge.params["realm"]), challenge)
        news = {key: challenge for key, challenge in offered.items() if self._is_news(key, challenge)}
        self._challenges |= news
        return bool(news) and self._rounds <= _MAX_ROUNDS

    def _is_news(self, key: tuple[str, str], challenge: _Challenge) -> bool:
        answered = self._challenges.get(key)
        if answered is None:
            return True
        stale = challenge.params.get("stale", "").lower() == "true"
        if not stale and challenge.params["nonce"] == answered.params["nonce"]:
            return False
        # Some servers renew an expired nonce without saying stale=true, so a changed one gets one more try.
        self._retries[*key, stale] += 1
        return self._retries[*key, stale] <= (_MAX_STALE if stale else 1)

    def authorize(self, request: Request) -> None:
        for (header, _), challenge in self._challenges.items():
            request.add(header, challenge.answer(request, self._credentials))
