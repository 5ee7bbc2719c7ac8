"""A client that leaves causes no further provider calls, whatever carried its operation."""

import asyncio
from contextlib import asynccontextmanager

import pytest

from gateway.web import graphql_http
from tests.support.harness import hold, until
from tests.web.test_subscriptions import OLDER, opened, say

SUM = "totals { groups { count } }"
PLAIN, DEFERRED = f"{{ {SUM} }}", f"{{ __typename ... @defer {{ {SUM} }} }}"
BEFORE_THE_FIRST_PART = f"{{ {SUM} ... @defer {{ __typename }} }}"


@asynccontextmanager
async def over_http(client, query, accept):
    request = asyncio.create_task(client.post(query, headers={"accept": accept}))
    yield
    request.cancel()
    await asyncio.wait([request])


@asynccontextmanager
async def over_websocket(client, query, ending):
    options, start = (OLDER, "start") if ending == "stop" else ({}, "subscribe")
    async with opened(client, **options) as socket:
        await say(socket, type=start, id="1", payload={"query": query})
        yield
        if ending != "disconnect":
            await say(socket, type=ending, id="1")
            await asyncio.sleep(0.1)


@pytest.mark.parametrize("source", ["tamio", "aitronos"], ids=["scan", "shared index"])
@pytest.mark.parametrize(
    ("transport", "query", "how"),
    [
        (over_http, PLAIN, "application/json"),
        (over_http, DEFERRED, "multipart/mixed"),
        (over_http, BEFORE_THE_FIRST_PART, "multipart/mixed"),
        (over_http, PLAIN, "text/event-stream"),
        (over_http, DEFERRED, "text/event-stream"),
        (over_websocket, PLAIN, "complete"),
        (over_websocket, PLAIN, "disconnect"),
        (over_websocket, PLAIN, "stop"),
    ],
    ids=[
        "json",
        "defer",
        "defer early",
        "sse",
        "sse defer",
        "ws complete",
        "ws disconnect",
        "ws stop",
    ],
)
async def test_a_scan_stops_at_the_current_page_when_its_client_disconnects(
    start, sandbox, monkeypatch, source, transport, query, how
):
    monkeypatch.setattr(graphql_http, "WATCH_AFTER_SECONDS", 0)
    client, simulator = await start(source).listen(), sandbox[source]
    model = next(iter(simulator.bills.values()))
    for _ in range(300):
        simulator.add(model)
    release = hold(simulator)
    async with transport(client, query, how):
        await until(lambda: simulator.calls)
    await asyncio.sleep(0.1)  # For the server to notice.
    under_way = len(simulator.calls)
    release.set()
    await until(lambda: not client.runtime.sources[source].cache.flights)
    await asyncio.sleep(0.05)
    assert len(simulator.calls) == under_way
    await client.data(PLAIN)
    assert len(simulator.calls) > under_way
