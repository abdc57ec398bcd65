"""Whether the parties that a signature names are this request's caller, and us."""

from collections.abc import Sequence
from functools import lru_cache
from itertools import chain
from typing import NamedTuple

from twisted_sipua.identity.names import number_of, parameter, plain_number
from twisted_sipua.identity.recipient import Recipient
from twisted_sipua.identity.signatures.passport.fields import Party, parties_of
from twisted_sipua.identity.verdict import INVALID, CheckFailed
from twisted_sipua.wire import e164
from twisted_sipua.wire.message import Request
from twisted_sipua.wire.uri import Uri

_MOST_GUESSED_NUMBERS = 2
_CALLED_HEADERS = ("p-called-party-id", "diversion", "history-info")
_MOST_CALLED = 4  # of each


class _Account(NamedTuple):
    country: str | None
    numbers: frozenset[str]  # in E.164
    guesses: list[Party]  # the first of them, for a signature that does not name its callee


class Parties:
    """For one request. A number in E.164 that matches as it stands never costs a look at a numbering plan."""

    def __init__(self, request: Request, recipient: Recipient, *, trusted_hop: bool) -> None:
        self._request, self._recipient = request, recipient
        # Anyone who is called can send the signature on, and write its callee in To.
        self._believes_to = trusted_hop or recipient.aor is None
        self._known_account: _Account | None = None

    @property
    def _account(self) -> _Account:
        if self._known_account is None:
            recipient = self._recipient
            self._known_account = _read_account(recipient.aor, tuple(recipient.numbers), recipient.country)
        return self._known_account

    def readings(self, uri: Uri) -> Sequence[Party]:
        """What `uri` may have been signed as."""
        found = parties_of(uri)
        written = number_of(uri) if found[0].kind == "tn" else None
        if written is None or written.startswith("+"):
            return found
        context = plain_number(parameter(uri, "phone-context") or "")
        full = e164.international(
            written, self._account.country, context if context and "+" in context else None
        )
        return found if full in (None, written) else [Party("tn", str(full)), *found]

    def meant(self, signed: Party) -> Party:
        """A signer must write E.164 (RFC 8224 section 8.3). What cannot be that is read as national."""
        country = self._account.country if signed.kind == "tn" else None
        if country is None or e164.is_international(signed.value):
            return signed
        return Party("tn", e164.international(signed.value, country) or signed.value)

    def caller_meant(self, caller: Party, callees: Sequence[Party]) -> Party:
        """A signer that writes the callee as a national number writes the caller as one too."""
        if caller.kind == "tn" and callees and self.meant(callees[0]) != callees[0]:
            return Party("tn", e164.international(caller.value, self._account.country) or caller.value)
        return caller

    def is_at(self, signed: Party, uri: Uri) -> bool:
        if signed in parties_of(uri):
            return True
        readings = self.readings(uri)
        return signed in readings or self.meant(signed) in readings

    def are_same(self, one: Party, other: Party) -> bool:
        return one == other or self.meant(one) == self.meant(other)

    def shown_number(self, signed: Party, uri: Uri) -> str | None:
        """As `uri` has it, unless a person would read that as another number than the signed one."""
        written = number_of(uri)
        if written and written.lstrip("+") == signed.value == self.readings(uri)[0].value:
            return written
        return "+" + self.meant(signed).value

    def is_ours(self, signed: Party) -> bool:
        aor, own = self._recipient.aor, self._account.numbers
        if signed.kind == "tn":
            return signed.value in own or (bool(own) and self.meant(signed).value in own)
        uri = Uri.parse(signed.value)
        if aor is None or uri.host not in (aor.host, self._recipient.host):
            return False
        is_our_user = aor.user == "*" or (uri.user or "").lower() == (aor.user or "").lower()
        return is_our_user or any(each.value in own for each in self.readings(uri))

    def is_addressed(self, signed: Party) -> bool:
        """Whether a hop that we believe says that the call is, or at first was, for this party."""
        if not self._believes_to:
            return False
        request = self._request
        if self.is_at(signed, request.to.uri):
            return True
        # Where To has become the account, the number is in one of these.
        named = (each.uri for header in _CALLED_HEADERS for each in request.addresses(header)[:_MOST_CALLED])
        return signed.kind == "tn" and any(self.is_at(signed, uri) for uri in chain([request.uri], named))

    def accepts(self, callees: Sequence[Party]) -> bool:
        return any(map(self.is_addressed, callees)) or any(map(self.is_ours, callees))

    def possible_callees(self) -> list[Party]:
        """For a signature that does not say whom it was made for. Each costs a check of it."""
        in_to, target = self.readings(self._request.to.uri), self.readings(self._request.uri)[0]
        found = list(in_to if self._believes_to else filter(self.is_ours, in_to))
        if target not in in_to and self.accepts([target]):
            found.append(target)
        return list(dict.fromkeys(found + self._account.guesses))

    def for_somebody_else(self, callees: Sequence[Party]) -> CheckFailed:
        if any(self.is_at(callee, self._request.to.uri) for callee in callees):
            why = ", and did not come through your proxy"
            if any(callee.kind == "tn" for callee in callees):
                why += "; if that number is yours, list it in the account's numbers"
        else:
            why = self.country_hint(self._request.to.uri)
        return CheckFailed(INVALID, f"it was signed for a call to somebody else{why}")

    def country_hint(self, uri: Uri) -> str:
        may_be_national = (written := number_of(uri) or "").isdigit() and len(written) > 6
        return (
            ", unless the account's country is missing"
            if may_be_national and not self._account.country
            else ""
        )


@lru_cache(maxsize=1024)
def _read_account(aor: Uri | None, listed: tuple[str, ...], country: str | None) -> _Account:
    written = [number for number in (aor and number_of(aor), *listed) if number]
    surest_first = sorted(written, key=lambda number: not number.startswith("+"))
    country = country or next(filter(None, map(e164.country_of, surest_first)), None)
    numbers = list(dict.fromkeys(e164.own_number(number, country) for number in written))
    guesses = [Party("tn", number) for number in numbers[:_MOST_GUESSED_NUMBERS]]
    return _Account(country, frozenset(numbers), guesses)
