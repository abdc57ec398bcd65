"""The types behind the pytest fixtures, for annotations. docs/testing.md is their reference."""

from importlib import import_module
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from twisted_sipua.testing.sip_call import SipCall
    from twisted_sipua.testing.sip_phone import SipPhone

__all__ = ["SipCall", "SipPhone"]

if not TYPE_CHECKING:
    # Loaded on first use, since pytest imports this package in every run.
    def __getattr__(name: str) -> object:
        if name not in __all__:
            raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
        return getattr(import_module(f".sip_{name[3:].lower()}", __name__), name)
