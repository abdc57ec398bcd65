"""Where `sipua` starts."""

import argparse
from typing import Any, NoReturn


def main() -> NoReturn:
    parser = argparse.ArgumentParser(prog="sipua")
    demo = parser.add_subparsers(required=True).add_parser("demo", help="show each kind of caller ID")
    demo.add_argument("--json", action="store_true", help="print the report as JSON")
    options = parser.parse_args()

    from twisted.internet.task import react

    from .demo import run_demo

    async def run(reactor: Any) -> None:
        raise SystemExit(await run_demo(reactor, as_json=options.json))

    react(run)
