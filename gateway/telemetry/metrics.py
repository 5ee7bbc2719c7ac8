"""Prometheus metrics. Every label comes from the configuration or from a fixed list."""

import asyncio
import os
from collections.abc import Callable
from functools import cache
from typing import Literal

from prometheus_client import CollectorRegistry, Counter, Gauge, Histogram, generate_latest, values
from prometheus_client.multiprocess import MultiProcessCollector, mark_process_dead

WORKERS_DIRECTORY = "PROMETHEUS_MULTIPROC_DIR"
"""Names a folder in which workers add their figures up. It must be set before they start."""

_BUCKETS = (0.001, 0.005, 0.025, 0.1, 0.25, 0.5, 1, 2.5, 5, 10)


def follow_environment() -> None:
    """prometheus-client reads WORKERS_DIRECTORY on import. This is for when it is set later."""
    values.ValueClass = values.get_value_class()  # type: ignore[no-untyped-call]


def _check_directory() -> None:
    for name in (WORKERS_DIRECTORY, WORKERS_DIRECTORY.lower()):
        folder = os.environ.get(name)
        if folder is not None and not (os.path.isdir(folder) and os.access(folder, os.W_OK)):
            raise ValueError(
                f"{name}: {folder!r} is not a writable folder; create it, or unset this"
            )


class BatchedCounter:
    """Adds up each turn of the event loop, since a counter takes a lock for every increase."""

    def __init__(self, counter: Counter) -> None:
        self._counter = counter
        self._pending = 0

    def inc(self) -> None:
        if not self._pending:
            asyncio.get_running_loop().call_soon(self._flush)
        self._pending += 1

    def _flush(self) -> None:
        self._counter.inc(self._pending)
        self._pending = 0


class Metrics:
    """Each attribute takes its label values and gives the series, which it remembers."""

    def __init__(self) -> None:
        _check_directory()
        self._registry = CollectorRegistry()
        self.requests = cache(
            self._counter("requests", "HTTP requests answered.", "route", "status").labels
        )
        self.request_seconds = cache(
            self._histogram("request_seconds", "Time to answer a request.", "route").labels
        )
        self.errors = cache(self._counter("errors", "GraphQL errors sent.", "code").labels)
        self.provider_calls = cache(
            self._counter(
                "provider_calls", "Provider calls sent, including retries.", "source", "outcome"
            ).labels
        )
        self.provider_seconds = cache(
            self._histogram("provider_call_seconds", "Time for one provider call.", "source").labels
        )
        reads = self._counter("cache_reads", "Cache reads, by their result.", "source", "result")
        self.cache_reads = cache(lambda *labels: BatchedCounter(reads.labels(*labels)))
        self.breaker_open = self._gauge(
            "breaker_open", "1 while the source's circuit breaker is open in any worker."
        )
        self.sync_calls = cache(
            self._counter("sync_calls", "Calls that the mirror's sync sent.", "source").labels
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
        if WORKERS_DIRECTORY not in os.environ:
            return generate_latest(self._registry)
        registry = CollectorRegistry()
        MultiProcessCollector(registry)  # type: ignore[no-untyped-call]
        return generate_latest(registry)

    def close(self) -> None:
        if WORKERS_DIRECTORY in os.environ:
            mark_process_dead(os.getpid())  # type: ignore[no-untyped-call]

    def _counter(self, name: str, help_text: str, *labels: str) -> Counter:
        return Counter(f"gateway_{name}", help_text, labels, registry=self._registry)

    def _gauge(
        self, name: str, help_text: str, mode: Literal["livemax", "livemostrecent"] = "livemax"
    ) -> Callable[[str], Gauge]:
        """By source. `mode` says which worker's value counts."""
        gauge = Gauge(
            f"gateway_{name}",
            help_text,
            ["source"],
            registry=self._registry,
            multiprocess_mode=mode,
        )
        return cache(gauge.labels)

    def _histogram(self, name: str, help_text: str, *labels: str) -> Histogram:
        return Histogram(
            f"gateway_{name}", help_text, labels, registry=self._registry, buckets=_BUCKETS
        )
