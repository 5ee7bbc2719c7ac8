"""Two gateways on one Redis share their cache, rate limits and events."""

import asyncio
import hashlib
import signal

import pytest
from redis import Redis as RedisClient

from gateway.execution.engine import Params
from gateway.invoices.access import STAFF
from tests.support.harness import (
    PROVIDERS,
    call_count,
    codes,
    first,
    forget_calls,
    hold,
    program,
    until,
)
from tests.support.processes import Redis
from tests.support.secrets import found_in, redis_contents
from tests.support.selections import every_field

REDIS_TIMEOUT = "gateway.infra.cache.redis.TIMEOUT_SECONDS"


@pytest.fixture
def redis(monkeypatch):
    # On a busy machine, a replica would take a slow answer for an outage and go on alone.
    monkeypatch.setattr(REDIS_TIMEOUT, 30)
    with Redis(program("redis-server", "valkey-server")) as server:
        yield server


@pytest.fixture
def replica(redis, start):
    async def replica(**settings):
        client = start(cache={"redis_url": redis.url}, server={"secret": "shared"}, **settings)
        await client.gateway.start()
        return client

    return replica


@pytest.fixture
def bill(sandbox):
    return first(sandbox["alguna"], lambda b: b.state == "issued" and not b.payments)


async def status(client, bill):
    return (await client.invoice("alguna", bill.id, "paymentStatus"))["paymentStatus"]


@pytest.mark.parametrize("name", PROVIDERS)
async def test_an_invoice_that_one_replica_read_costs_the_other_no_call(replica, sandbox, name):
    a, b, selection = await replica(), await replica(), every_field(without=["pdf"])
    read = await a.invoice(name, first(sandbox[name]).id, selection)
    forget_calls(sandbox)
    assert await b.invoice(name, first(sandbox[name]).id, selection) == read
    assert call_count(sandbox) == 0


async def test_a_shared_response_expires_when_the_first_read_does(replica, sandbox, bill):
    a, b = await replica(), await replica()
    await status(a, bill)
    b.clock.skip(20)
    await status(b, bill)
    b.clock.skip(11)
    await status(b, bill)
    assert call_count(sandbox) == 2


async def test_pages_cursors_links_and_persisted_queries_work_on_another_replica(
    replica, sandbox, bill
):
    a, b, where = await replica(), await replica(), {"sources": ["easytools", "tamio", "alguna"]}
    page = await a.page(100, where=where)
    forget_calls(sandbox)
    assert (await b.page(50, page.edges[9]["cursor"], where)).keys[:30] == page.keys[10:40]
    assert len(sandbox["easytools"].calls) == len(sandbox["tamio"].calls) == 0
    url = (await a.invoice("alguna", bill.id, "pdf { url }"))["pdf"]["url"]
    assert (await b.http.get(url)).content.startswith(b"%PDF")
    hashed = {
        "persistedQuery": {"version": 1, "sha256Hash": hashlib.sha256(b"{__typename}").hexdigest()}
    }
    assert await a.data("{__typename}", extensions=hashed) == await b.data(None, extensions=hashed)


async def test_another_account_under_the_same_name_shares_nothing(replica, bill):
    await status(await replica(), bill)
    other = await replica(each={"api_key": "another-account"})
    assert codes((await other.try_invoice("alguna", bill.id, "id"))[1]) == ["PROVIDER_AUTH_FAILED"]


async def test_replicas_share_one_rate_limit(replica, sandbox):
    aitronos = sandbox["aitronos"]
    aitronos.rate_limit = (100, 60)
    both = [await replica(sources={"aitronos": aitronos.settings()}) for _ in range(2)]
    for number in range(140):
        await both[number % 2].try_invoice("aitronos", f"inv_{number}", "id")
    assert (len(aitronos.calls), aitronos.rate_limited) == (100, 0)


