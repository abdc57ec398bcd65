"""`sipua trace`: the running phone's SIP messages, as text, a ladder or a capture."""

import time

from twisted_sipua.cli.calls.capture import capturing_through
from twisted_sipua.cli.context import Context
from twisted_sipua.cli.control_config import take_control_from_config
from twisted_sipua.cli.remote import phone_gone, reach
from twisted_sipua.sip.timers import within
from twisted_sipua.sip.trace import Packet


async def run(context: Context) -> None:
    options = context.options
    context.report = {"messages": 0, "ladder": None}

    def show(packet: Packet, at: float) -> None:
        context.report["messages"] += 1
        if not options.ladder and options.pcap is None:
            context.say(f"{time.strftime('%H:%M:%S', time.localtime(at))} {packet.heading}")
            for line in [*packet.text.split("\n"), ""]:
                context.say(line)

    take_control_from_config(options)
    client = await reach(context)
    context.has_cleanup = True
    async with capturing_through(context, client, show):
        context.say("Tracing the running phone" + ("" if options.duration else "; Ctrl-C ends it"))
        gone = client.closed().addCallback(lambda _: True)
        if await context.wait(
            gone if options.duration is None else within(context.reactor, options.duration, gone, False)
        ):
            raise phone_gone()
