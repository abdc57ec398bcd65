"""Remembering what was read from text that comes again and again, such as a signer's headers."""

from collections.abc import Callable
from functools import lru_cache, wraps
from typing import TypeVar

MAX_TEXTS = 256
MAX_CHARACTERS = 512

T = TypeVar("T")


def remembered(read: Callable[[str], T]) -> Callable[[str], T]:
    """Results are shared, so never change one. Long text is not kept, or a stranger could fill memory."""
    cached = lru_cache(maxsize=MAX_TEXTS)(read)

    @wraps(read)
    def read_once(text: str) -> T:
        return cached(text) if len(text) <= MAX_CHARACTERS else read(text)

    return read_once
