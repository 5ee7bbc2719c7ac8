"""Makes one call to a provider, from charging the budget to the last retry."""

import asyncio
import time
from collections.abc import Mapping
from itertools import count
from typing import cast

import httpx

from gateway.infra.http import retry
from gateway.infra.http.budget import CallBudget, CallRecord
from gateway.infra.http.downloads import ANONYMOUS_HEADERS, Download, open_on_download_host
from gateway.infra.http.errors import ConnectionFailed, CrossOriginLink, ProviderUnreachable
from gateway.infra.http.origin import OriginClient, request_headers
from gateway.infra.http.response import Response
from gateway.infra.http.throttle import Throttle
from gateway.infra.telemetry.logs import log
from gateway.infra.telemetry.metrics import Metrics
from gateway.infra.telemetry.tracing import Tracing
from gateway.model.errors import (
    ProviderError,
    ProviderRateLimited,
    ProviderTimeout,
    ProviderUnavailable,
)

DOWNLOADS_PER_SLOT = 4


class ProviderClient:
    """Calls one source. It raises for 408, 429 and 5xx, and the adapter judges other statuses."""

    def __init__(
        self,
        origin: OriginClient,
        credentials: Mapping[str, str],
        throttle: Throttle,
        metrics: Metrics,
        tracing: Tracing,
    ) -> None:
        self.max_concurrency = throttle.policy.max_concurrency
        self.throttle = throttle
        self._policy = throttle.policy
        self._origin = origin
        self._source = origin.source
        self._base_path = origin.base_url.raw_path.rstrip(b"/")
        self._json_headers = request_headers("application/json", credentials)
        self._file_headers = request_headers("*/*", credentials)
        self._metrics = metrics
        self._tracing = tracing
        self._open_downloads = 0

    async def get(self, budget: CallBudget, target: str) -> Response:
        """Fetches a path and query below the source's base URL."""
        full_target = self._base_path + target.encode()
        response = await self._call(budget, full_target, self._json_headers, stream=False)
        return cast(Response, response)

    async def download(self, budget: CallBudget, url: str, with_key: bool) -> Download | Response:
        """Opens a file, or returns the response that came instead of it."""
        if self._open_downloads >= DOWNLOADS_PER_SLOT * self.max_concurrency:
            raise ProviderUnavailable(self._source, "has too many downloads under way")
        self._open_downloads += 1
        response = None
        try:
            response = await self._open_file(budget, url, with_key)
        finally:
            if not isinstance(response, httpx.Response):
                self._end_download()
        if isinstance(response, Response):
            return response
        return Download(self._origin, response, self._policy.timeout_seconds, self._end_download)

    async def _open_file(
        self, budget: CallBudget, url: str, with_key: bool
    ) -> Response | httpx.Response:
        headers = self._file_headers if with_key else ANONYMOUS_HEADERS
        deadline = time.monotonic() + self._policy.timeout_seconds
        try:
            return await self._call(budget, self._origin.resolve_link(url), headers, stream=True)
        except CrossOriginLink as link:
            file_url = link.url
        try:
            async with asyncio.timeout(deadline - time.monotonic()):
                allowed_hosts = self._policy.download_hosts
                return await open_on_download_host(self._origin, allowed_hosts, file_url)
        except TimeoutError:
            raise ProviderTimeout(self._source, "has a download host that is too slow") from None

    def _end_download(self) -> None:
        self._open_downloads -= 1

    async def _call(
        self, budget: CallBudget, target: bytes, headers: httpx.Headers, stream: bool
    ) -> Response | httpx.Response:
        """Retries until the deadline. With `stream`, a successful response is returned unread."""
        budget.charge()
        seconds = self._policy.timeout_seconds
        deadline = time.monotonic() + seconds
        try:
            # httpx's timeouts only measure silence, so they would never end a trickle.
            async with asyncio.timeout(seconds) as timeout:
                for attempt in count(1):
                    await self.throttle.acquire(deadline, may_wait=not budget.is_background)
                    try:
                        budget.check_not_abandoned()
                        return await self._attempt(budget, target, headers, stream, timeout)
                    except ProviderError as error:
                        delay = max(error.retry_after or 0, retry.backoff(attempt))
                        is_last = attempt == retry.MAX_ATTEMPTS or not error.retryable
                        if is_last or time.monotonic() + delay >= deadline:
                            raise
                    finally:
                        self.throttle.release()
                    await asyncio.sleep(delay)
        except TimeoutError:
            pass
        raise ProviderTimeout(self._source, f"did not answer within {seconds:g} seconds")

    async def _attempt(
        self,
        budget: CallBudget,
        target: bytes,
        headers: httpx.Headers,
        stream: bool,
        timeout: asyncio.Timeout,
    ) -> Response | httpx.Response:
        began, outcome, cause = time.perf_counter(), "bad_response", None
        with self._tracing.span("provider call", {"gateway.source": self._source}) as annotate:
            try:
                response = await self._origin.send(target, headers)
                status = response.status_code
                body = None if stream and status == 200 else await self._origin.read(response)
                outcome = str(status)
            except CrossOriginLink:
                outcome = "3xx" if stream else outcome
                raise
            except ConnectionFailed as error:
                outcome, cause = "connection_failed", str(error)
                self.throttle.breaker.record_failure()
                raise ProviderUnreachable(self._source, cause) from None
            except asyncio.CancelledError:
                outcome = "timeout" if timeout.expired() else "cancelled"
                if timeout.expired():
                    self.throttle.breaker.record_failure()
                raise
            finally:
                annotate("gateway.outcome", outcome)
                self._record(budget, target, outcome, time.perf_counter() - began, cause)
        if retry.is_retryable(status):
            raise await self._retryable_error(Response(status, body or b"", response.headers))
        self.throttle.breaker.record_success()
        return response if body is None else Response(status, body, response.headers)

    async def _retryable_error(self, response: Response) -> ProviderError:
        error_type: type[ProviderError]
        wait: float | None
        if response.status == 429:
            wait = retry.pause_after_429(response.headers)
            await self.throttle.pause(wait)
            error_type, problem = ProviderRateLimited, "asked the gateway to slow down"
        else:
            wait = retry.wait_after_failure(response.headers)
            self.throttle.breaker.record_failure()
            error_type = ProviderTimeout if response.status == 408 else ProviderUnavailable
            problem = f"failed with HTTP {response.status}"
        return error_type(self._source, problem, retry_after=wait, trace_id=response.trace_id)

    def _record(
        self, budget: CallBudget, target: bytes, outcome: str, seconds: float, cause: str | None
    ) -> None:
        # Statuses are grouped, so that a provider cannot create any number of labels.
        label = f"{outcome[0]}xx" if outcome.isdigit() and outcome != "429" else outcome
        self._metrics.provider_calls(self._source, label).inc()
        self._metrics.provider_seconds(self._source).observe(seconds)
        ms = round(seconds * 1000, 1)
        if budget.records is not None:
            budget.records.append(CallRecord(self._source, target.decode(), outcome, ms))
        if outcome not in ("200", "3xx", "404"):
            # The path is not logged, because it may contain an id or a search term.
            details = {"cause": cause} if cause else {}
            log.warning("provider call", source=self._source, outcome=outcome, ms=ms, **details)
