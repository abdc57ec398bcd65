"""How a command ends."""

from enum import IntEnum


class Exit(IntEnum):
    OK = 0
    UNMET = 1
    USAGE = 2
    REFUSED = 3
    TIMEOUT = 4
    NETWORK = 5
    LOCAL = 6
    NO_DAEMON = 7
    BUG = 70


MEANINGS = {
    Exit.OK: "success",
    Exit.UNMET: "an expectation was not met",
    Exit.USAGE: "the command line is wrong",
    Exit.REFUSED: "the call, the registration or the request was refused",
    Exit.TIMEOUT: "--timeout ran out",
    Exit.NETWORK: "DNS, a connection or TLS failed, or the call was lost",
    Exit.LOCAL: "a file, a setting or a port cannot be used",
    Exit.NO_DAEMON: "the running phone cannot be reached, or went away",
    Exit.BUG: "an internal error",
}
BY_SIGNAL = 128  # plus the signal's number, as in the shell


class Failed(Exception):
    """`reason` is a stable word for `--json`, and the message is a sentence for a person."""

    def __init__(self, code: int, reason: str, message: str) -> None:
        super().__init__(message)
        self.code, self.reason = code, reason


def usage_error(message: str) -> Failed:
    return Failed(Exit.USAGE, "usage", message)
