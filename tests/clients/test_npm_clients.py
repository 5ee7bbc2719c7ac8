"""Runs the Node.js test files: those beside this one against the demo, the others as they need."""

import asyncio
import json
import os
import re
import time
from asyncio.subprocess import PIPE, STDOUT
from pathlib import Path

import pytest

from gateway.web import streams
from tests.support import oracle
from tests.support.harness import AUTH, STAFF_KEY, first, gid, token, until

HERE = Path(__file__).parent
NO_REPORTING = {
    "APOLLO_TELEMETRY_DISABLED": "true",
    "APOLLO_SCHEMA_REPORTING": "false",
    "OTEL_SDK_DISABLED": "true",
    "DO_NOT_TRACK": "1",
}


@pytest.fixture(scope="module")
def demo_flags():
    return ("--invoices", 240)


async def run(script, url, **given):
    inherited = {name: value for name, value in os.environ.items() if "APOLLO" not in name}
    environment = inherited | NO_REPORTING | {"GATEWAY_URL": url, "GIVEN": json.dumps(given)}
    node = await asyncio.create_subprocess_exec(
        "node",
        "--test",
        "--test-reporter=tap",
        "--test-timeout=120000",
        script,
        cwd=HERE,
        env=environment,
        stdout=PIPE,
        stderr=STDOUT,
    )
    output = (await node.communicate())[0].decode()
    assert node.returncode == 0, output
    assert re.search(r"^# pass [1-9]", output, re.MULTILINE), output


@pytest.mark.parametrize("script", sorted(path.name for path in HERE.glob("*.test.js")))
async def test_each_npm_client_passes_its_script_against_the_demo(demo, script):
    await run(script, demo)


@pytest.fixture
def bills(sandbox):
    """A customer's invoice, and someone else's."""
    alguna, mine = sandbox["alguna"], first(sandbox["alguna"])
    return mine, first(alguna, lambda b: b.customer != mine.customer and b.state == "issued")


@pytest.fixture
def given(bills):
    mine, theirs = bills
    return {
        "staff": STAFF_KEY,
        "customer": token(invoice_customers={"alguna": mine.customer.id}),
        "company": mine.customer.company,
        "mine": gid("Invoice", "alguna", mine.id),
        "theirs": gid("Invoice", "alguna", theirs.id),
    }


@pytest.mark.usefixtures("node_modules")
async def test_each_subscription_protocol_works_with_its_npm_client(
    start, sandbox, bills, given, monkeypatch
):
    monkeypatch.setattr(streams, "HEARTBEAT_SECONDS", 0.02)
    client = await start("alguna", auth=AUTH).listen()
    script = asyncio.create_task(
        run("guarded/transports.test.js", f"{client.url}/graphql", **given)
    )
    while not script.done():
        for bill in bills:
            await client.deliver("alguna", sandbox["alguna"].webhook(bill))
        await asyncio.wait([script], timeout=0.05)
    await script


@pytest.mark.usefixtures("node_modules")
async def test_each_client_is_told_that_its_token_has_expired(start, sandbox):
    client = await start("alguna", auth=AUTH).listen()
    expiring = token(invoice_role="staff", exp=time.time() + 1000)

    async def expire():
        await until(lambda: client.runtime.subscriptions.subscriber_count == 4, 60)
        client.clock.skip(1001)
        await client.deliver("alguna", sandbox["alguna"].webhook(first(sandbox["alguna"])))

    script = run("guarded/expiry.test.js", f"{client.url}/graphql", expiring=expiring)
    await asyncio.gather(script, expire())


@pytest.mark.usefixtures("node_modules")
async def test_the_gateway_works_as_an_apollo_federation_subgraph(start, given):
    server = {"federation": True, "introspection": False}
    client = await start("alguna", auth=AUTH, server=server).listen()
    await run("guarded/federation.test.js", f"{client.url}/graphql", **given)


@pytest.mark.usefixtures("node_modules")
async def test_relay_pages_backward(start, sandbox, mirror):
    client = start("tamio", mirror=mirror)
    await client.sync()
    await client.listen()
    numbers = [oracle.facts("tamio", bill)["number"] for bill in sandbox["tamio"].bills.values()]
    await run("mirrored/relay.test.js", f"{client.url}/graphql", numbers=sorted(numbers))


@pytest.mark.usefixtures("node_modules")
async def test_apollos_documented_cache_runs_every_recipe_and_pages_every_connection(
    start, sandbox, mirror
):
    shop = sandbox["easytools"]
    customer = first(shop).customer
    for bill in shop.bills.values():  # So that each of their lists has several pages.
        bill.customer = customer
    client = start("easytools", "tamio", mirror=mirror)
    await client.sync()
    await client.listen()
    await run(
        "mirrored/apollo.test.js",
        f"{client.url}/graphql",
        customer=gid("Customer", "easytools", customer.id),
        variables={"text": customer.last_name, "email": customer.email},
    )
