"""A call to a source, from the budget to the last retry."""

import asyncio
import time
from collections.abc import Awaitable
from itertools import count
from typing import cast

import httpx

from gateway.model.errors import (
    ProviderError,
    ProviderRateLimited,
    ProviderTimeout,
    ProviderUnavailable,
)
from gateway.model.http import Answer
from gateway.model.rate import Rate
from gateway.telemetry.logs import log
from gateway.telemetry.metrics import Metrics
from gateway.telemetry.tracing import Tracing
from gateway.upstream import retry
from gateway.upstream.budget import CallBudget, CallRecord
from gateway.upstream.download import Download
from gateway.upstream.download_hosts import DownloadHosts
from gateway.upstream.exchange import ForeignLink, HttpExchange
from gateway.upstream.faults import CONNECTION_FAULTS, Unreachable, cause_of
from gateway.upstream.throttle import Policy, Throttle

DOWNLOADS_PER_SLOT = 4


class Upstream:
    """Answers with any status but 408, 429 and 5xx are for the adapter to judge."""

    def __init__(
        self,
        policy: Policy,
        exchange: HttpExchange,
        throttle: Throttle,
        metrics: Metrics,
        tracing: Tracing,
    ) -> None:
        self._policy = policy
        self._source = policy.source
        self._base_path = exchange.base_target.rstrip(b"/")
        self._exchange = exchange
        self._throttle = throttle
        self._metrics = metrics
        self._tracing = tracing
        self._download_hosts = DownloadHosts(policy.source, policy.download_hosts, exchange)
        self._downloads = 0

    @property
    def max_concurrency(self) -> int:
        return self._policy.max_concurrency

    @property
    def rate(self) -> Rate | None:
        return self._throttle.rate

    async def until_idle(self) -> None:
        """Waits until a call would hold no other up."""
        await self._throttle.until_idle()

    def get(self, budget: CallBudget, target: str) -> Awaitable[Answer]:
        whole = self._base_path + target.encode()
        return cast(
            "Awaitable[Answer]", self._call(budget, whole, self._exchange.json_headers, False)
        )

    async def download(self, budget: CallBudget, url: str, with_key: bool) -> Download | Answer:
        """The file, or the answer that came instead. Only the source's origin gets the key."""
        if self._downloads >= DOWNLOADS_PER_SLOT * self._policy.max_concurrency:
            raise ProviderUnavailable(self._source, "has too many downloads under way")
        self._downloads += 1
        outcome = None
        try:
            outcome = await self._open(budget, url, with_key)
        finally:
            if not isinstance(outcome, httpx.Response):
                self._end_download()
        if isinstance(outcome, Answer):
            return outcome
        return Download(self._exchange, outcome, self._policy.timeout_seconds, self._end_download)

    async def _open(self, budget: CallBudget, url: str, with_key: bool) -> Answer | httpx.Response:
        headers = self._exchange.file_headers if with_key else self._exchange.keyless_headers
        deadline = time.monotonic() + self._policy.timeout_seconds
        try:
            return await self._call(budget, self._exchange.own_target(url), headers, True)
        except ForeignLink as link:
            elsewhere = link.url
        return await self._download_hosts.open(elsewhere, deadline)

    def _end_download(self) -> None:
        self._downloads -= 1

    async def _call(
        self, budget: CallBudget, target: bytes, headers: httpx.Headers, is_streamed: bool
    ) -> Answer | httpx.Response:
        """A streamed success is returned unread."""
        budget.charge()
        seconds = self._policy.timeout_seconds
        deadline = time.monotonic() + seconds
        try:
            # httpx's timeouts measure silence only, so a trickle would never end.
            async with asyncio.timeout(seconds) as timeout:
                for attempt in count(1):
                    await self._throttle.enter(deadline, may_book=not budget.is_background)
                    try:
                        budget.check_still_wanted()
                        return await self._attempt(budget, target, headers, is_streamed, timeout)
                    except ProviderError as failure:
                        delay = max(failure.retry_after or 0, retry.backoff(attempt))
                        is_last = attempt == retry.MAX_ATTEMPTS or not failure.retryable
                        if is_last or time.monotonic() + delay >= deadline:
                            raise
                    finally:
                        self._throttle.leave()
                    await asyncio.sleep(delay)
        except TimeoutError:
            pass
        raise ProviderTimeout(self._source, f"did not answer within {seconds:g} seconds")

    async def _attempt(
        self,
        budget: CallBudget,
        target: bytes,
        headers: httpx.Headers,
        is_streamed: bool,
        timeout: asyncio.Timeout,
    ) -> Answer | httpx.Response:
        began, outcome, cause = time.perf_counter(), "bad_response", None
        with self._tracing.span("provider call", {"gateway.source": self._source}) as annotate:
            try:
                response = await self._exchange.send(target, headers)
                status = response.status_code
                if is_streamed and status == 200:
                    result: Answer | httpx.Response = response
                else:
                    result = Answer(status, await self._exchange.read(response), response.headers)
                outcome = str(status)
            except ForeignLink:
                outcome = "3xx" if is_streamed else outcome
                raise
            except CONNECTION_FAULTS as fault:
                outcome, cause = "connection_failed", cause_of(fault)
                self._throttle.breaker.failed()
                raise Unreachable(self._source, cause) from None
            except asyncio.CancelledError:
                outcome = "timeout" if timeout.expired() else "cancelled"
                if timeout.expired():
                    self._throttle.breaker.failed()
                raise
            finally:
                annotate("gateway.outcome", outcome)
                self._record(budget, target, outcome, time.perf_counter() - began, cause)
        if retry.is_passing(status):
            raise await self._failure(cast(Answer, result))
        self._throttle.breaker.succeeded()
        return result

    async def _failure(self, answer: Answer) -> ProviderError:
        wait: float | None
        kind: type[ProviderError]
        if answer.status == 429:
            wait = retry.pause_after_429(answer.headers)
            await self._throttle.pause(wait)
            kind, problem = ProviderRateLimited, "asked the gateway to slow down"
        else:
            wait = retry.wait_after_failure(answer.headers)
            self._throttle.breaker.failed()
            kind = ProviderTimeout if answer.status == 408 else ProviderUnavailable
            problem = f"failed with HTTP {answer.status}"
        return kind(self._source, problem, retry_after=wait, trace_id=answer.trace_id)

    def _record(
        self, budget: CallBudget, target: bytes, outcome: str, seconds: float, cause: str | None
    ) -> None:
        self._metrics.provider_calls(self._source, _label(outcome)).inc()
        self._metrics.provider_seconds(self._source).observe(seconds)
        milliseconds = round(seconds * 1000, 1)
        if budget.records is not None:
            budget.records.append(CallRecord(self._source, target.decode(), outcome, milliseconds))
        if outcome not in ("200", "3xx", "404"):  # No path: it may hold an id or a search term.
            why = {"cause": cause} if cause else {}
            log.warning(
                "provider call", source=self._source, outcome=outcome, ms=milliseconds, **why
            )


def _label(outcome: str) -> str:
    """One of a fixed few, whatever status a provider sends."""
    return f"{outcome[0]}xx" if outcome.isdigit() and outcome != "429" else outcome
