"""What a user is told about the other party. Every string is printable and can be encoded as JSON."""

from typing import Literal

import msgspec

Trust = Literal["verified", "asserted", "suspect"]
Source = Literal["identity", "pai", "rpid", "from"]
Scheme = Literal["rfc4474", "passport", "shaken"]
Attestation = Literal["A", "B", "C"]

SCHEMES: tuple[Scheme, ...] = ("rfc4474", "passport", "shaken")


class Signature(msgspec.Struct, frozen=True):
    """The request's Identity header. `signer` and `attestation` are given only where it is valid."""

    scheme: Scheme
    valid: bool
    signer: str | None = None
    attestation: Attestation | None = None
    error: str | None = None


class CallerId(msgspec.Struct, frozen=True):
    """`trust` applies to `uri` and `number`. No signature covers `name`."""

    uri: str
    name: str | None
    number: str | None
    anonymous: bool
    trust: Trust
    source: Source
    explanation: str
    signature: Signature | None = None
    verstat: str | None = None
