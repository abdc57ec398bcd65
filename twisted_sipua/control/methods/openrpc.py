"""The OpenRPC document, generated from the types that validate requests and shape events."""

from functools import cache
from importlib.metadata import version
from typing import Any

import msgspec

from twisted_sipua.control.notifications.audio import AudioFrame
from twisted_sipua.control.notifications.trace import TracedPacket
from twisted_sipua.phone import events

# A method's name, parameters, result and summary.
Signature = tuple[str, type[msgspec.Struct], Any, str]


@cache
def describe(methods: tuple[Signature, ...]) -> dict[str, Any]:
    notifications: dict[str, type[msgspec.Struct]] = {
        kind.name: kind for kind in events.Event.__subclasses__() if kind.__module__ == events.__name__
    }
    notifications["call.audio"] = AudioFrame
    notifications["trace.packet"] = TracedPacket
    inlined = {*notifications.values(), *(params for _, params, _, _ in methods)}
    types = list(
        dict.fromkeys([*(kind for method in methods for kind in method[1:3]), *notifications.values()])
    )
    found, components = msgspec.json.schema_components(types, ref_template="#/components/schemas/{name}")
    schemas = dict(zip(types, found, strict=True))
    for kind in inlined:
        schemas[kind] = components.pop(schemas[kind]["$ref"].rpartition("/")[2])

    def entry(name: str, params: type[msgspec.Struct]) -> dict[str, Any]:
        required = schemas[params].get("required", ())
        named = [
            {"name": key, "required": key in required, "schema": schema}
            for key, schema in schemas[params].get("properties", {}).items()
        ]
        return {"name": name, "paramStructure": "by-name", "params": named}

    return {
        "openrpc": "1.3.2",
        "info": {"title": "twisted-sipua control channel", "version": version("twisted-sipua")},
        "methods": [
            {
                **entry(name, params),
                "summary": summary,
                "result": {"name": "result", "schema": schemas[result]},
            }
            for name, params, result, summary in methods
        ],
        # OpenRPC has no place for what a server sends unasked.
        "x-notifications": [entry(name, kind) for name, kind in notifications.items()],
        "components": {"schemas": components},
    }
