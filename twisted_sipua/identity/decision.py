"""Choosing the caller ID: sections 3.3 and 6 of the id-coexist draft, with RFC 3325 section 8."""

from collections.abc import Sequence
from typing import Literal

from twisted_sipua.identity.caller_id import CallerId, Source, Trust
from twisted_sipua.identity.named_party import NamedParty, named_party
from twisted_sipua.identity.names import (
    ANONYMOUS,
    asserted_identities,
    is_anonymous,
    is_same_party,
    number_of,
)
from twisted_sipua.identity.provider_word import ProviderWord, has_provider_word, provider_word
from twisted_sipua.identity.verdict import MISSING, STALE, Verdict
from twisted_sipua.wire.grammar import printable
from twisted_sipua.wire.headers import Address
from twisted_sipua.wire.message import Request
from twisted_sipua.wire.status import phrase
from twisted_sipua.wire.uri import Uri

_NO_WORD = ProviderWord()

Accept = Literal["anyone", "proxy", "asserted", "verified"]


def decide(request: Request, verdict: Verdict | None, *, trusted_hop: bool, domain_vouches: bool) -> CallerId:
    """`verdict` is None for an unsigned request."""
    sender = request.from_
    named = named_party(request, not_as="called") if trusted_hop else None
    word = _NO_WORD
    if trusted_hop and has_provider_word(request):
        word = provider_word(request, [*(named.addresses if named else ()), sender])
        word = named.word if named is not None and named.word.has_failed else word
    elif named is not None:
        word = named.word
    trust: Trust
    source: Source
    signed_name = None
    if verdict is not None and verdict.identity is not None:
        chosen, trust, source = verdict.identity, "verified", "identity"
        # Anyone can own a domain, and name a user there after somebody else's number.
        number, signed_name = verdict.number, verdict.name
        explanation = _explain_verified(verdict)
    elif named is not None:
        chosen, source, number = named.addresses[0], named.source, _asserted_number(named.addresses)
        trust, explanation = _judge_assertion(named, word, domain_vouches)
        explanation += _explain_signature(verdict)
    else:
        chosen, trust, source = sender, "suspect", "from"
        number = number_of(sender.uri)
        explanation = (
            "An asserted identity was ignored because the request did not come through your proxy"
            if asserted_identities(request)
            else "Nobody vouches for this identity"
        ) + _explain_signature(verdict)

    name, uri = signed_name or chosen.name or sender.name, chosen.uri
    if is_anonymous(sender.uri):
        uri = sender.uri
    elif (
        named is not None and named.withheld and not is_anonymous(uri) and not is_same_party(uri, sender.uri)
    ):
        uri = Uri.parse(ANONYMOUS)
    if anonymous := is_anonymous(uri):
        name = number = signed_name = None
        explanation = f"The caller is anonymous: {explanation[0].lower()}{explanation[1:]}"
    return CallerId(
        printable(uri.text),
        name,
        number,
        anonymous,
        trust,
        source,
        f"{explanation}{word.explanation() if word is not _NO_WORD else ''}.",
        None if verdict is None else verdict.signature,
        word.verstat,
        word.attestation,
        signed_name is not None,
    )


def connected_identity(named: NamedParty, *, domain_vouches: bool) -> CallerId:
    """Whom a trusted hop names in a response or inside a call."""
    chosen = named.addresses[0]
    anonymous = named.withheld or is_anonymous(chosen.uri)
    trust, explanation = _judge_assertion(named, named.word, domain_vouches)
    return CallerId(
        uri=printable(chosen.uri.text) if is_anonymous(chosen.uri) or not anonymous else ANONYMOUS,
        name=None if anonymous else chosen.name,
        number=None if anonymous else _asserted_number(named.addresses),
        anonymous=anonymous,
        trust=trust,
        source=named.source,
        explanation=f"{explanation}{named.word.explanation()}.",
        verstat=named.word.verstat,
        attestation=named.word.attestation,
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


def _explain_verified(verdict: Verdict) -> str:
    subject = ("number" if verdict.number else "address") + (" and name" if verdict.name else "")
    doubt = "; its certificate could not be checked for revocation" if verdict.revocation == "unknown" else ""
    return f"A valid signature by {verdict.signer} vouches for this {subject}{doubt}"


def _judge_assertion(named: NamedParty, word: ProviderWord, domain_vouches: bool) -> tuple[Trust, str]:
    if named.source == "rpid":
        # A domain that agrees to id-coexist removes a stranger's P-Asserted-Identity, and no other header.
        return (
            "suspect",
            "Your proxy passed this identity on in Remote-Party-ID, which no domain promises to check",
        )
    if word.has_failed:
        return "suspect", "Your proxy passed this identity on, but does not vouch for it"
    if domain_vouches:
        return "asserted", "Your own domain asserts this identity"
    return (
        "suspect",
        "Your proxy passed this identity on, but your domain does not promise to check such claims",
    )


def _explain_signature(verdict: Verdict | None) -> str:
    if verdict is None:
        return "; the request is not signed"
    if verdict.error is not None:
        return f"; the signature did not verify ({verdict.error})"
    what = f"with attestation {verdict.attestation}" if verdict.attestation else "only a name"
    return f"; {verdict.signer} signed {what}, which does not vouch for the number"
