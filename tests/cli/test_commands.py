"""The real command. Where signals, workers or its standard input matter, it is a process."""

import asyncio
import json
import os
import re
import signal
import socket
from asyncio.subprocess import DEVNULL, PIPE
from pathlib import Path

import httpx
import pytest

from tests.support.harness import AUTH, PROVIDERS, codes, hold, rewrite, until
from tests.support.processes import (
    COMMAND,
    free_port,
    http_client,
    is_listening,
    serving,
    serving_gateway,
    toml,
)

ROOT = Path(__file__).parents[2]
NUMBER = {"query": '{ invoice(source: "hyfin", nativeId: "I1001") { number } }'}


async def run(*arguments, given=b""):
    process = await asyncio.create_subprocess_exec(
        *COMMAND, *map(str, arguments), stdin=PIPE, stdout=PIPE, stderr=PIPE
    )
    out, err = await process.communicate(given)
    return process.returncode, out.decode(), err.decode()


@pytest.fixture
def config(sandbox, tmp_path):
    path = tmp_path / "gateway.toml"
    path.write_text(toml({"sources": sandbox.sources()}))
    return path


@pytest.fixture
async def http():
    async with http_client(timeout=30, limits=httpx.Limits(max_keepalive_connections=0)) as http:
        yield http


async def test_schema_prints_the_sdl(command):
    assert await command("schema") == (0, (ROOT / "schema.graphql").read_text(encoding="utf-8"), "")


async def test_the_readmes_query_gives_the_result_it_shows():
    readme = (ROOT / "README.md").read_text(encoding="utf-8")
    query, answer = (
        re.search(rf"```{kind}\n(.*?)```", readme, re.DOTALL)[1] for kind in ("graphql", "json")
    )
    status, out, _ = await run("query", "--demo", query)
    assert (status, json.loads(out)) == (0, json.loads(answer))


async def test_query_reads_standard_input_and_variables_and_exits_1_on_errors(command, config):
    document = 'query($s: String!) { invoice(source: $s, nativeId: "I1001") { number } }'.encode(
        "utf-16"
    )
    status, out, _ = await run(
        "query", "--config", config, "--variables", '{"s": "hyfin"}', "-", given=document
    )
    assert (status, json.loads(out)) == (0, {"data": {"invoice": {"number": "5001"}}})
    status, out, _ = await command("query", "--config", config, "{ nope }")
    assert (status, codes(json.loads(out))) == (1, ["GRAPHQL_VALIDATION_FAILED"])


async def test_check_finds_nothing_wrong_with_the_sandbox(command, config, sandbox):
    status, out, _ = await command("check", "--config", config)
    assert (
        status,
        re.findall(r"^(\w+) +\w+ +yes +ok +\d+ rows +read +0 +0$", out, re.MULTILINE),
    ) == (0, list(PROVIDERS)), out
    assert [len(simulator.calls) for simulator in sandbox.values()] == [2] * len(PROVIDERS)


async def test_check_says_what_is_wrong_with_each_source(command, config, sandbox):
    sandbox["hyfin"].fail(401)
    sandbox["tamio"].fail("reset")
    rewrite(sandbox["alguna"], lambda data: data.update(due_date="soon", brand_new=1), "/invoices/")
    status, out, _ = await command("check", "--config", config)
    assert status == 1
    for pattern in (
        r"hyfin +yes +refused",
        r"tamio +no ",
        r"alguna +yes .* 1 +1$",
        "due_date",
        "brand_new",
    ):
        assert re.search(pattern, out, re.MULTILINE), out


async def test_a_usage_error_is_one_line_and_status_2(command, config):
    with socket.create_server(("127.0.0.1", 0)) as taken:
        cases = {
            "auth.anonymous": ("serve", "--config", config, "--host", "0.0.0.0"),
            "cannot listen": ("serve", "--config", config, "--port", taken.getsockname()[1]),
            "nowhere.toml: cannot be read": ("check", "--config", "nowhere.toml"),
        }
        for cause, arguments in cases.items():
            status, out, err = await command(*arguments)
            assert (status, out, cause in err, err.count("\n")) == (2, "", True, 1), err


