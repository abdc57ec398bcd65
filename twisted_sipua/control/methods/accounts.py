"""Methods that add, remove and register accounts."""

from twisted_sipua.control.methods.context import Context, in_background
from twisted_sipua.control.params import OnAccount
from twisted_sipua.phone.errors import PhoneError
from twisted_sipua.phone.settings.tables import AccountSettings
from twisted_sipua.phone.snapshots import AccountInfo


def add_account(context: Context, params: AccountSettings) -> AccountInfo:
    """Add an account and start registering it. It is not saved."""
    if not context.is_local and (params.password_file is not None or params.password_env is not None):
        raise PhoneError(
            "forbidden", "network clients cannot use password_file or password_env; send password"
        )
    return context.phone.add_account(params).info()


def remove_account(context: Context, params: OnAccount) -> AccountInfo:
    """End an account's calls, unregister it and forget it."""
    account = context.phone.account(params.account)
    in_background(account.remove())
    return account.info()


def register(context: Context, params: OnAccount) -> AccountInfo:
    """Register, or refresh the registration at once."""
    account = context.phone.account(params.account)
    account.register()
    return account.info()


def unregister(context: Context, params: OnAccount) -> AccountInfo:
    """Unregister, and keep the account."""
    account = context.phone.account(params.account)
    in_background(account.unregister())
    return account.info()