async def test_a_429_and_a_callers_rate_limit_apply_on_every_replica(replica, sandbox):
    a, b = [await replica(limits={"client_rate": "2/minute"}) for _ in range(2)]
    heard = []
    b.runtime.store.listen(heard.append)
    sandbox["hyfin"].fail(429, times=1, headers={"Retry-After": "100"})
    await a.try_invoice("hyfin", "1", "id")
    await until(lambda: heard)
    assert codes((await b.try_invoice("hyfin", "2", "id"))[1]) == ["PROVIDER_RATE_LIMITED"]
    assert (call_count(sandbox), (await b.post("{ __typename }")).status_code) == (1, 429)


async def test_a_webhook_reaches_another_replicas_cache_and_subscriber_once(replica, sandbox, bill):
    a, b, alguna = await replica(), await replica(), sandbox["alguna"]
    assert await status(a, bill) == await status(b, bill) == "UNPAID"
    engine, heard = b.gateway.engine, []
    b.runtime.store.listen(heard.append)
    job = await engine.prepare(
        Params("subscription { invoiceChanged { paymentStatus } }"), engine.loaders(STAFF), str
    )
    events = engine.subscribe(job)
    event = asyncio.ensure_future(anext(events))
    await until(lambda: b.runtime.subscriptions.subscriber_count)
    webhook = alguna.webhook(alguna.pay(bill))
    await a.deliver("alguna", webhook)
    await b.deliver("alguna", webhook)
    assert await event == {"data": {"invoiceChanged": {"paymentStatus": "PAID"}}}
    assert (await status(b, bill), len(heard)) == ("PAID", 1)
    await events.aclose()


async def test_a_read_that_began_before_an_eviction_is_not_shared(replica, sandbox, bill):
    a, b, alguna = await replica(), await replica(), sandbox["alguna"]
    release = hold(alguna)
    slow = asyncio.create_task(status(b, bill))
    await until(lambda: alguna.in_flight)
    await a.deliver("alguna", alguna.webhook(alguna.pay(bill)))
    release.set()
    assert await slow == "UNPAID"
    assert await status(await replica(), bill) == "PAID"


@pytest.mark.parametrize(
    "junk", [b"", b"\x80\x04pickle", b"99999999999999999:\x01", b"99999999999999999:\x80"]
)
async def test_an_entry_that_cannot_be_read_is_a_miss(replica, redis, sandbox, bill, junk):
    await status(await replica(), bill)
    with RedisClient.from_url(redis.url) as raw:
        (key,) = raw.keys("*:read:*")
        assert found_in(redis_contents(redis.url), bill.id, sandbox["alguna"].api_key) == [bill.id]
        raw.set(key, junk)
        raw.publish("invoice-gateway:1:events", junk)
    assert (await status(await replica(), bill), call_count(sandbox)) == ("UNPAID", 2)


async def test_reads_go_on_without_redis_and_sharing_comes_back(replica, redis, sandbox, bill):
    a, b, alguna = await replica(), await replica(), sandbox["alguna"]
    await status(a, bill)
    await status(b, bill)
    redis.kill()
    assert len((await a.page()).keys) == 20
    await a.deliver("alguna", alguna.webhook(alguna.pay(bill)))
    assert await status(a, bill) == "PAID"
    assert (await a.http.get("/readyz")).json() == {"status": "ok", "redis": "unreachable"}
    late, heard = await replica(), []
    b.runtime.store.listen(heard.append)
    redis.start()
    await until(lambda: heard and late.runtime.store.is_reachable)
    assert await status(b, bill) == "PAID"
    forget_calls(sandbox)
    assert (await status(late, bill), call_count(sandbox)) == ("PAID", 0)


async def test_a_hanging_redis_does_not_block_a_read(replica, redis, bill, monkeypatch):
    client = await replica()
    monkeypatch.setattr(REDIS_TIMEOUT, 0.5)
    redis.process.send_signal(signal.SIGSTOP)
    assert await asyncio.wait_for(status(client, bill), 15) == "UNPAID"
