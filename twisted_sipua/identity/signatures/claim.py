"""What the signature schemes have in common."""

from typing import Protocol

from twisted_sipua.identity.caller_id import Scheme
from twisted_sipua.identity.certificates.credential import Credential, Grant
from twisted_sipua.identity.certificates.roots import Roots
from twisted_sipua.identity.verdict import INVALID, STALE, UNFETCHABLE, CheckFailed, Verdict
from twisted_sipua.wire.dates import parse_date
from twisted_sipua.wire.grammar import ParseError
from twisted_sipua.wire.message import Message


class Claim(Protocol):
    """One Identity header that has passed every check that needs no certificate."""

    scheme: Scheme
    url: str  # of the certificate
    signed_at: float
    lifetime: float
    fingerprint: bytes  # what a replay cannot change
    needs_domain_roots: bool
    name: str | None  # the caller's, where it is signed too
    steps: list[str]

    def check(
        self, credential: Credential, domain_roots: Roots | None, number_roots: Roots | None, now: float
    ) -> tuple[Verdict, Grant]:
        """Raises CheckFailed."""


def date_of(message: Message) -> float:
    lines = message.lines("date")
    if len(set(lines)) != 1:
        raise CheckFailed(
            INVALID, "there is more than one Date header" if lines else "there is no Date header"
        )
    try:
        return parse_date(lines[0])
    except ParseError:
        raise CheckFailed(INVALID, "the Date header cannot be read") from None


def require_fresh(signed_at: float, now: float, lifetime: float, steps: list[str]) -> None:
    age = now - signed_at
    when = f"{age:.0f} s ago" if age >= 0 else f"{-age:.0f} s in the future"
    if abs(age) > lifetime:
        raise CheckFailed(STALE, f"it is dated {when}, and the limit is {lifetime:g} s")
    steps.append(f"It is dated {when}, within the limit of {lifetime:g} s.")


def bracketed_url(text: str | None, where: str) -> str:
    url = (text or "").strip().removeprefix("<").removesuffix(">").strip()
    if not url:
        raise CheckFailed(UNFETCHABLE, f"there is no {where} to say where the certificate is")
    return url
