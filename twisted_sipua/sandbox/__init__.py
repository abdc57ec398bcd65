"""Small SIP domains in this process, for demos and tests. docs/sandbox.md lists what is public."""

from .domain import Domain
from .sandbox import Sandbox

__all__ = ["Domain", "Sandbox"]
