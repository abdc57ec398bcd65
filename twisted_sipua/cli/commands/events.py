"""`sipua events`: the running phone's events, one a line."""

import time
from fnmatch import fnmatchcase

from twisted.internet.defer import Deferred

from twisted_sipua.cli import descriptions
from twisted_sipua.cli.context import Context
from twisted_sipua.cli.control_config import take_control_from_config
from twisted_sipua.cli.descriptions import Json
from twisted_sipua.cli.exits import Exit, Failed, usage_error
from twisted_sipua.cli.remote import ask, phone_gone, reach
from twisted_sipua.sip.timers import within


async def run(context: Context) -> None:
    options, shown = context.options, 0
    has_enough: Deferred[bool | None] = Deferred()

    def notified(name: str, params: Json) -> None:
        nonlocal shown
        if has_enough.called or not any(fnmatchcase(name, pattern) for pattern in options.words or "*"):
            return
        if options.json:
            context.print_json({"event": name, **params})
        else:
            clock = time.strftime("%H:%M:%S", time.localtime(params["time"]))
            context.say(f"{clock} {params['seq']:>4} {name:<17}{_describe(name, params)}")
        shown += 1
        if shown == options.count:
            has_enough.callback(True)

    take_control_from_config(options)
    client = await reach(context, notified)
    names = [each["name"] for each in (await ask(context, client, "rpc.discover"))["x-notifications"]]
    for pattern in options.words:
        if not any(fnmatchcase(name, pattern) for name in names):
            raise usage_error(f"no event is called {pattern!r}; there are {', '.join(names)}")
    if (await ask(context, client, "subscribe", {"since": options.since}))["missed"]:
        context.warn(f"some of the events after {options.since} are no longer kept")
    client.closed().addCallback(lambda _: None if has_enough.called else has_enough.callback(False))
    outcome = await (
        within(context.reactor, options.timeout, has_enough, None) if options.timeout else has_enough
    )
    if outcome is False:
        raise phone_gone()
    if outcome is None and options.count is not None:
        raise Failed(
            Exit.TIMEOUT, "timeout", f"{shown} of {options.count} events came in {options.timeout:g} s"
        )


def _describe(name: str, params: Json) -> str:
    if call := params.get("call"):
        return f"{call['id']} {_about_call(name, call, params)}"
    account = params.get("account") or {}
    if name == "message.received":
        return f"to {account['aor']} from {descriptions.party(params['caller_id'])}: {params['text']!r}"
    if name == "watch.changed":
        return f"{params['kind']} of {params['uri']}: {params['state']['status']}"
    problem = f": {account['error']['message']}" if account.get("error") else ""
    return f"{account.get('aor', '')} {account.get('state', '')}{problem}"


def _about_call(name: str, call: Json, params: Json) -> str:
    if name == "call.incoming":
        return f"to {call['account']} from {descriptions.party(call['caller_id'])}"
    if name == "call.ended":
        return f"{descriptions.ending(call['end'])} ({descriptions.quality(params['stats'])})"
    for key in ("digit", "status", "message"):
        if key in params:
            return str(params[key])
    marks = [key.replace("_", " ") for key in ("held", "remote_held", "muted", "encrypted") if call[key]]
    return ", ".join(filter(None, [call["state"], call["codec"], *marks])) + f" with {call['remote']}"
