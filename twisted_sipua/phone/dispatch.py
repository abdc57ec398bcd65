"""The one way in: each request goes to its call, its watch or its account, or is refused."""

from collections.abc import Coroutine
from typing import TYPE_CHECKING, Any

from twisted_sipua.phone.calls.setup.invitation import consider_invitation
from twisted_sipua.phone.capabilities import advertise, refuse_unsupported
from twisted_sipua.phone.messages import receive_message
from twisted_sipua.phone.watches.subscription import receive_unsolicited
from twisted_sipua.sip.dialog import dialog_id_of
from twisted_sipua.sip.transactions.server import Incoming
from twisted_sipua.sip.transport.flow import Flow
from twisted_sipua.wire.grammar import ParseError
from twisted_sipua.wire.message import Request
from twisted_sipua.wire.sdp import CONTENT_TYPE as SDP

if TYPE_CHECKING:
    from twisted_sipua.phone.wiring import Core

MAX_WAITING_REQUESTS = 500


class Dispatcher:
    def __init__(self, core: "Core") -> None:
        self._core = core
        self._waiting = 0

    def ack_received(self, ack: Request, flow: Flow) -> None:
        if entry := self._core.dialogs.get(dialog_id_of(ack)):
            with self._core.hub:
                entry[0].ack_received(ack)

    def request_received(self, incoming: Incoming) -> None:
        if refuse_unsupported(incoming):
            return
        with self._core.hub:
            if incoming.request.to.tag is None:
                self._serve(incoming, self._outside_dialog(incoming))
            else:
                self._inside_dialog(incoming)

    def _inside_dialog(self, incoming: Incoming) -> None:
        core, request = self._core, incoming.request
        dialog_id = dialog_id_of(request)
        if entry := core.dialogs.get(dialog_id):
            session, dialog = entry
            if not dialog.admit(incoming):
                incoming.reply(500, why="the CSeq is out of order")
            elif request.method == "OPTIONS":
                _describe_ourselves(incoming)
            elif request.method == "MESSAGE":
                self._serve(incoming, receive_message(session.line, incoming))
            else:
                session.request_received(incoming, dialog)
        elif request.method == "NOTIFY" and (subscription := core.subscriptions.get(dialog_id[:2])):
            subscription.notified(incoming)
        elif caller := core.unanswered.get(dialog_id[:2]):
            caller(incoming)
        else:
            incoming.reply(481)

    async def _outside_dialog(self, incoming: Incoming) -> None:
        request = incoming.request
        method = request.method
        if method in ("BYE", "UPDATE", "PRACK", "INFO"):
            incoming.reply(481)
            return
        line = await self._core.directory.find(request, incoming.flow)
        if incoming.is_answered:
            return
        if self._core.stopping:
            incoming.reply(503, headers=[("Retry-After", "10")], why="the phone is stopping")
        elif method == "OPTIONS" and (line is not None or request.uri.user is None):
            _describe_ourselves(incoming)
        elif line is None:
            incoming.reply(404)
        elif method == "INVITE":
            await consider_invitation(line, incoming)
        elif method == "MESSAGE":
            await receive_message(line, incoming)
        elif method == "NOTIFY":
            await receive_unsolicited(line, incoming)
        else:
            incoming.reply(403, why="a REFER is followed only inside a call")

    def _serve(self, incoming: Incoming, work: Coroutine[Any, Any, None]) -> None:
        """Only a request that has to wait, for DNS, STUN or a certificate, counts and can be refused."""
        task = self._core.tasks.start(_always_answering(incoming, work))
        if task.called:
            return
        # A registrar has as many places again, so that strangers cannot take them all.
        shares = 2 if self._core.directory.is_a_registrar(incoming.flow.hop.host) else 1
        if self._waiting >= shares * MAX_WAITING_REQUESTS:
            incoming.reply(503, headers=[("Retry-After", "10")], why="too many requests await their checks")
            task.cancel()
        else:
            self._waiting += 1
            task.addBoth(self._served)

    def _served(self, _: object) -> None:
        self._waiting -= 1

    def is_in_call(self, request: Request) -> bool:
        return dialog_id_of(request) in self._core.dialogs


async def _always_answering(incoming: Incoming, work: Coroutine[Any, Any, None]) -> None:
    try:
        await work
    except ParseError as error:
        incoming.reply(error.status, why=str(error))
    except Exception:
        incoming.reply(500)
        raise


def _describe_ourselves(incoming: Incoming) -> None:
    response = incoming.response(200)
    advertise(response)
    response.add("Accept", f"{SDP}, multipart/mixed, text/plain")
    incoming.send(response)
