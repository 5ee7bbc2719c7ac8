"""Provider calls are retried, limited and refused as the client and the provider expect."""

import asyncio
import gzip
import time
from email.utils import formatdate

import pytest
from aiohttp import web

from gateway.infra.http import retry, throttle
from gateway.sandbox import Sandbox
from tests.support.harness import PROVIDERS, codes, first, gid, hold, until
from tests.support.network import refusing_port

each_provider = pytest.mark.parametrize("name", PROVIDERS)
UNCACHED = {"cache": {"ttl_seconds": 0}}


@pytest.fixture
def hyfin(sandbox):
    return sandbox["hyfin"]


async def outcome(client, simulator, native_id=None):
    """Looks an invoice up, and returns "ok" or the error's code."""
    _, errors = await client.try_invoice(simulator.name, native_id or first(simulator).id, "id")
    return codes(errors)[0] if errors else "ok"


def respond_with(simulator, **response):
    async def intercept(request):
        return web.Response(**response)

    simulator.intercept = intercept


class TestRetries:
    @pytest.mark.parametrize("fault", [408, 500, 502, 503, 504, "reset", "cut"])
    async def test_a_transient_fault_is_retried(self, client, hyfin, fault):
        hyfin.fail(fault, times=2)
        assert (await outcome(client, hyfin), len(hyfin.calls)) == ("ok", 3)

    @pytest.mark.parametrize("status", [400, 401, 403, 409, 422])
    async def test_a_client_error_is_not_retried(self, client, hyfin, status):
        hyfin.fail(status)
        assert await outcome(client, hyfin) != "ok"
        assert len(hyfin.calls) == 1

    async def test_a_refused_connection_makes_the_provider_unavailable(self, start):
        with refusing_port() as port:
            client = start("hyfin", each={"base_url": f"http://127.0.0.1:{port}"})
            _, (error,) = await client.try_invoice("hyfin", "1", "id")
        assert error["extensions"] == {
            "code": "PROVIDER_UNAVAILABLE",
            "source": "hyfin",
            "retryable": True,
        }

    @pytest.mark.parametrize("as_date", [False, True])
    async def test_a_429_pauses_the_whole_source_for_its_retry_after(
        self, client, sandbox, hyfin, as_date
    ):
        hyfin.fail(
            429,
            times=1,
            headers={
                "Retry-After": formatdate(time.time() + 120, usegmt=True) if as_date else "120"
            },
        )
        for native_id in list(hyfin.bills)[:2]:
            _, (error,) = await client.try_invoice("hyfin", native_id, "id")
            assert error["extensions"]["code"] == "PROVIDER_RATE_LIMITED"
            assert 100 < error["extensions"]["retryAfterSeconds"] <= 120
        assert len(hyfin.calls) == 1
        assert await outcome(client, sandbox["tamio"]) == "ok"

    @pytest.mark.parametrize("status", [429, 503])
    async def test_a_retry_after_within_the_deadline_is_waited_out(self, client, hyfin, status):
        hyfin.fail(status, times=1, headers={"Retry-After": "0.2"})
        began = time.monotonic()
        assert await outcome(client, hyfin) == "ok"
        assert time.monotonic() - began >= 0.19

    @pytest.mark.parametrize(
        ("header", "seconds"),
        [("soon", None), ("-5", 0), ("nan", 0), ("1e9", 900), ("Mon, 01 Jan 2001 00:00:00 GMT", 0)],
    )
    def test_an_invalid_or_extreme_retry_after_is_ignored_or_clamped(self, header, seconds):
        assert retry.retry_after(header) == seconds

    async def test_nearly_all_reads_survive_one_call_in_five_failing(self, start, hyfin):
        client = start(**UNCACHED)
        hyfin.fail(503, "reset", "cut", chance=0.2)
        bills = list(hyfin.bills.values()) * 10
        found = [
            (await client.try_invoice("hyfin", bill.id, "total { minorUnits }"))[0]
            for bill in bills
        ]
        read = [(invoice, bill) for invoice, bill in zip(found, bills, strict=True) if invoice]
        assert len(read) >= 0.99 * len(bills)
        assert all(invoice["total"]["minorUnits"] == str(bill.total) for invoice, bill in read)


