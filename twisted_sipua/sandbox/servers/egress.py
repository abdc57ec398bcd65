"""The egress proxy: section 4.2 of the id-coexist draft."""

from collections.abc import Callable

from twisted_sipua.identity.names import asserted_identities
from twisted_sipua.sandbox.directory import Directory
from twisted_sipua.sandbox.servers.assertion import remove_assertion
from twisted_sipua.sandbox.servers.refusal import Refusal
from twisted_sipua.wire.message import Request

Sign = Callable[[Request], None]


def egress(request: Request, directory: Directory, sign: Sign | None) -> None:
    """Trade the domain's assertion for a signature. `request` came from the domain's own edge proxy."""
    sender = directory.local_name(request.from_.uri)
    asserted = [directory.local_name(identity.uri) for identity in asserted_identities(request)]
    remove_assertion(request)
    # Section 6: so an anonymous From is signed only if it is one that this domain gave to this user.
    if sign is not None and sender is not None and sender in asserted:
        try:
            sign(request)
        except ValueError as error:
            raise Refusal(403, str(error)) from None
