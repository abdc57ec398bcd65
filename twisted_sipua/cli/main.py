"""Where `sipua` starts. Twisted is imported only once the command line is known to be good."""

import signal
import sys
from typing import NoReturn

from .arguments import parse
from .exits import BY_SIGNAL


def main() -> NoReturn:
    try:
        options = parse(sys.argv[1:])
        from .runner import run

        run(options)
    except KeyboardInterrupt:
        sys.exit(BY_SIGNAL + signal.SIGINT)
