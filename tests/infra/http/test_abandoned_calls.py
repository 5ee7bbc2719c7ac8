"""A queued call is not made once the client that wanted it has gone."""

import asyncio

import pytest

from gateway.web import graphql_http
from tests.support.harness import gid, hold, until
from tests.web.test_leaving import over_http, over_websocket


@pytest.mark.parametrize(
    ("transport", "how"), [(over_http, "application/json"), (over_websocket, "disconnect")]
)
async def test_queued_calls_are_dropped_when_their_client_leaves(
    start, sandbox, monkeypatch, transport, how
):
    monkeypatch.setattr(graphql_http, "WATCH_AFTER_SECONDS", 0)
    client, hyfin = await start("hyfin", each={"max_concurrency": 2}).listen(), sandbox["hyfin"]
    ids = " ".join(f'"{gid("Invoice", "hyfin", one)}"' for one in list(hyfin.bills)[:10])
    flights, release = client.runtime.sources["hyfin"].cache.flights, hold(hyfin)
    async with transport(client, f"{{ nodes(ids: [{ids}]) {{ id }} }}", how):
        await until(lambda: (len(hyfin.calls), len(flights)) == (2, 10))
    await asyncio.sleep(0.1)  # For the server to notice.
    release.set()
    await until(lambda: not flights)
    assert len(hyfin.calls) == 2
