"""The Date header (RFC 3261 section 20.17)."""

import email.utils
from datetime import UTC

from twisted_sipua.wire.grammar import ParseError, excerpt


def format_date(seconds: float) -> str:
    return email.utils.formatdate(seconds, usegmt=True)


def parse_date(text: str) -> float:
    try:
        moment = email.utils.parsedate_to_datetime(text[:100])
        return (moment if moment.tzinfo else moment.replace(tzinfo=UTC)).timestamp()
    except (ValueError, OverflowError, IndexError, TypeError):
        raise ParseError(f"bad Date {excerpt(text)}") from None
