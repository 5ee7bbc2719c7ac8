"""Defines what stands behind an adapter's `get`: a provider's API, or a folder."""

from collections.abc import AsyncGenerator, Mapping
from typing import Protocol

from gateway.infra.http.budget import CallBudget
from gateway.infra.http.response import Response
from gateway.infra.http.throttle import Throttle


class OpenFile(Protocol):
    """Whoever opens one must close it, once."""

    @property
    def headers(self) -> Mapping[str, str]: ...

    def chunks(self) -> AsyncGenerator[bytes, None]: ...

    async def close(self) -> None: ...


class SourceClient(Protocol):
    max_concurrency: int
    throttle: Throttle

    async def get(self, budget: CallBudget, target: str) -> Response:
        """Fetches a path and query. It raises a ProviderError for an outage."""

    async def download(self, budget: CallBudget, url: str, with_key: bool) -> OpenFile | Response:
        """Opens a file, or returns the response that came instead of it."""
