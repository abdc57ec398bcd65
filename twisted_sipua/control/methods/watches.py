"""Methods that follow presence, busy lamps and voicemail."""

from twisted_sipua.control.methods.context import Context
from twisted_sipua.control.params import DONE, AccountId, Empty, Params
from twisted_sipua.phone.snapshots import WatchKind


class Watch(Params, frozen=True):
    uri: str
    kind: WatchKind
    account: AccountId = None


def add_watch(context: Context, params: Watch) -> Empty:
    """Follow someone's presence, busy lamp or voicemail."""
    context.phone.account(params.account).watch(params.uri, params.kind)
    return DONE


def remove_watch(context: Context, params: Watch) -> Empty:
    """Stop following."""
    context.phone.account(params.account).unwatch(params.uri, params.kind)
    return DONE
