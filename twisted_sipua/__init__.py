"""A SIP user agent and softphone backend on Twisted. What is exported here is the public API."""

from importlib import import_module
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from twisted_sipua.identity.caller_id import CallerId
    from twisted_sipua.phone.account import Account
    from twisted_sipua.phone.call import Call
    from twisted_sipua.phone.errors import PhoneError
    from twisted_sipua.phone.events import Event
    from twisted_sipua.phone.phone import Phone
    from twisted_sipua.phone.snapshots import AccountInfo, CallInfo, CallStats

__all__ = [
    "Account",
    "AccountInfo",
    "Call",
    "CallInfo",
    "CallStats",
    "CallerId",
    "Event",
    "Phone",
    "PhoneError",
]

# Loaded on first use: pytest imports this package in every run on a machine where it is installed.
_HOMES = {
    "Account": "phone.account",
    "AccountInfo": "phone.snapshots",
    "Call": "phone.call",
    "CallInfo": "phone.snapshots",
    "CallStats": "phone.snapshots",
    "CallerId": "identity.caller_id",
    "Event": "phone.events",
    "Phone": "phone.phone",
    "PhoneError": "phone.errors",
}

if not TYPE_CHECKING:

    def __getattr__(name: str) -> object:
        if name not in _HOMES:
            raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
        return getattr(import_module(f".{_HOMES[name]}", __name__), name)


def __dir__() -> list[str]:
    return __all__
