"""`invoice-gateway demo`, in a process of its own."""

import asyncio
import os
import re
import signal
from asyncio.subprocess import PIPE
from contextlib import asynccontextmanager

import httpx
import pytest
import websockets

from gateway.cli import main
from gateway.cli.demo.site import DemoSite
from gateway.sandbox.business import Business
from tests.support.harness import Caller, codes
from tests.support.processes import COMMAND, free_port, serving

SYNC = "{ sources { sync { state invoiceCount } } }"
ROLE = "{ me { role } }"


@asynccontextmanager
async def running(folder, *flags):
    port, environment = free_port(), os.environ | {"TMPDIR": str(folder)}
    command = (*COMMAND, "demo", "--port", port, "--invoices", 60, *flags)
    async with serving(*command, port=port, stdout=PIPE, env=environment) as demo:
        demo.greeting = (await demo.stdout.readuntil(b"Ctrl+C")).decode()
        demo.client = Caller(demo.url)
        async with demo.client.http:
            yield demo


async def copied(client):
    """How many invoices the mirror has, once it is current."""
    while True:
        copies = [source["sync"] for source in (await client.data(SYNC))["sources"]]
        if {copy["state"] for copy in copies} == {"CURRENT"}:
            return sum(copy["invoiceCount"] for copy in copies)
        await asyncio.sleep(0.1)


async def check_tokens(demo):
    staff, name, customer = re.search(
        r"Staff token: (\S+)\n.*for (.+): (\S+)", demo.greeting
    ).groups()
    for token, role in ((None, "STAFF"), (staff, "STAFF"), (customer, "CUSTOMER")):
        assert await demo.client.data(ROLE, token=token) == {"me": {"role": role}}
    for wrong in ("wrong", customer[:-4] + "AAAA"):
        response = await demo.client.post(ROLE, token=wrong)
        assert (response.status_code, codes(response.json())) == (401, ["UNAUTHENTICATED"])
    page = await demo.client.page(100, selection="isOpen customer { name email }", token=customer)
    assert {source for source, _ in page.keys} == {"stripe", "tamio", "alguna"}
    assert {node["isOpen"] for node in page.nodes} == {True, False}
    assert len({node["customer"]["email"] for node in page.nodes}) == 1
    assert name in {node["customer"]["name"] for node in page.nodes}


async def check_supplier_bills(demo):
    where = {"sources": ["files"], "isOpen": True}
    page = await demo.client.page(
        where=where, selection="number amountDue { amount } warnings { code }"
    )
    assert page.errors == [node for node in page.nodes if node["warnings"]] == []
    due = {node["number"]: node["amountDue"]["amount"] for node in page.nodes}
    assert due == {
        "PP-0006": "274.89",
        "IO-0006": "2070.60",
        "FC-0006": "187.46",
        "ZD-0006": "1107.00",
    }


async def check_strangers_are_refused(demo):
    for headers in ({"host": "rebound.example.com"}, {"x-forwarded-for": "192.0.2.1"}):
        for path in ("/graphql?query={__typename}", "/app/customer.json", "/metrics"):
            response = await demo.client.http.get(path, headers=headers)
            assert (response.status_code, codes(response.json())) == (403, ["FORBIDDEN"])
        assert (await demo.client.http.get("/healthz", headers=headers)).status_code == 200
    url = demo.url.replace("http", "ws") + "/graphql"
    for headers in ({"origin": "https://other.example.com"}, {"x-forwarded-for": "192.0.2.1"}):
        with pytest.raises(websockets.InvalidStatus, match="403"):
            await websockets.connect(url, additional_headers=headers, proxy=None)


async def test_the_demo_runs_on_a_mirror_that_sigterm_removes(tmp_path):
    async with running(tmp_path) as demo:
        assert await copied(demo.client) == 60 + 25  # The suppliers' bills are files.
        await check_supplier_bills(demo)
        assert list(tmp_path.glob("*/invoices.db"))
        app = re.search(r"Example app: (\S+)", demo.greeting)[1]
        assert "<title>" in (await demo.client.http.get(app)).text
        await check_tokens(demo)
        await check_strangers_are_refused(demo)
    assert (demo.returncode, list(tmp_path.iterdir())) == (0, [])


@pytest.mark.parametrize(("number", "status"), [(signal.SIGINT, 0), (signal.SIGHUP, 129)])
async def test_signals_other_than_sigterm_also_remove_the_demos_mirror(tmp_path, number, status):
    if signal.getsignal(number) == signal.SIG_IGN and number == signal.SIGHUP:
        number, status = signal.SIGTERM, 0  # Under nohup, the demo ignores it too.
    async with running(tmp_path) as demo:
        demo.send_signal(number)
        assert (await demo.wait(), list(tmp_path.iterdir())) == (status, [])


async def test_the_live_demo_has_no_mirror(tmp_path):
    async with running(tmp_path, "--live") as demo:
        assert await demo.client.data(SYNC) == {"sources": [{"sync": None}] * 7}
        assert list(tmp_path.glob("*/invoices.db")) == []
        await check_supplier_bills(demo)
        assert await demo.client.invoice("aitronos", f"inv_{1:032}", "number") == {
            "number": "AIT-0001"
        }
        await check_tokens(demo)


async def test_the_printed_configuration_reaches_the_running_simulators(tmp_path, command):
    arguments = ("demo", "--port", port := free_port(), "--invoices", 60, "--print-config")
    async with serving(*COMMAND, *arguments, port=port, stdout=PIPE, stderr=PIPE) as demo:
        assert b"Example app" in await demo.stderr.readuntil(b"Ctrl+C")
        printed = await demo.stdout.readuntil(b'"demo-staff-token"\n')
        (tmp_path / "gateway.toml").write_bytes(printed)
        status, out, _ = await command("check")
        assert (status, out.count(" rows ")) == (0, 7)
    assert await demo.stdout.read() == b""


@pytest.mark.parametrize("size", ["0", "49", "100001", "many", "1e3"])
def test_an_invalid_demo_size_is_refused(size, capsys):
    with pytest.raises(SystemExit, match="2"):
        main(["demo", "--invoices", size])
    assert "--invoices: use a whole number from 50 to 100000" in capsys.readouterr().err


async def test_a_demo_on_a_public_address_answers_anyone(client):
    site = DemoSite(client.gateway.app, Business(50), is_public=True)
    client.connect("http://demo.example.com", httpx.ASGITransport(site, client=("192.0.2.1", 1)))
    assert (await client.http.get("/app/")).status_code == 200


async def test_only_the_demo_serves_the_app(client):
    for path in ("/app/", "/app/customer.json"):
        assert (await client.http.get(path)).status_code == 404
