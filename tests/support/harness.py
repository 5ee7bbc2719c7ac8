"""A gateway under test, and the ways to talk to it."""

import asyncio
import contextlib
import json
import os
import shutil
import time
from base64 import urlsafe_b64encode
from decimal import Decimal

import httpx
import pytest
from joserfc import jwt
from joserfc.jwk import OctKey

from gateway.cli.serve import Server, address, listen
from gateway.config import Config
from gateway.sandbox.wire import json_response
from gateway.web.app import Gateway
from tests.support.processes import http_client

JWT_SECRET = "a-made-up-secret-of-sufficient-length"
STAFF_KEY = "made-up-staff-key"
ISSUER, AUDIENCE = "https://login.example.com/", "invoices"
AUTH = {
    "keys": [{"name": "office", "key": STAFF_KEY}],
    "jwt": {"issuer": ISSUER, "audience": AUDIENCE, "secret": JWT_SECRET},
}
PROVIDERS = ("easytools", "hyfin", "tamio", "aitronos", "alguna", "stripe")


class Clock:
    """The real time, plus what a test has skipped."""

    def __init__(self):
        self.skipped, self.stopped_at = 0, None

    def __call__(self):
        return (self.stopped_at or time.time()) + self.skipped

    def skip(self, seconds):
        self.skipped += seconds


class Caller:
    """Talks to a gateway over HTTP."""

    def __init__(self, url):
        self.connect(url)

    def connect(self, url, transport=None):
        self.url, limits = url, httpx.Limits(max_connections=None)
        self.http = http_client(base_url=url, transport=transport, limits=limits, timeout=300)

    async def post(self, query, variables=None, token=None, headers=None, **others):
        body = {"query": query, "variables": variables, **others}
        return await self.http.post("/graphql", json=body, headers=bearer(token) | (headers or {}))

    async def ask(self, query, variables=None, **options):
        return exact((await self.post(query, variables, **options)).content)

    async def data(self, query, variables=None, **options):
        body = await self.ask(query, variables, **options)
        assert "errors" not in body, body["errors"]
        return body["data"]

    async def try_invoice(self, source, native_id, selection, **options):
        """The invoice and the errors."""
        body = await self.ask(invoice_query(selection), {"s": source, "id": native_id}, **options)
        return body["data"]["invoice"], body.get("errors", [])

    async def invoice(self, source, native_id, selection, **options):
        invoice, errors = await self.try_invoice(source, native_id, selection, **options)
        assert not errors, errors
        return invoice

    async def page(self, first=20, after=None, where=None, selection="", **options):
        query = f"""query($first: Int!, $after: String, $where: InvoiceFilter) {{
            invoices(first: $first, after: $after, filter: $where) {{
                edges {{ cursor node {{ nativeId source {{ name }} {selection} }} }}
                pageInfo {{ hasNextPage hasPreviousPage startCursor endCursor }}
                sourceErrors {{ source nativeId code message }}
            }} }}"""
        variables = {"first": first, "after": after, "where": where}
        page = (await self.data(query, variables, **options))["invoices"]
        return Page(page)

    async def all_pages(self, first=100, after=None, **options):
        pages = [await self.page(first, after, **options)]
        while pages[-1].has_next:
            assert len(pages) < 500, "paging does not end"
            pages.append(await self.page(first, pages[-1].end, **options))
        return pages

    async def all_keys(self, first=100, after=None, **options):
        return [key for page in await self.all_pages(first, after, **options) for key in page.keys]

    async def totals(
        self, where=None, by=(), sums="total { amount } amountDue { amount }", **options
    ):
        query = f"""query($where: InvoiceFilter, $by: [TotalsDimension!]!) {{
            totals(filter: $where, groupBy: $by) {{
                isComplete sourceErrors {{ source nativeId code message }}
                groups {{ currency direction source month paymentStatus age count {sums} }}
            }} }}"""
        return (await self.data(query, {"where": where, "by": list(by)}, **options))["totals"]

    async def deliver(self, source, webhook):
        path, headers, body = webhook
        return await self.http.post(f"/webhooks/{source}{path}", content=body, headers=headers)


