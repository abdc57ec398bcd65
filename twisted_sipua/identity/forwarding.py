"""Who forwarded a call: by its signatures (RFC 8946), Diversion (RFC 5806) or History-Info (RFC 7044)."""

from collections.abc import Sequence
from itertools import pairwise

from msgspec.structs import replace

from twisted_sipua.identity.caller_id import Forwarder
from twisted_sipua.identity.names import (
    ANONYMOUS,
    is_anonymous,
    is_same_party,
    may_be_same_number,
    number_of,
    privacy_wishes,
)
from twisted_sipua.wire.grammar import printable, split_value, unquote
from twisted_sipua.wire.headers import Address
from twisted_sipua.wire.message import Request
from twisted_sipua.wire.uri import Uri

MAX_FORWARDERS = 8
# RFC 4458 section 2.2, in the words of RFC 5806.
_REASONS = {
    "302": "unconditional",
    "404": "unknown",
    "408": "no-answer",
    "480": "deflection",
    "486": "user-busy",
    "487": "deflection",
    "503": "unavailable",
}


def forwarders(request: Request, signed: Sequence[Uri] = ()) -> tuple[Forwarder, ...]:
    """The latest first. `signed` are those whom a chain of signatures names, in the same order."""
    if not (signed or "diversion" in request or "history-info" in request):
        return ()
    claimed = (_from_diversion(request) or _from_history(request))[:MAX_FORWARDERS]
    if not signed:
        return tuple(forwarder for _, forwarder in claimed)
    # The headers can only add a name, a reason or a wish for privacy to what was signed.
    found = []
    for uri in signed:
        same = (
            each for other, each in claimed if is_same_party(uri, other) or may_be_same_number(uri, other)
        )
        known = next(same, None) or _forwarder(Address(uri), None, is_withheld=False)[1]
        if not known.anonymous:
            known = replace(known, uri=printable(uri.text), number=number_of(uri) if not uri.is_sip else None)
        found.append(replace(known, trust="verified"))
    return tuple(found)


def _from_diversion(request: Request) -> list[tuple[Uri, Forwarder]]:
    found = []
    for address in request.addresses("diversion"):
        reason, privacy = (unquote(address.params.get(name) or "").lower() for name in ("reason", "privacy"))
        shown = Address(address.uri, None if privacy == "name" else address.name)
        found.append(
            _forwarder(shown, printable(reason[:32]) or None, is_withheld=privacy in ("full", "uri"))
        )
    return found


def _from_history(request: Request) -> list[tuple[Uri, Forwarder]]:
    """A proxy also lists steps that are no forwarding, such as from an address to its registered Contact."""
    entries = request.addresses("history-info")
    by_index = {entry.params.get("index"): entry for entry in entries}
    found = []
    for before, entry in pairwise(entries):
        earlier = by_index.get(entry.params.get("mp") or "", before)
        cause = entry.uri.params.get("cause") or split_value(earlier.uri.headers.get("reason", ""))[1].get(
            "cause"
        )
        is_same_user = "rc" in entry.params or "np" in entry.params or is_same_party(earlier.uri, entry.uri)
        if (cause or "mp" in entry.params) and not is_same_user:
            wishes = [*privacy_wishes(request), earlier.uri.headers.get("privacy", "").lower()]
            found.append(_forwarder(earlier, _REASONS.get(cause or ""), is_withheld="history" in wishes))
    return found[::-1]


def _forwarder(address: Address, reason: str | None, *, is_withheld: bool) -> tuple[Uri, Forwarder]:
    uri = address.uri.without_headers()
    if is_withheld or is_anonymous(uri):
        return uri, Forwarder(ANONYMOUS, None, None, True, reason, "suspect")
    return uri, Forwarder(printable(uri.text), address.name, number_of(uri), False, reason, "suspect")
