import asyncio
import json
import time
from contextlib import asynccontextmanager
from copy import copy
from functools import partial
from hashlib import sha256

import pytest
from websockets import ConnectionClosed, InvalidStatus
from websockets.asyncio.client import connect

from gateway.execution import engine
from gateway.invoices import subscriptions
from gateway.web import exchange, graphql_ws, streams
from tests.support.harness import AUTH, STAFF_KEY, bearer, codes, first, hold, token, until

CHANGED = "subscription { invoiceChanged { nativeId paymentStatus } }"
OLDER = {"subprotocols": ["graphql-ws"]}
MULTIPART = 'multipart/mixed;subscriptionSpec="1.0", application/json'


@pytest.fixture
async def client(start):
    return await start(auth=AUTH, limits={"max_subscriptions": 2}).listen()


def socket_to(client, **options):
    url = client.url.replace("http", "ws") + "/graphql"
    return connect(url, **{"subprotocols": ["graphql-transport-ws"], "proxy": None} | options)


async def say(socket, **message):
    await socket.send(json.dumps(message))


async def hear(socket):
    """The next message that is not a keep-alive."""
    while (message := json.loads(await asyncio.wait_for(socket.recv(), 15))) == {"type": "ka"}:
        pass
    return message


async def close_code(socket):
    await asyncio.wait_for(socket.wait_closed(), 15)
    return socket.close_code


@asynccontextmanager
async def opened(client, credential=STAFF_KEY, **options):
    async with socket_to(client, **options) as socket:
        await say(socket, type="connection_init", payload={"Authorization": f"Bearer {credential}"})
        assert await hear(socket) == {"type": "connection_ack"}
        yield socket


@asynccontextmanager
async def over_websocket(client, query, credential):
    async def results():
        while (message := await hear(socket))["type"] == "next":
            yield message["payload"]
        if message["type"] == "error":
            yield {"errors": message["payload"]}

    async with opened(client, credential) as socket:
        await say(socket, type="subscribe", id="1", payload={"query": query})
        yield results()


@asynccontextmanager
async def over_older_websocket(client, query, credential):
    async def results():
        while (message := await hear(socket))["type"] == "data":
            yield message["payload"]
        if message["type"] == "error":
            yield {"errors": [message["payload"]]}

    async with opened(client, credential, **OLDER) as socket:
        await say(socket, type="start", id="1", payload={"query": query})
        yield results()


def streamed(client, query, credential, accept):
    headers = {"accept": accept, **bearer(credential)}
    return client.http.stream("POST", "/graphql", json={"query": query}, headers=headers)


@asynccontextmanager
async def over_sse(client, query, credential):
    async with streamed(client, query, credential, "text/event-stream") as response:
        lines = (line.removeprefix("data: ") async for line in response.aiter_lines())
        yield (json.loads(line) async for line in lines if line.startswith("{"))


@asynccontextmanager
async def over_multipart(client, query, credential):
    """A query, and a subscription that is refused, come as one line of plain JSON."""
    async with streamed(client, query, credential, MULTIPART) as response:
        parts = (json.loads(line) async for line in response.aiter_lines() if line.startswith("{"))
        yield (part.get("payload") or part async for part in parts if part)


TRANSPORTS = {
    "ws": over_websocket,
    "older ws": over_older_websocket,
    "sse": over_sse,
    "multipart": over_multipart,
}


@pytest.fixture(params=TRANSPORTS)
def transport(request):
    return TRANSPORTS[request.param]


@pytest.fixture
def subscribe(transport, client):
    return lambda query=CHANGED, credential=STAFF_KEY: transport(client, query, credential)


async def announce(client, simulator, *bills):
    await until(lambda: client.runtime.subscriptions.subscriber_count)
    for bill in bills:
        await client.deliver(simulator.name, simulator.webhook(bill))


async def test_each_webhook_brings_the_invoice_read_afresh(client, sandbox, subscribe):
    hyfin = sandbox["hyfin"]
    bill = first(hyfin, lambda b: b.state == "issued" and not b.payments)
    async with subscribe() as results:
        for status in ("UNPAID", "PAID"):
            await announce(client, hyfin, bill)
            assert await anext(results) == {
                "data": {"invoiceChanged": {"nativeId": bill.id, "paymentStatus": status}}
            }
            hyfin.pay(bill)
    await until(lambda: client.runtime.subscriptions.subscriber_count == 0)


