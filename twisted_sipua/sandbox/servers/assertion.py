"""P-Asserted-Identity: writing it, removing it and keeping it private (RFC 3325)."""

from twisted_sipua.identity.names import asserted_identities, is_anonymous
from twisted_sipua.wire.message import Message, Request
from twisted_sipua.wire.uri import Uri


def assert_identity(message: Message, identity: Uri) -> None:
    message.set("P-Asserted-Identity", f"<{identity}>")


def remove_assertion(message: Message) -> None:
    message.set("P-Asserted-Identity")


def withhold_if_private(message: Message) -> None:
    """For a message that leaves the domain's servers: RFC 3325 section 7, and the draft's section 6.

    An asserted anonymous URI stays. It gives nothing away, and tells the callee "anonymous and verified".
    """
    privacy = {word.strip() for line in message.tokens("privacy") for word in line.split(";")}
    hidden = isinstance(message, Request) and is_anonymous(message.from_.uri) and "none" not in privacy
    if (hidden or "id" in privacy) and not all(is_anonymous(a.uri) for a in asserted_identities(message)):
        remove_assertion(message)
