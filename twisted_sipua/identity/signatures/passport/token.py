"""The text of a PASSporT in an Identity header (RFC 8224 section 4.1)."""

from collections.abc import Mapping
from typing import Any

from twisted_sipua.identity.caller_id import Scheme
from twisted_sipua.identity.signatures.memo import remembered
from twisted_sipua.identity.signatures.passport import jws
from twisted_sipua.identity.verdict import INVALID, CheckFailed
from twisted_sipua.wire.grammar import parse_params, unquote

MAX_TOKEN_BYTES = 8192

# Both are the same in all that one signer sends.
_read_params = remembered(parse_params)
_read_header = remembered(jws.decode_object)


class Token:
    """An Identity value, read only far enough to know its type."""

    def __init__(self, value: str) -> None:
        text, _, params = value.partition(";")
        self.params: Mapping[str, str | None] = _read_params(params)
        self.ppt: object = unquote(self.params.get("ppt") or "") or None
        self.parts = "".join(unquote(text.strip()).split()).split(".")
        self.header: Mapping[str, Any] | None = None  # None in the compact form
        self.problem: CheckFailed | None = None
        try:
            self._read(len(text))
        except CheckFailed as failure:
            self.problem = failure

    def _read(self, length: int) -> None:
        if length > MAX_TOKEN_BYTES:
            raise CheckFailed(INVALID, f"the PASSporT is longer than {MAX_TOKEN_BYTES} bytes")
        if len(self.parts) != 3:
            raise CheckFailed(INVALID, "the PASSporT does not have three parts")
        if self.parts[0] or self.parts[1]:
            self.header = _read_header(self.parts[0])
            # The parameter is unsigned: removing it must not turn attestation C into a plain PASSporT.
            if self.ppt is None:
                self.ppt = self.header.get("ppt")
            elif self.ppt != self.header.get("ppt"):
                raise CheckFailed(INVALID, "the ppt parameter differs from the one that was signed")

    @property
    def scheme(self) -> Scheme | None:
        """None for an extension that we do not support, and for `div`, which proves nothing alone."""
        return "passport" if self.ppt in (None, "rcd") else "shaken" if self.ppt == "shaken" else None