async def test_the_demo_prints_a_query_that_lists_all_five_providers(http):
    port = free_port()
    async with serving(*COMMAND, "demo", "--port", port, port=port, stdout=PIPE) as demo:
        greeting = (await demo.stdout.readuntil(b"Ctrl+C")).decode()
        url, body = re.search(r"curl (\S+).*-d '(.*)'", greeting, re.DOTALL).groups()
        nodes = (await http.post(url, json=json.loads(body))).json()["data"]["invoices"]["nodes"]
    assert {node["source"]["name"] for node in nodes} == {*PROVIDERS, "files"}


@pytest.mark.parametrize("workers", [1, 2])
async def test_sigterm_finishes_requests_in_flight_and_ends_subscriptions(
    sandbox, tmp_path, http, workers
):
    release, events = hold(sandbox["hyfin"]), {"accept": "text/event-stream"}
    async with serving_gateway(
        tmp_path, {"sources": sandbox.sources()}, "--workers", workers, stderr=DEVNULL
    ) as server:
        url = f"{server.url}/graphql"
        async with http.stream(
            "POST", url, json={"query": "subscription { invoiceChanged { id } }"}, headers=events
        ) as stream:
            asking = asyncio.create_task(http.post(url, json=NUMBER))
            await until(lambda: sandbox["hyfin"].in_flight)
            server.terminate()
            assert b"complete" not in await stream.aread()
        await until(lambda: not is_listening(httpx.URL(url).port))
        release.set()
        assert (await asking).json() == {"data": {"invoice": {"number": "5001"}}}
        assert await server.wait() == 0


async def test_workers_exit_when_their_supervisor_is_killed(sandbox, tmp_path):
    options = {"stderr": PIPE, "start_new_session": True, "env": os.environ | {"TMPDIR": tmp_path}}
    async with serving_gateway(
        tmp_path, {"sources": sandbox.sources()}, "--workers", 2, **options
    ) as server:
        server.kill()
        try:
            await asyncio.wait_for(server.stderr.read(), 30)  # It ends with the last worker.
        except TimeoutError:
            os.killpg(server.pid, signal.SIGKILL)
            raise
    assert not is_listening(httpx.URL(server.url).port)


async def test_workers_without_redis_split_the_rate_warn_and_add_up_their_metrics(
    sandbox, tmp_path, http
):
    sources = sandbox.sources()
    sources["hyfin"]["rate_limit"] = "10/hour"
    headers, log = {"authorization": f"Bearer {AUTH['keys'][0]['key']}"}, tmp_path / "log"
    with log.open("w") as stderr:
        async with serving_gateway(
            tmp_path, {"sources": sources, "auth": AUTH}, "--workers", 2, stderr=stderr
        ) as server:

            async def ask(query):
                return (
                    await http.post(f"{server.url}/graphql", json={"query": query}, headers=headers)
                ).json()

            page = '{ invoices(first: 1, after: %s, filter: { sources: ["tamio"] }) { pageInfo { endCursor } } }'
            cursor = (await ask(page % "null"))["data"]["invoices"]["pageInfo"]["endCursor"]
            assert not any(
                map(
                    codes,
                    await asyncio.gather(*(ask(page % json.dumps(cursor)) for _ in range(30))),
                )
            )
            await asyncio.gather(
                *(ask(NUMBER["query"].replace("I1001", str(n))) for n in range(40))
            )
            metrics = (await http.get(f"{server.url}/metrics", headers=headers)).text
    assert 5 <= len(sandbox["hyfin"].calls) <= 10
    assert (
        f'gateway_provider_calls_total{{outcome="4xx",source="hyfin"}} {len(sandbox["hyfin"].calls)}.0'
        in metrics
    )
    assert "without cache.redis_url" in log.read_text()
