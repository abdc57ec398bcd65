"""The Prometheus endpoint. Importing this needs the `metrics` extra."""

from collections import Counter
from collections.abc import Iterator
from functools import partial
from itertools import product
from typing import Any, get_args

import h11
from prometheus_client import CollectorRegistry, Metric, ProcessCollector, generate_latest
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily
from prometheus_client.registry import Collector

from twisted_sipua.control.transports.connection import Connections
from twisted_sipua.control.transports.endpoints import Listener
from twisted_sipua.control.transports.http import HttpConnection
from twisted_sipua.phone.events import AccountChanged, CallEnded, CallIncoming, Event
from twisted_sipua.phone.phone import Phone
from twisted_sipua.phone.snapshots import AccountState, Direction, Party

TEXT_FORMAT = "text/plain; version=0.0.4; charset=utf-8"


class PhoneCollector(Collector):
    """Labels come from short fixed lists: no address appears, and no caller can add a series."""

    def __init__(self, phone: Phone) -> None:
        self._phone = phone
        self._failures = 0
        self._ended = dict.fromkeys(product(get_args(Direction), get_args(Party), ("true", "false")), 0)
        self._verdicts = dict.fromkeys(("verified", "asserted", "suspect"), 0)
        self.close = phone.subscribe(self._count)

    def _count(self, event: Event) -> None:
        if isinstance(event, CallIncoming) and event.call.caller_id is not None:
            self._verdicts[event.call.caller_id.trust] += 1
        elif isinstance(event, CallEnded) and (end := event.call.end) is not None:
            self._ended[event.call.direction, end.by, "false" if end.status < 300 else "true"] += 1
        elif isinstance(event, AccountChanged) and event.account.state == "failed":
            self._failures += 1

    def collect(self) -> Iterator[Metric]:
        accounts = GaugeMetricFamily("sipua_accounts", "Accounts by registration state.", labels=["state"])
        account_states = Counter(account.info().state for account in self._phone.accounts.values())
        for state in get_args(AccountState):
            accounts.add_metric([state], account_states[state])
        yield accounts
        yield CounterMetricFamily("sipua_registration_failures", "Failed registrations.", self._failures)
        calls = GaugeMetricFamily("sipua_calls", "Calls in progress by state.", labels=["state"])
        call_states = Counter[str](call.info().state for call in self._phone.calls.values())
        for state in ("calling", "ringing", "active"):
            calls.add_metric([state], call_states[state])
        yield calls
        ended = CounterMetricFamily("sipua_calls_ended", "Ended calls.", labels=["direction", "by", "failed"])
        for labels, count in self._ended.items():
            ended.add_metric(labels, count)
        yield ended
        verdicts = CounterMetricFamily("sipua_caller_ids", "Incoming calls by caller ID.", labels=["trust"])
        for trust, count in self._verdicts.items():
            verdicts.add_metric([trust], count)
        yield verdicts
        yield CounterMetricFamily(
            "sipua_late_ticks", "Late ticks of the media clock.", self._phone.late_ticks
        )


class _Scrape(HttpConnection):
    def __init__(self, connections: Connections, registry: CollectorRegistry) -> None:
        super().__init__(connections)
        self._registry = registry

    def get(self, path: str, request: h11.Request) -> None:
        if path == "/metrics":
            self.respond(200, TEXT_FORMAT, generate_latest(self._registry))
        else:
            self.refuse(404, "The metrics are at /metrics.")


class MetricsServer:
    def __init__(self, reactor: Any, phone: Phone, endpoint: str) -> None:
        """Binds at once, or raises PhoneError."""
        registry = CollectorRegistry()
        self._connections = Connections(reactor)
        self._listener = Listener(reactor, endpoint, partial(_Scrape, self._connections, registry))
        self._collector = PhoneCollector(phone)
        registry.register(self._collector)
        ProcessCollector(registry=registry)
        self.url = self._listener.url("/metrics")

    def abandon(self) -> None:
        self._collector.close()
        self._listener.abandon()

    async def stop(self) -> None:
        self._collector.close()
        await self._listener.close()
        await self._connections.close()