async def test_a_customer_gets_events_only_for_their_own_invoices(client, sandbox, subscribe):
    alguna, mine = sandbox["alguna"], first(sandbox["alguna"])
    theirs, failing = [bill for bill in alguna.bills.values() if bill.customer != mine.customer][:2]
    alguna.fail(500, path=failing.id)
    async with subscribe(
        credential=token(invoice_customers={"alguna": mine.customer.id})
    ) as results:
        await announce(client, alguna, theirs, failing, alguna.add(mine, state="draft"), mine)
        assert (await anext(results))["data"]["invoiceChanged"]["nativeId"] == mine.id


async def test_sources_narrow_a_subscription_and_a_failed_read_does_not_end_it(
    client, sandbox, subscribe
):
    tamio = sandbox["tamio"]
    async with subscribe(
        'subscription { invoiceChanged(sources: ["tamio"]) { number } }'
    ) as results:
        tamio.fail(401, times=1)
        await announce(client, sandbox["hyfin"], first(sandbox["hyfin"]))
        await announce(client, tamio, first(tamio))
        assert codes(await anext(results)) == ["PROVIDER_AUTH_FAILED"]
        await announce(client, tamio, first(tamio))
        assert await anext(results) == {"data": {"invoiceChanged": {"number": "TM-2001"}}}
    assert not sandbox["hyfin"].calls


@pytest.mark.parametrize(
    ("query", "code"),
    [
        ('subscription { invoiceChanged(sources: ["nope"]) { id } }', "BAD_USER_INPUT"),
        (
            "subscription { invoiceChanged { " + "correctionOf { " * 20 + "id" + " }" * 22,
            "LIMIT_EXCEEDED",
        ),
    ],
    ids=["source", "depth"],
)
async def test_a_subscription_is_validated_like_a_query(subscribe, query, code):
    async with subscribe(query) as results:
        assert [codes(result) async for result in results] == [[code]]


async def test_a_query_runs_over_the_subscription_transports(subscribe):
    async with subscribe("{ __typename }") as results:
        assert [result async for result in results] == [{"data": {"__typename": "Query"}}]


async def test_a_subscription_ends_when_the_token_expires(client, subscribe):
    client.clock.skip(998.5)
    async with subscribe(credential=token(invoice_role="staff", exp=time.time() + 1000)) as results:
        assert [codes(result) async for result in results] == [["UNAUTHENTICATED"]]


async def test_no_event_is_sent_after_the_token_has_expired(client, sandbox, subscribe):
    hyfin, release = sandbox["hyfin"], hold(sandbox["hyfin"])
    async with subscribe(credential=token(invoice_role="staff", exp=time.time() + 1000)) as results:
        await announce(client, hyfin, first(hyfin))
        client.clock.skip(1001)
        release.set()
        assert [codes(result) async for result in results] == [["UNAUTHENTICATED"]]


async def test_subscriptions_count_against_the_client_rate(start, transport):
    client = await start(auth=AUTH, limits={"client_rate": "1/hour"}).listen()
    await client.data("{ __typename }", token=STAFF_KEY)
    if transport is over_sse:  # Its client waits and tries again after a status.
        async with streamed(client, CHANGED, STAFF_KEY, "text/event-stream") as response:
            assert response.status_code == 429
    else:
        async with transport(client, CHANGED, STAFF_KEY) as results:
            assert [codes(result) async for result in results] == [["RATE_LIMITED"]]


async def test_a_customer_may_be_held_to_trusted_documents(start, tmp_path, transport):
    manifest = tmp_path / "manifest.json"
    manifest.write_text(json.dumps({"one": "{ __typename }"}))
    documents = {"manifests": [manifest], "customers_trusted_only": True}
    client = await start(auth=AUTH, documents=documents).listen()
    async with transport(client, CHANGED, token()) as results:
        assert [codes(result) async for result in results] == [["FORBIDDEN"]]


