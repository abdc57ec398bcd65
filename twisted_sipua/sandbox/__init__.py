"""Small SIP domains in this process, for demos and tests. docs/sandbox.md lists what is public."""

from twisted_sipua.sandbox.domain import Domain
from twisted_sipua.sandbox.sandbox import Sandbox

__all__ = ["Domain", "Sandbox"]
