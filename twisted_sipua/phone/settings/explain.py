"""Turns msgspec's validation errors into a sentence that names the key and the likely fix.

Values are not repeated, since one may be a password.
"""

import re
from collections.abc import Iterable
from difflib import get_close_matches

import msgspec
from msgspec import inspect

_PLACE = re.compile(r"(.*?)(?: - at `(?:key` in `)?\$\.?(\w*)[^`]*`)?", re.DOTALL)
_WORDS = {
    "str": "text in quotes",
    "int": "a whole number",
    "float": "a number",
    "bool": "true or false",
    "array": "a list in [brackets]",
    "object": "names with values",
    "bytes": "base64 text",
}


def suggestion(name: str, known: Iterable[str]) -> str:
    known = list(known)
    for close in get_close_matches(name[:40].strip().lower().replace("-", "_"), known, n=1):
        return f"did you mean {close}?"
    return "use " + ", ".join(known) if known else "there are none here"


def shown(name: str) -> str:
    """A name from outside, fit for one line."""
    return name if re.fullmatch(r"[\w.-]{1,40}", name) else repr(name[:40])


def explain(error: msgspec.ValidationError, kind: type[msgspec.Struct]) -> tuple[str, str]:
    """The key at fault (empty if there is none), and what is wrong with it."""
    text = str(error)
    if unknown := re.fullmatch(r"Object contains unknown field `(.*)`", text, re.DOTALL):
        return shown(unknown[1]), "unknown name; " + suggestion(unknown[1], kind.__struct_fields__)
    if missing := re.fullmatch(r"Object missing required field `(\w+)`", text):
        return missing[1], "it is required"
    place = _PLACE.fullmatch(text)
    assert place is not None
    problem, key = place[1], place[2] or ""
    if not key:
        key, _, rest = problem.partition(": ")
        return (key, rest) if key in kind.__struct_fields__ else ("", problem)
    if problem.startswith("Invalid enum value"):
        return key, "use one of " + ", ".join(map(_written, _choices(kind, key)))
    if mismatch := re.fullmatch(r"Expected `([^`]+)`, got `([^`]+)`", problem):
        wanted = " or ".join(_WORDS.get(word, word) for word in mismatch[1].split(" | ") if word != "null")
        unquoted = mismatch[2] == "str" and mismatch[1].startswith(("int", "float", "bool"))
        return key, f"it must be {wanted}" + (", without quotes" if unquoted else "")
    if bound := re.fullmatch(r"Expected `(\w+)` (.*)", problem):
        return key, f"it must be {_WORDS.get(bound[1], bound[1])} {bound[2]}"
    return key, problem[0].lower() + problem[1:]


def _written(value: object) -> str:
    return msgspec.json.encode(value).decode()


def _choices(kind: type[msgspec.Struct], key: str) -> tuple[object, ...]:
    info = inspect.type_info(kind)
    assert isinstance(info, inspect.StructType)
    pending = [field.type for field in info.fields if field.name == key]
    for found in pending:
        if isinstance(found, inspect.LiteralType):
            return tuple(found.values)
        if isinstance(found, inspect.Metadata):
            pending.append(found.type)
        elif isinstance(found, inspect.UnionType):
            pending.extend(found.types)
        elif isinstance(found, inspect.CollectionType):
            pending.append(found.item_type)
    return ()
