"""The account that a request has reached, as far as a signature's check depends on it."""

from collections.abc import Sequence
from typing import NamedTuple

from twisted_sipua.wire.uri import Uri


class Recipient(NamedTuple):
    id: str  # a signature verifies once for each
    aor: Uri | None = None  # None where it is not known, as for a saved request: then To is believed
    numbers: Sequence[str] = ()
    country: str | None = None
    host: str | None = None  # our IP address, which a direct call may have in place of the domain