async def test_shutdown_ends_a_subscription_so_that_clients_reconnect(client, transport, subscribe):
    async with subscribe() as results:
        await until(lambda: client.runtime.subscriptions.subscriber_count)
        client._server.should_exit = True
        if transport in (over_websocket, over_older_websocket):
            with pytest.raises(ConnectionClosed, match="1012"):
                await anext(results)
        else:
            said = [result["errors"][0]["message"] async for result in results]
            stopping = ["The server is stopping. Subscribe again."]
            assert said == ([] if transport is over_sse else stopping)
    await until(lambda: client.runtime.subscriptions.subscriber_count == 0)


@pytest.mark.parametrize(
    ("accept", "heartbeat"), [("text/event-stream", ":"), (MULTIPART, "{}")], ids=["sse", "parts"]
)
async def test_a_silent_stream_has_heartbeats(client, monkeypatch, accept, heartbeat):
    monkeypatch.setattr(streams, "HEARTBEAT_SECONDS", 0.01)
    async with streamed(client, CHANGED, STAFF_KEY, accept) as response, asyncio.timeout(10):
        beats = (line async for line in response.aiter_lines() if line == heartbeat)
        assert [await anext(beats) for _ in range(3)] == [heartbeat] * 3


@pytest.mark.parametrize("accept", ["application/json", "multipart/mixed;deferSpec=20220824"])
async def test_a_subscription_that_cannot_be_carried_is_told_what_to_accept(client, accept):
    response = await client.post(CHANGED, token=STAFF_KEY, headers={"accept": accept})
    assert (response.status_code, "subscriptionSpec=1.0" in response.text) == (406, True)


@pytest.mark.parametrize(
    ("query", "code"),
    [
        ("subscription { invoiceChanged { nope } }", "GRAPHQL_VALIDATION_FAILED"),
        ("subscription {", "GRAPHQL_PARSE_FAILED"),
        ("query($n: Int!) { invoices(first: $n) { nodes { id } } }", "BAD_USER_INPUT"),
        ("query A { __typename } query B { __typename }", "BAD_USER_INPUT"),
    ],
    ids=["field", "syntax", "variable", "operation"],
)
async def test_a_refused_operation_is_an_event_on_an_accepted_stream(client, query, code):
    response = await client.post(query, token=STAFF_KEY, headers={"accept": "text/event-stream"})
    event, end = response.text.strip().split("\n\n")
    assert (response.status_code, end) == (200, "event: complete\ndata:")
    assert codes(json.loads(event.removeprefix("event: next\ndata: "))) == [code]


async def test_a_subscriber_that_falls_behind_is_dropped(client, sandbox, subscribe, monkeypatch):
    monkeypatch.setattr(subscriptions, "MAX_BACKLOG", 3)
    monkeypatch.setattr(engine, "MAX_EVENTS_AT_ONCE", 1)
    alguna, release = sandbox["alguna"], hold(sandbox["alguna"], "/customers")
    async with subscribe("subscription { invoiceChanged { customer { name } } }") as results:
        await announce(client, alguna, *list(alguna.bills.values())[:10])
        await until(lambda: len(alguna.calls) > 10)
        await client.data("{ invoices(first: 1) { nodes { id } } }", token=STAFF_KEY)
        release.set()
        assert [codes(result) async for result in results][-1] == ["LIMIT_EXCEEDED"]


async def test_changes_that_cannot_be_read_in_time_end_the_subscription(
    client, sandbox, subscribe, monkeypatch
):
    monkeypatch.setattr(subscriptions, "MAX_UNREAD", 3)
    hyfin, release = sandbox["hyfin"], hold(sandbox["hyfin"])
    async with subscribe() as results:
        await announce(client, hyfin, *list(hyfin.bills.values())[:20])
        assert [codes(result) async for result in results] == [["LIMIT_EXCEEDED"]]
        release.set()
    assert len(hyfin.calls) <= 16


async def heard(results, count):
    return [(await anext(results))["data"]["invoiceChanged"]["nativeId"] for _ in range(count)]


