"""Tags, branches and Call-IDs. They are unguessable, since knowing them is what lets a peer into a call."""

from os import urandom
from secrets import token_urlsafe

MAGIC_COOKIE = "z9hG4bK"


def new_tag() -> str:
    return urandom(5).hex()


def new_branch() -> str:
    return MAGIC_COOKIE + urandom(7).hex()


def new_call_id() -> str:
    return token_urlsafe(15)