class TestBounds:
    @each_provider
    @pytest.mark.parametrize("fault", ["hang", "trickle"])
    async def test_the_deadline_ends_silence_and_a_trickle(self, start, sandbox, name, fault):
        sandbox[name].fail(fault)
        assert (
            await outcome(start(each={"timeout_seconds": 0.15}), sandbox[name])
            == "PROVIDER_TIMEOUT"
        )
        await until(lambda: sandbox[name].in_flight == 0)

    async def test_calls_in_flight_and_the_queue_are_capped(self, start, hyfin):
        client, release = start(each={"max_concurrency": 3, "max_queue": 4}), hold(hyfin)
        calls = [asyncio.create_task(outcome(client, hyfin, id_)) for id_ in list(hyfin.bills)[:10]]
        await until(lambda: sum(call.done() for call in calls) == 3 and hyfin.in_flight == 3)
        release.set()
        assert sorted(await asyncio.gather(*calls)) == ["PROVIDER_UNAVAILABLE"] * 3 + ["ok"] * 7
        assert hyfin.most_in_flight == 3

    async def test_two_hundred_queued_calls_share_a_few_connections(self, start, hyfin):
        ports = set()

        async def record_port(request):
            ports.add(request.transport.get_extra_info("peername")[1])

        hyfin.intercept, client = record_port, start(each={"max_concurrency": 10})
        assert set(await asyncio.gather(*(outcome(client, hyfin, str(n)) for n in range(200)))) == {
            "ok"
        }
        assert len(ports) <= 10

    async def test_calls_work_after_others_were_cut_off_with_the_pool_full(self, start, hyfin):
        client = start(each={"max_concurrency": 2, "timeout_seconds": 1})
        hyfin.fail("hang")
        assert set(await asyncio.gather(*(outcome(client, hyfin, str(n)) for n in range(10)))) == {
            "PROVIDER_TIMEOUT"
        }
        hyfin.faults.clear()
        assert (
            await asyncio.gather(*(outcome(client, hyfin, str(n)) for n in range(4))) == ["ok"] * 4
        )

    async def test_aitronos_gets_its_documented_rate_by_default(self, start, sandbox):
        aitronos = sandbox["aitronos"]
        aitronos.rate_limit, client = (100, 60), start(sources={"aitronos": aitronos.settings()})
        outcomes = await asyncio.gather(
            *(outcome(client, aitronos, f"inv_{n}") for n in range(110))
        )
        assert (
            outcomes.count("ok"),
            outcomes.count("PROVIDER_RATE_LIMITED"),
            aitronos.rate_limited,
        ) == (100, 10, 0)

    async def test_a_rate_limited_call_waits_if_its_deadline_allows(self, start, hyfin):
        client, began = start(each={"rate_limit": "3/second"}), time.monotonic()
        assert (
            await asyncio.gather(*(outcome(client, hyfin, str(n)) for n in range(4))) == ["ok"] * 4
        )
        assert time.monotonic() - began >= 1

    @pytest.mark.parametrize("is_compressed", [False, True])
    async def test_the_size_cap_counts_decompressed_bytes(self, start, hyfin, is_compressed):
        body = b" " * 5_000_000
        respond_with(
            hyfin,
            body=gzip.compress(body) if is_compressed else body,
            headers={"Content-Encoding": "gzip"} if is_compressed else {},
        )
        _, (error,) = await start(limits={"max_provider_response_bytes": 100_000}).try_invoice(
            "hyfin", "1", "id"
        )
        assert (codes([error]), len(hyfin.calls)) == (["PROVIDER_BAD_RESPONSE"], 1)
        assert "max_provider_response_bytes" in error["message"]

    async def test_a_compressed_response_is_read(self, client, hyfin):
        async def compress(request):
            return web.Response(
                body=gzip.compress(hyfin.respond(request).body),
                headers={"Content-Encoding": "gzip"},
            )

        hyfin.intercept = compress
        assert await client.invoice("hyfin", first(hyfin).id, "number") == {"number": "5001"}

    async def test_calls_beyond_the_requests_budget_are_refused(self, start, hyfin):
        ids = [gid("Invoice", "hyfin", native_id) for native_id in hyfin.bills][:8]
        body = await start(limits={"max_provider_calls": 5}).ask(
            "query($i: [ID!]!) { nodes(ids: $i) { id } }", {"i": ids}
        )
        assert (codes(body), len(hyfin.calls)) == (["LIMIT_EXCEEDED"] * 3, 5)
        assert body["errors"][0]["extensions"] == {
            "code": "LIMIT_EXCEEDED",
            "limit": "max_provider_calls",
            "value": 5,
        }