@pytest.mark.parametrize("ttl", [0, 60])
async def test_a_burst_is_read_once_and_reaches_only_those_who_may_see_it(start, sandbox, ttl):
    client = start("alguna", auth=AUTH, cache={"ttl_seconds": ttl})
    provider = copy(client)  # It goes on calling the app directly, which is quicker.
    await client.listen()
    alguna, mine = sandbox["alguna"], first(sandbox["alguna"])
    theirs = first(alguna, lambda bill: bill.customer != mine.customer)
    burst, release = [alguna.add(theirs) for _ in range(300)], hold(alguna)
    customer = token(invoice_customers={"alguna": mine.customer.id})
    async with (
        over_websocket(client, CHANGED, customer) as own,
        over_sse(client, CHANGED, STAFF_KEY) as everything,
        over_websocket(client, "subscription { invoiceChanged { nativeId } }", STAFF_KEY) as ids,
    ):
        await until(lambda: client.runtime.subscriptions.subscriber_count == 3)
        await announce(provider, alguna, *burst, mine)
        await until(lambda: len(alguna.calls) == 16)  # Side by side, up to `max_concurrency`.
        release.set()
        for results in (everything, ids):
            assert set(await heard(results, 301)) == {bill.id for bill in (*burst, mine)}
        assert await heard(own, 1) == [mine.id]
    assert len(alguna.calls) == 301


async def test_a_customers_backlog_holds_only_their_own_invoices(
    client, sandbox, subscribe, monkeypatch
):
    monkeypatch.setattr(subscriptions, "MAX_BACKLOG", 1)
    alguna, mine = sandbox["alguna"], first(sandbox["alguna"])
    theirs = [bill for bill in alguna.bills.values() if bill.customer != mine.customer][:8]
    release = hold(alguna)
    async with subscribe(credential=token(invoice_customers={"alguna": mine.customer.id})) as own:
        await announce(client, alguna, *theirs, mine)
        release.set()
        assert await heard(own, 1) == [mine.id]


async def test_events_wait_for_their_relations_side_by_side(client, sandbox, subscribe):
    alguna, release = sandbox["alguna"], hold(sandbox["alguna"], "/customers")
    bills = list({bill.customer.id: bill for bill in alguna.bills.values()}.values())[:3]
    async with subscribe(
        "subscription { invoiceChanged { nativeId customer { name } } }"
    ) as results:
        for count, bill in enumerate(bills, 1):
            await announce(client, alguna, bill)
            await until(lambda count=count: len(alguna.calls) == 2 * count)
        release.set()
        assert await heard(results, 3) == [bill.id for bill in bills]


async def test_the_latest_state_arrives_last(client, sandbox, subscribe):
    hyfin = sandbox["hyfin"]
    bill, release = first(hyfin, lambda b: b.state == "issued" and not b.payments), hold(hyfin)
    other = first(hyfin, lambda b: b is not bill)
    async with subscribe() as results:
        await announce(client, hyfin, bill)
        await until(lambda: hyfin.calls)
        hyfin.intercept = None  # A second read would overtake the first.
        hyfin.pay(bill)
        await announce(client, hyfin, bill, bill, other)
        assert await heard(results, 1) == [other.id]
        release.set()
        events = [(await anext(results))["data"]["invoiceChanged"] for _ in range(2)]
    assert [event["paymentStatus"] for event in events] == ["UNPAID", "PAID"]
    assert len(hyfin.calls) == 3


async def test_nothing_is_read_for_a_source_that_no_subscriber_may_use(client, sandbox, subscribe):
    alguna, mine = sandbox["alguna"], first(sandbox["alguna"])
    async with subscribe(credential=token(invoice_customers={"alguna": mine.customer.id})) as own:
        await announce(client, sandbox["hyfin"], first(sandbox["hyfin"]))
        await announce(client, alguna, mine)
        assert await heard(own, 1) == [mine.id]
    assert not sandbox["hyfin"].calls


async def test_reading_ends_with_the_last_subscriber(client, sandbox, subscribe):
    hyfin, release = sandbox["hyfin"], hold(sandbox["hyfin"])
    async with subscribe():
        await announce(client, hyfin, *list(hyfin.bills.values())[:20])
        await until(lambda: len(hyfin.calls) == 16)
    await until(lambda: client.runtime.subscriptions.subscriber_count == 0)
    release.set()
    await until(lambda: not client.runtime.sources["hyfin"].cache.flights)
    assert len(hyfin.calls) == 16


