"""Logs the loss of a registered flow and its return, once for all the accounts that share it."""

from twisted.logger import Logger

from twisted_sipua.sip.transport.flow import Flow

log = Logger(namespace="sipua")


class Outage:
    def __init__(self, flow: Flow, why: str, accounts: int, now: float) -> None:
        self._began: float | None = now
        log.warn(
            "Lost the {kind} to {hop}, which {accounts} used: {why}",
            kind=_kind(flow),
            hop=str(flow.hop),
            accounts="1 account" if accounts == 1 else f"{accounts} accounts",
            why=why,
        )

    def end(self, flow: Flow, now: float) -> None:
        """One of its accounts has registered again."""
        if self._began is not None:
            seconds, self._began = now - self._began, None
            log.info(
                "The {kind} to {hop} is back after {seconds:.1f} s",
                kind=_kind(flow),
                hop=str(flow.hop),
                seconds=seconds,
            )


def _kind(flow: Flow) -> str:
    return "connection" if flow.reliable else "path"