class Client(Caller):
    """Requests go straight to the app until `listen` puts a real server in front of it."""

    def __init__(self, settings):
        self.clock = Clock()
        self.gateway = Gateway(Config.model_validate(settings), clock=self.clock)
        self.runtime = self.gateway.runtime
        self.connect("http://localhost", httpx.ASGITransport(self.gateway.app))
        self._serving = None

    async def listen(self):
        self._server, listener = _QuietServer(self.gateway), listen("127.0.0.1", 0)
        self._serving = asyncio.create_task(self._server.serve([listener]))
        await until(lambda: self._server.started)
        self.connect(address(listener))
        return self

    async def sync(self, *, is_full=False):
        """As the `sync` command does. It raises the first source's failure, once all have ended."""
        await self.gateway.start()
        mirror = self.runtime.mirror
        runs = (syncer.run_once(is_full) for syncer in mirror.syncers.values())
        async with asyncio.timeout(60):
            outcomes = await asyncio.gather(*runs, return_exceptions=True)
        await mirror.monitor.refresh()
        for failure in filter(None, outcomes):
            raise failure

    async def close(self):
        """A test that restarts a gateway may close it before its fixture does."""
        if self.http.is_closed:
            return
        await self.http.aclose()
        if self._serving:
            self._server.should_exit = True
            await self._serving
        else:
            await self.runtime.close()


class _QuietServer(Server):
    def capture_signals(self):
        return contextlib.nullcontext()


class Page:
    def __init__(self, data):
        self.edges, self.info, self.errors = data["edges"], data["pageInfo"], data["sourceErrors"]
        self.nodes = [edge["node"] for edge in self.edges]
        self.keys = [(node["source"]["name"], node["nativeId"]) for node in self.nodes]
        self.has_next, self.end = self.info["hasNextPage"], self.info["endCursor"]


def invoice_query(selection):
    return f"query($s: String!, $id: String!) {{ invoice(source: $s, nativeId: $id) {{ {selection} }} }}"


def exact(body):
    return json.loads(body, parse_float=Decimal)


def bearer(token):
    return {"authorization": f"Bearer {token}"} if token else {}


def codes(errors):
    errors = errors.get("errors", []) if isinstance(errors, dict) else errors
    return [error["extensions"]["code"] for error in errors]


def gid(type_name, source, native_id):
    return urlsafe_b64encode(f"{type_name}:{source}:{native_id}".encode()).decode().rstrip("=")


def token(key=None, header=None, **claims):
    claims = {"iss": ISSUER, "aud": AUDIENCE, "exp": time.time() + 86_400, "sub": "u1"} | claims
    claims = {name: value for name, value in claims.items() if value is not None}
    header = header or {"alg": "HS256"}
    return jwt.encode(header, claims, key or OctKey.import_key(JWT_SECRET), [header["alg"]])


def first(simulator, test=lambda bill: True):
    return next(bill for bill in simulator.bills.values() if test(bill))


def call_count(sandbox):
    return sum(len(simulator.calls) for simulator in sandbox.values())


def forget_calls(sandbox):
    for simulator in sandbox.values():
        simulator.calls.clear()


def rewrite(simulator, change, path=""):
    """Has `change` edit, or replace, the JSON of each successful answer whose path has `path`."""

    async def intercept(request):
        response = simulator.respond(request)
        if response.status != 200 or path not in request.path:
            return response
        data = exact(response.body)
        replaced = change(data)
        return json_response(data if replaced is None else replaced)

    simulator.intercept = intercept


def hold(simulator, path=""):
    """Answers are made at once, but sent only when the event that this returns is set."""
    release = asyncio.Event()

    async def intercept(request):
        response = simulator.respond(request)
        if path in request.path:
            await release.wait()
        return response

    simulator.intercept = intercept
    return release


async def until(condition, seconds=15):
    """Waits for something that must happen. The limit only ends a test that would hang."""
    async with asyncio.timeout(seconds):
        while not condition():  # noqa: ASYNC110
            await asyncio.sleep(0.005)


def with_failing_siblings(test):
    """After an error, graphql-core cancels other fields, and drops the coroutines of some."""
    ignoring = pytest.mark.filterwarnings("ignore:coroutine .* was never awaited")
    return ignoring(pytest.mark.usefixtures("_collect_garbage")(test))


def unavailable(reason):
    (pytest.fail if os.environ.get("CI") else pytest.skip)(reason)


def program(*names):
    found = next(filter(None, map(shutil.which, names)), None)
    return found or unavailable(f"{names[0]} is not installed")


def edit_invoice(simulator, bill, change):
    """Has `change` edit the JSON of one invoice, in its look-up and in a list alike."""

    def find(data):
        lists = (data.get(key) for key in ("items", "invoices", "data", "records"))
        for record in (data.get("invoice", data), *next(filter(None, lists), ())):
            if bill.id in (record.get("id"), record.get("external_id")):
                change(record)

    rewrite(simulator, find)