class TestBreaker:
    async def test_the_breaker_opens_after_twenty_failures_and_a_probe_closes_it(
        self, start, hyfin, monkeypatch
    ):
        monkeypatch.setattr(throttle, "SECONDS_BETWEEN_PROBES", 3600)
        client = start(**UNCACHED)
        hyfin.fail(503)
        assert {await outcome(client, hyfin) for _ in range(30)} == {"PROVIDER_UNAVAILABLE"}
        assert len(hyfin.calls) == 20
        assert (
            'gateway_breaker_open{source="hyfin"} 1.0' in (await client.http.get("/metrics")).text
        )
        hyfin.faults.clear()
        later = time.monotonic() + 3601
        monkeypatch.setattr(throttle, "time", type("Later", (), {"monotonic": lambda: later}))
        assert [await outcome(client, hyfin) for _ in range(3)] == ["ok"] * 3
        assert (
            'gateway_breaker_open{source="hyfin"} 0.0' in (await client.http.get("/metrics")).text
        )

    @each_provider
    async def test_missing_and_invalid_ids_do_not_open_the_breaker(self, client, sandbox, name):
        for number in range(25):
            await outcome(client, sandbox[name], f"missing-{number}")
            await outcome(client, sandbox[name], "..")
        assert await outcome(client, sandbox[name]) == "ok"


@each_provider
async def test_a_cookie_is_never_sent_back(start, sandbox, name):
    simulator = sandbox[name]

    async def set_cookie(request):
        response = simulator.respond(request)
        response.set_cookie("session", "1")
        return response

    # By name, since cookie jars ignore bare addresses.
    settings = simulator.settings()
    settings["base_url"] = settings["base_url"].replace("127.0.0.1", "localhost")
    simulator.intercept, client = set_cookie, start(sources={name: settings}, **UNCACHED)
    assert [await outcome(client, simulator) for _ in range(2)] == ["ok", "ok"]
    assert "Cookie" not in simulator.calls[1].headers


@each_provider
async def test_a_redirect_to_another_origin_is_not_followed(client, sandbox, name):
    async with Sandbox(1) as elsewhere:
        respond_with(sandbox[name], status=302, headers={"Location": elsewhere[name].origin + "/x"})
        assert await outcome(client, sandbox[name]) == "PROVIDER_BAD_RESPONSE"
        assert not elsewhere[name].calls


async def test_a_redirect_within_the_origin_is_followed_but_not_forever(start, hyfin):
    async def move(request):
        return (
            None
            if "moved" in request.query
            else web.Response(status=307, headers={"Location": "?moved=1"})
        )

    hyfin.intercept, client = move, start(**UNCACHED)
    assert await outcome(client, hyfin) == "ok"
    respond_with(hyfin, status=302, headers={"Location": "/again"})
    assert await outcome(client, hyfin) == "PROVIDER_BAD_RESPONSE"