async def test_a_bug_in_a_read_is_masked_and_ends_nothing(client, sandbox, subscribe, monkeypatch):
    hyfin, bill = sandbox["hyfin"], first(sandbox["hyfin"])
    async with subscribe() as results:
        with monkeypatch.context() as patch:
            patch.setattr(
                client.runtime.sources["hyfin"].adapter, "invoice", lambda *_: {}["secret"]
            )
            await announce(client, hyfin, bill)
            (error,) = (await anext(results))["errors"]
        assert (error["message"], codes([error])) == (
            "Internal server error.",
            ["INTERNAL_SERVER_ERROR"],
        )
        await announce(client, hyfin, bill)
        assert await heard(results, 1) == [bill.id]


async def test_a_subscriber_that_does_not_read_is_dropped(client, sandbox, transport, monkeypatch):
    monkeypatch.setattr(exchange, "SLOW_READER_SECONDS", 0.1)
    hyfin, bill = sandbox["hyfin"], first(sandbox["hyfin"])
    bill.lines[0].name = "x" * 2_000_000
    query = "subscription { invoiceChanged { lineItems { description } } }"
    if transport in (over_websocket, over_older_websocket):  # Else the test's client reads ahead.
        options = {"max_size": None, "max_queue": 1, "compression": None, "close_timeout": 0}
        monkeypatch.setattr(f"{__name__}.connect", partial(connect, **options))
    async with transport(client, query, STAFF_KEY):
        await announce(client, hyfin)
        for _ in range(100):
            await client.deliver("hyfin", hyfin.webhook(bill))
            await asyncio.sleep(0.03)
            if not client.runtime.subscriptions.subscriber_count:
                break
        assert client.runtime.subscriptions.subscriber_count == 0


class TestTheSocket:
    @pytest.mark.parametrize(
        ("message", "code"),
        [
            ('{"type": "connection_init"}', 4403),
            ('{"type": "subscribe", "id": "1"}', 4401),
            ("[" * 50_000, 4400),
            ('{"type": "ping"}', 4408),
        ],
        ids=["no credential", "too early", "not JSON", "no init"],
    )
    async def test_the_websocket_closes_as_the_protocol_says(
        self, client, monkeypatch, message, code
    ):
        monkeypatch.setattr(graphql_ws, "INIT_SECONDS", 0.3)
        async with socket_to(client) as socket:
            await socket.send(message)
            assert await close_code(socket) == code

    async def test_operations_are_capped_and_complete_frees_a_place(self, client):
        async with opened(client) as socket:
            for id_ in "abc":
                await say(socket, type="subscribe", id=id_, payload={"query": CHANGED})
            refusal = await hear(socket)
            assert (refusal["id"], codes(refusal["payload"])) == ("c", ["LIMIT_EXCEEDED"])
            await say(socket, type="complete", id="a")
            await say(socket, type="subscribe", id="a", payload={"query": "{ __typename }"})
            assert [(await hear(socket))["type"] for _ in range(2)] == ["next", "complete"]
            await say(socket, type="subscribe", id="b", payload={"query": CHANGED})
            with pytest.raises(ConnectionClosed, match="4409"):
                await hear(socket)

    async def test_a_websocket_operation_takes_the_same_parameters_as_over_http(self, client):
        """By its hash alone, and with extensions."""
        query = '{ invoice(source: "hyfin", nativeId: "I1001") { nativeId } }'
        persisted = {"persistedQuery": {"sha256Hash": sha256(query.encode()).hexdigest()}}
        async with opened(client) as socket:
            await say(socket, type="subscribe", id="1", payload={"extensions": persisted})
            assert codes((await hear(socket))["payload"]) == ["PERSISTED_QUERY_NOT_FOUND"]
            request = {"query": query, "extensions": persisted | {"providerCalls": True}}
            await say(socket, type="subscribe", id="2", payload=request)
            assert len((await hear(socket))["payload"]["extensions"]["providerCalls"]) == 1
            assert await hear(socket) == {"type": "complete", "id": "2"}
            await say(socket, type="subscribe", id="3", payload={"extensions": persisted})
            assert (await hear(socket))["payload"] == {"data": {"invoice": {"nativeId": "I1001"}}}

    async def test_a_subscription_that_is_cut_off_ends_with_an_error_message(self, client, sandbox):
        """After `complete`, a client would take it for finished and not subscribe again."""
        credential = token(invoice_role="staff", exp=time.time() + 1000)
        client.clock.skip(997)
        async with opened(client, credential) as socket:
            await say(socket, type="subscribe", id="1", payload={"query": CHANGED})
            await announce(client, sandbox["hyfin"], first(sandbox["hyfin"]))
            assert (await hear(socket))["type"] == "next"
            last = await hear(socket)
            assert (last["type"], codes(last.get("payload", []))) == ("error", ["UNAUTHENTICATED"])
            assert await close_code(socket) == 4403

    async def test_a_page_from_another_origin_cannot_open_the_websocket(self, start):
        client = await start().listen()
        async with opened(client, origin=client.url):
            pass
        with pytest.raises(InvalidStatus, match="403"):
            await socket_to(client, origin="https://other.example.com")


