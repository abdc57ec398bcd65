"""Whether scanners on the internet can ring an account."""

from twisted_sipua.phone.account import Account
from twisted_sipua.phone.accounts.binding import local_network_of

_FIX = 'set accept = "proxy" (--accept proxy) to take calls only through the provider'


def exposure(account: Account) -> str | None:
    """A warning for a registered account that accepts anyone on a public address."""
    status = account._status
    local, public = status.local, status.public
    if account._agent.settings.accept != "anyone" or status.state != "registered" or local is None:
        return None
    if local_network_of(local[0]) is None:
        return f"takes calls from anyone at the public address {local[0]}, so scanners can ring it; {_FIX}"
    if public is not None and local_network_of(public[0]) is None:
        return f"takes calls from anyone, and the NAT at {public[0]} may let scanners in; {_FIX}"
    return None
