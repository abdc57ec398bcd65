"""The list of approved roots that a SHAKEN policy administrator publishes (ATIS-1000084): a JWS, in JSON."""

import math
import re
from collections.abc import Iterator, Sequence
from contextlib import suppress
from typing import Any

import msgspec
from cryptography.exceptions import UnsupportedAlgorithm
from cryptography.hazmat.primitives.asymmetric import ec

from twisted_sipua.identity.certificates.reading import Certificate, pem_blocks
from twisted_sipua.identity.certificates.roots import read_roots
from twisted_sipua.identity.signatures.passport import jws
from twisted_sipua.identity.verdict import CheckFailed
from twisted_sipua.textfile import encoding_of

_COMPACT = re.compile(r"[\w=-]+\.[\w=-]+\.[\w=-]*", re.ASCII)
_YEAR_3000 = 32503680000


class CaList:
    """Raises ValueError, with a clause for a person."""

    def __init__(self, data: bytes) -> None:
        text = data.decode(encoding_of(data), "replace").strip()
        self._signed: str | None = None
        self._signature = b""
        header: dict[str, Any] = {}
        payload = _json(text)
        if payload is None and text.startswith("{"):
            raise ValueError("its JSON is damaged or cut short")
        if not (isinstance(payload, dict) and "trustList" in payload):
            self._signed, _, signature = _token(text if payload is None else payload).rpartition(".")
            try:
                header, payload = map(jws.decode_object, self._signed.split("."))
                self._signature = jws.decode(signature)
            except CheckFailed:
                raise ValueError("its JWS is damaged or cut short") from None
        listed = payload.get("trustList")
        if not isinstance(listed, list):
            raise ValueError("its JWS has no trustList")
        self.roots, self.skipped = read_roots(_ders(listed), "the list")
        self.expires = _moment(payload.get("exp"))
        self.signer_url = header["x5u"] if isinstance(header.get("x5u"), str) else None
        self._algorithm = header.get("alg")

    def signer_among(self, certificates: Sequence[Certificate]) -> Certificate | None:
        if self._signed is None or self._algorithm != "ES256" or len(self._signature) != 64:
            return None
        for certificate in certificates:
            with suppress(ValueError, UnsupportedAlgorithm):
                key = certificate.key
                if isinstance(key, ec.EllipticCurvePublicKey) and jws.verifies(
                    key, self._signature, self._signed
                ):
                    return certificate
        return None


def _json(text: str) -> object:
    try:
        return msgspec.json.decode(text)
    except (msgspec.MsgspecError, ValueError, RecursionError):
        return None


def _token(envelope: object) -> str:
    """The US administrator calls it caList, beside a status and a message."""
    values = [envelope.get("caList"), *envelope.values()] if isinstance(envelope, dict) else [envelope]
    texts = [value for value in values if isinstance(value, str)]
    for text in texts:
        # Mail and terminals wrap a long line.
        token = "".join(text.split())
        if token.startswith("e") and _COMPACT.fullmatch(token):
            return token
    if any("-----BEGIN CERTIFICATE-----" in text for text in texts):
        raise ValueError("it is a roots file already, and can be used as it is")
    if isinstance(envelope, dict) and isinstance(message := envelope.get("message"), str):
        raise ValueError(f"it holds no JWS, only the message {message[:200]!r}")
    raise ValueError("it is neither a whole JWS nor JSON that holds one")


def _ders(listed: list[object]) -> Iterator[bytes]:
    """An entry that is no certificate comes out empty, so that it is named as skipped."""
    for entry in listed:
        text = entry.replace("\\r", "").replace("\\n", "\n") if isinstance(entry, str) else ""
        armoured = text if "-----BEGIN" in text else f"-----BEGIN CERTIFICATE-----{text}"
        yield from list(pem_blocks(armoured.encode(), "CERTIFICATE")) or [b""]


def _moment(value: object) -> float | None:
    if value is None:
        return None
    moment = math.nan
    if isinstance(value, int | float | str):
        with suppress(ValueError, OverflowError):
            moment = float(value)
    if not 0 <= moment < _YEAR_3000:
        raise ValueError("its exp is not a time in seconds since 1970")
    return moment
