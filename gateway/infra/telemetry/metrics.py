"""Defines the Prometheus metrics. Every label comes from the configuration or from a fixed list."""

import asyncio
import os
from collections.abc import Callable
from functools import cache
from typing import Literal

from prometheus_client import CollectorRegistry, Counter, Gauge, Histogram, generate_latest, values
from prometheus_client.multiprocess import MultiProcessCollector, mark_process_dead

MULTIPROCESS_DIR_VARIABLE = "PROMETHEUS_MULTIPROC_DIR"
"""This variable names the folder where workers combine metrics. It is set before they start."""

_BUCKETS = (0.001, 0.005, 0.025, 0.1, 0.25, 0.5, 1, 2.5, 5, 10)


def reload_multiprocess_mode() -> None:
    """Makes prometheus-client read its variable again, which it otherwise does only on import."""
    values.ValueClass = values.get_value_class()  # type: ignore[no-untyped-call]


def _check_directory() -> None:
    for name in (MULTIPROCESS_DIR_VARIABLE, MULTIPROCESS_DIR_VARIABLE.lower()):
        folder = os.environ.get(name)
        if folder is not None and not (os.path.isdir(folder) and os.access(folder, os.W_OK)):
            problem = f"{folder!r} is not a writable folder; create it, or unset this"
            raise ValueError(f"{name}: {problem}")


class Metrics:
    """Each attribute is a function that takes label values and returns that series."""

    def __init__(self) -> None:
        _check_directory()
        self._registry = CollectorRegistry()
        self.requests = self._counter("requests", "HTTP requests answered.", "route", "status")
        self.request_seconds = self._histogram(
            "request_seconds", "Time to answer a request.", "route"
        )
        self.errors = self._counter("errors", "GraphQL errors sent.", "code")
        self.provider_calls = self._counter(
            "provider_calls", "Provider calls sent, including retries.", "source", "outcome"
        )
        self.provider_seconds = self._histogram(
            "provider_call_seconds", "Time for one provider call.", "source"
        )
        self.cache_reads = self._counter(
            "cache_reads", "Cache reads, by their result.", "source", "result"
        )
        self.breaker_open = self._gauge(
            "breaker_open", "1 while the source's circuit breaker is open in any worker."
        )
        self.sync_calls = self._counter(
            "sync_calls", "Calls that the mirror's sync sent.", "source"
        )
        # The worker that is scraped sets these two, so the others' values are out of date.
        self.mirror_age = self._gauge(
            "mirror_age_seconds", "Time since a source's syncedAt.", "livemostrecent"
        )
        self.mirror_invoices = self._gauge(
            "mirror_invoices", "Invoices of a source in the mirror.", "livemostrecent"
        )
        self.before_scrape: list[Callable[[], None]] = []
        self._tasks = Gauge(
            "gateway_tasks",
            "Running asyncio tasks, as of each worker's last scrape. Steady growth is a leak.",
            registry=self._registry,
            multiprocess_mode="livesum",
        )

    def render(self) -> bytes:
        for set_gauges in self.before_scrape:
            set_gauges()
        self._tasks.set(len(asyncio.all_tasks()))
        if MULTIPROCESS_DIR_VARIABLE not in os.environ:
            return generate_latest(self._registry)
        registry = CollectorRegistry()
        MultiProcessCollector(registry)  # type: ignore[no-untyped-call]
        return generate_latest(registry)

    def close(self) -> None:
        if MULTIPROCESS_DIR_VARIABLE in os.environ:
            mark_process_dead(os.getpid())  # type: ignore[no-untyped-call]

    def _counter(self, name: str, text: str, *labels: str) -> Callable[..., Counter]:
        return cache(Counter(name, text, labels, "gateway", registry=self._registry).labels)

    def _gauge(
        self, name: str, text: str, mode: Literal["livemax", "livemostrecent"] = "livemax"
    ) -> Callable[[str], Gauge]:
        """Creates a gauge by source. `mode` says which worker's value counts."""
        gauge = Gauge(
            name, text, ["source"], "gateway", registry=self._registry, multiprocess_mode=mode
        )
        return cache(gauge.labels)

    def _histogram(self, name: str, text: str, label: str) -> Callable[[str], Histogram]:
        times = Histogram(name, text, [label], "gateway", registry=self._registry, buckets=_BUCKETS)
        return cache(times.labels)
