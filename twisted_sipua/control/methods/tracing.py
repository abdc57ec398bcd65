"""Methods that start and stop a client's trace."""

from twisted_sipua.control.methods.context import Context
from twisted_sipua.control.notifications.trace import TraceEnded
from twisted_sipua.control.params import DONE, Empty, Params


class StartTrace(Params, frozen=True):
    rtp: bool = False


def start_trace(context: Context, params: StartTrace) -> Empty:
    """Send this client each SIP message, masked, as `trace.packet`; with `rtp`, RTP and RTCP too."""
    context.trace.start(rtp=params.rtp)
    return DONE


def stop_trace(context: Context, params: Params) -> TraceEnded:
    """End this client's trace."""
    return context.trace.stop()