class TestTheOlderSubprotocol:
    async def test_the_newer_subprotocol_is_chosen_when_both_are_offered(self, client):
        async with socket_to(client, subprotocols=["graphql-ws", "graphql-transport-ws"]) as socket:
            assert socket.subprotocol == "graphql-transport-ws"

    async def test_a_refused_credential_is_explained_and_starts_nothing(self, client, sandbox):
        async with socket_to(client, **OLDER) as socket:
            await say(socket, type="connection_init", payload={"Authorization": "Bearer wrong"})
            message = await hear(socket)
            assert message["type"] == "connection_error"
            assert codes([message["payload"]]) == ["UNAUTHENTICATED"]
            assert await close_code(socket) == 4403

    @pytest.mark.parametrize(
        ("message", "code"),
        [
            ({"type": "start", "id": "1", "payload": {"query": CHANGED}}, 4401),
            ({"type": "connection_terminate"}, 1000),
            ({"type": "subscribe", "id": "1"}, 4400),
        ],
        ids=["too early", "terminate", "the other protocol"],
    )
    async def test_the_legacy_subprotocol_closes_on_a_bad_message(self, client, message, code):
        async with socket_to(client, **OLDER) as socket:
            await say(socket, **message)
            assert await close_code(socket) == code

    async def test_keep_alives_follow_the_acknowledgement(self, client, monkeypatch):
        monkeypatch.setattr(streams, "HEARTBEAT_SECONDS", 0.01)
        async with opened(client, **OLDER) as socket, asyncio.timeout(10):
            assert [json.loads(await socket.recv()) for _ in range(3)] == [{"type": "ka"}] * 3

    async def test_operations_are_capped_and_stop_frees_a_place(self, client):
        async with opened(client, **OLDER) as socket:
            for id_ in "abc":
                await say(socket, type="start", id=id_, payload={"query": CHANGED})
            refusal = await hear(socket)
            assert (refusal["id"], codes([refusal["payload"]])) == ("c", ["LIMIT_EXCEEDED"])
            await say(socket, type="stop", id="a")
            await say(socket, type="start", id="c", payload={"query": "{ __typename }"})
            assert [(await hear(socket))["type"] for _ in range(2)] == ["data", "complete"]

    async def test_an_operation_id_that_is_in_use_starts_anew(self, client):
        async with opened(client, **OLDER) as socket:
            await say(socket, type="start", id="a", payload={"query": CHANGED})
            await until(lambda: client.runtime.subscriptions.subscriber_count)
            await say(socket, type="start", id="a", payload={"query": "{ __typename }"})
            assert (await hear(socket))["payload"] == {"data": {"__typename": "Query"}}
            await until(lambda: client.runtime.subscriptions.subscriber_count == 0)

    async def test_a_page_from_another_origin_cannot_open_the_legacy_subprotocol(self, start):
        with pytest.raises(InvalidStatus, match="403"):
            await socket_to(await start().listen(), origin="https://other.example.com", **OLDER)
