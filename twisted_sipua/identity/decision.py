"""Choosing the caller ID: sections 3.3 and 6 of the id-coexist draft, with RFC 3325 section 8."""

from collections.abc import Sequence
from typing import Literal

from ..wire.grammar import parse_params, printable, unquote
from ..wire.headers import Address
from ..wire.message import Request
from ..wire.status import phrase
from ..wire.uri import Uri
from .caller_id import CallerId, Source, Trust
from .named_party import NamedParty, named_party
from .names import asserted_identities, is_anonymous, number_of
from .verdict import MISSING, STALE, Verdict

ANONYMOUS = "sip:anonymous@anonymous.invalid"  # RFC 3323 section 4.1.1.3
# A domain that agrees to id-coexist removes a stranger's P-Asserted-Identity, and no other header.
_UNCHECKED = "Your proxy passed this identity on in Remote-Party-ID, which no domain promises to check"

Accept = Literal["anyone", "proxy", "asserted", "verified"]


def decide(request: Request, verdict: Verdict | None, *, trusted_hop: bool, domain_vouches: bool) -> CallerId:
    """`verdict` is None for an unsigned request."""
    sender = request.from_
    asserted = asserted_identities(request)
    trust: Trust
    source: Source
    if verdict is not None and verdict.identity is not None:
        chosen, trust, source = verdict.identity, "verified", "identity"
        # Anyone can own a domain, and name a user there after somebody else's number.
        number = number_of(chosen.uri) if verdict.covers_number else None
        explanation = _explain_verified(verdict)
    elif asserted and trusted_hop:
        chosen, trust, source = asserted[0], "asserted" if domain_vouches else "suspect", "pai"
        number = _asserted_number(asserted)
        explanation = _explain_assertion(domain_vouches) + _explain_signature(verdict)
    elif trusted_hop and (named := named_party(request, not_as="called")):
        chosen, trust, source = named.addresses[0], "suspect", "rpid"
        if named.withheld:
            chosen = Address(Uri.parse(ANONYMOUS))
        number = number_of(chosen.uri)
        explanation = _UNCHECKED + _explain_signature(verdict)
    else:
        chosen, trust, source = sender, "suspect", "from"
        number = number_of(sender.uri)
        explanation = (
            "An asserted identity was ignored because the request did not come through your proxy"
            if asserted
            else "Nobody vouches for this identity"
        ) + _explain_signature(verdict)

    name = chosen.name or sender.name
    hidden = is_anonymous(sender.uri)
    anonymous = hidden or (chosen is not sender and is_anonymous(chosen.uri))
    if anonymous:
        name = number = None
        explanation = f"The caller is anonymous: {explanation[0].lower()}{explanation[1:]}"
    return CallerId(
        printable((sender if hidden else chosen).uri.text),
        name,
        number,
        anonymous,
        trust,
        source,
        explanation + ".",
        None if verdict is None else verdict.signature,
        _verstat([*asserted, sender]) if trusted_hop else None,
    )


def connected_identity(named: NamedParty, *, domain_vouches: bool) -> CallerId:
    """Whom a trusted hop names in a response or inside a call."""
    chosen = named.addresses[0]
    anonymous = named.withheld or is_anonymous(chosen.uri)
    is_pai = named.source == "pai"
    return CallerId(
        uri=printable(chosen.uri.text) if is_anonymous(chosen.uri) or not anonymous else ANONYMOUS,
        name=None if anonymous else chosen.name,
        number=None if anonymous else _asserted_number(named.addresses),
        anonymous=anonymous,
        trust="asserted" if is_pai and domain_vouches else "suspect",
        source=named.source,
        explanation=(_explain_assertion(domain_vouches) if is_pai else _UNCHECKED) + ".",
        verstat=_verstat(named.addresses),
    )


def refusal_for(
    accept: Accept, caller_id: CallerId, verdict: Verdict | None, *, trusted_hop: bool
) -> tuple[int, str] | None:
    """The status and reason phrase with which an account's `accept` setting refuses a request."""
    if accept == "anyone":
        return None
    if accept == "proxy":
        return None if trusted_hop else (403, phrase(403))
    if caller_id.trust in ("verified", accept):
        return None
    status = MISSING if verdict is None or verdict.status is None else verdict.status
    return status, "Stale Date" if status == STALE else phrase(status)


def _asserted_number(asserted: Sequence[Address]) -> str | None:
    """The tel URI comes last, and is the better source: a SIP user may be a mere extension."""
    return number_of(asserted[-1].uri) or number_of(asserted[0].uri)


def _verstat(addresses: Sequence[Address]) -> str | None:
    """Carriers put it in the URI's parameters, in its user part, or after the bracket."""
    for address in addresses:
        uri = address.uri
        value = uri.params.get("verstat") or address.params.get("verstat")
        if not value and uri.user and ";" in uri.user:
            value = parse_params(uri.user).get("verstat")
        if value:
            return printable(unquote(value)[:64])
    return None


def _explain_verified(verdict: Verdict) -> str:
    subject = "number" if verdict.covers_number else "address"
    return f"A valid signature by {verdict.signer} vouches for this {subject}"


def _explain_assertion(domain_vouches: bool) -> str:
    if domain_vouches:
        return "Your own domain asserts this identity"
    return "Your proxy passed this identity on, but your domain does not promise to check such claims"


def _explain_signature(verdict: Verdict | None) -> str:
    if verdict is None:
        return "; the request is not signed"
    if verdict.error is not None:
        return f"; the signature did not verify ({verdict.error})"
    signed = f"{verdict.signer} signed with attestation {verdict.attestation}"
    return f"; {signed}, which does not vouch for the number"
