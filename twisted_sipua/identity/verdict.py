"""The outcome of checking a request's signatures."""

from collections.abc import Sequence
from typing import Literal

import msgspec

from twisted_sipua.identity.caller_id import Attestation, Scheme, Signature
from twisted_sipua.wire.grammar import printable
from twisted_sipua.wire.headers import Address
from twisted_sipua.wire.uri import Uri

# The responses of RFC 8224 section 6.2.2.
STALE = 403
MISSING = 428
UNFETCHABLE = 436
UNTRUSTED = 437
INVALID = 438

Revocation = Literal["good", "unknown", "no_list"]


class CheckFailed(Exception):
    """`reason` is a clause for a person, with no capital and no full stop.

    It never names the caller, who may be anonymous.
    """

    def __init__(self, status: int, reason: str) -> None:
        self.status = status
        self.reason = printable(reason)
        super().__init__(self.reason)


class Verdict(msgspec.Struct, frozen=True):
    scheme: Scheme
    error: str | None = None
    status: int | None = None  # the response that the error deserves
    signer: str | None = None
    attestation: Attestation | None = None
    identity: Address | None = None  # the From or P-Asserted-Identity value that the signer vouches for
    number: str | None = None  # where the signer has authority over a telephone number, not over a domain
    name: str | None = None  # where it was signed too
    forwarded_by: Sequence[Uri] = ()  # the latest first
    revocation: Revocation = "no_list"
    steps: list[str] = msgspec.field(default_factory=list)

    @staticmethod
    def failed(scheme: Scheme, failure: CheckFailed, steps: list[str]) -> "Verdict":
        steps.append(f"Failed: {failure.reason}.")
        return Verdict(scheme, failure.reason, failure.status, steps=steps)

    @property
    def valid(self) -> bool:
        return self.error is None

    @property
    def vouches(self) -> bool:
        """SHAKEN attestations B and C are valid, and vouch for nobody."""
        return self.identity is not None

    @property
    def signature(self) -> Signature:
        return Signature(
            self.scheme, self.valid, self.signer, self.attestation, self.error, self.revocation == "good"
        )
