"""The one exception of the Python API."""

from collections.abc import Iterator
from contextlib import contextmanager

from twisted_sipua.media.frames import MediaError


class PhoneError(Exception):
    """`reason` is a stable word such as `no_such_call`; the message is a sentence for a person.

    `status` is the SIP status behind the error, where there is one.
    """

    def __init__(self, reason: str, message: str, status: int | None = None) -> None:
        super().__init__(message)
        self.reason = reason
        self.status = status


@contextmanager
def media_errors() -> Iterator[None]:
    try:
        yield
    except MediaError as error:
        raise PhoneError(error.reason, str(error)) from None
