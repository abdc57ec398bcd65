"""The ingress proxy: section 4.3 of the id-coexist draft."""

from twisted_sipua.identity.recipient import Recipient
from twisted_sipua.identity.verifier import Verifier
from twisted_sipua.sandbox.servers.assertion import assert_identity, remove_assertion
from twisted_sipua.wire.message import Request


async def ingress(request: Request, domain: str, verifier: Verifier) -> None:
    """Trade a signature for the domain's assertion. Identity stays, so that the callee can check it too."""
    remove_assertion(request)  # whoever sent it
    verdict = await verifier.verify(request, recipient=Recipient(domain), trusted_hop=False)
    if verdict is not None and verdict.vouches:
        assert_identity(request, request.from_.uri)
