"""The ways in which one sandbox domain can differ from another."""

from dataclasses import dataclass
from typing import Literal, get_args

from twisted_sipua.identity.caller_id import Attestation

B2buaPlace = Literal["before_egress", "in_transit", "after_ingress"]
SignatureForm = Literal["rfc4474", "passport", "compact_passport", "shaken"]
DigestAlgorithm = Literal["MD5", "SHA-256", "SHA-512-256"]


@dataclass(frozen=True, slots=True, kw_only=True)
class Switches:
    legacy: bool
    b2bua: B2buaPlace | None
    signature: SignatureForm | None
    attestation: Attestation
    sign_registrations: bool
    require_service_route: bool
    digest: DigestAlgorithm

    def __post_init__(self) -> None:
        require_choice("b2bua", self.b2bua, (None, *get_args(B2buaPlace)))
        require_choice("signature", self.signature, (None, *get_args(SignatureForm)))
        require_choice("attestation", self.attestation, get_args(Attestation))
        require_choice("digest", self.digest, get_args(DigestAlgorithm))
        if self.legacy and self.require_service_route:
            raise ValueError("require_service_route: a legacy domain gives no Service-Route")


def require_choice(key: str, value: object, choices: tuple[object, ...]) -> None:
    if value not in choices:
        raise ValueError(f"{key}: {value!r} is not one of {', '.join(map(repr, choices))}")
