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
    revocation_checked: bool = False


class CallerId(msgspec.Struct, frozen=True):
    """`trust` applies to `uri` and `number`. `verstat` and `attestation` are the provider's word."""

    uri: str
    name: str | None
    number: str | None
    anonymous: bool
    trust: Trust
    source: Source
    explanation: str
    signature: Signature | None = None
    verstat: str | None = None
    attestation: Attestation | None = None
    name_signed: bool = False


class Forwarder(msgspec.Struct, frozen=True):
    """Somebody who forwarded a call. `trust` applies to `uri` and `number`."""

    uri: str
    name: str | None
    number: str | None
    anonymous: bool
    reason: str | None
    trust: Literal["verified", "suspect"]
