"""Runs a gateway with one source. Its methods block, so that the tests need no async plug-in."""

import asyncio
import time
from collections.abc import Callable, Collection, Iterator, Mapping
from contextlib import AsyncExitStack, contextmanager
from functools import partial
from typing import Any

import aiohttp
import httpx
from aiohttp import web
from joserfc import jwt
from joserfc.jwk import OctKey
from yarl import URL

from gateway.config import Config
from gateway.config.network import is_local_url
from gateway.infra.http.budget import CallBudget
from gateway.infra.http.lenient_json import decode_json
from gateway.model.records import ALL_PARTS, Invoice
from gateway.providers.isolation import with_exception_messages
from gateway.providers.plugin_validation import detail_records
from gateway.sources.check import MAX_CALLS, CheckReport, check_source
from gateway.web.app import Gateway

Change = Callable[[int, bytes], tuple[int, bytes]]
"""A change rewrites a response's status and body."""

_HOP_HEADERS = {"connection", "content-encoding", "content-length", "transfer-encoding"}
SOURCE = "tested"
_STAFF_KEY = "made-up-key-for-the-tests"
_JWT = {"issuer": "tests", "audience": "tests", "secret": "a-made-up-secret-that-is-long-enough"}
_SYNC_SECONDS = 30
_OTHER_RECORDS = ("Invoice", "Customer", "Transaction", "Order", "Correction", "Source")
_INTROSPECTION = """{ __schema { types { name possibleTypes { name } fields {
    name args { name } type { name ofType { name ofType { name ofType { name } } } } } } } }"""


class Proxy:
    """Stands between the gateway and a mock server, to count calls and alter responses."""

    def __init__(self, base_url: str) -> None:
        self.calls: list[str] = []
        """This holds each path and query, as sent."""
        self.change: Change | None = None
        self._origin = URL(base_url).origin()

    async def start(self) -> None:
        self._session = aiohttp.ClientSession(cookie_jar=aiohttp.DummyCookieJar())
        self._runner = web.ServerRunner(web.Server(self._forward), shutdown_timeout=0.01)
        await self._runner.setup()
        await web.TCPSite(self._runner, "127.0.0.1", 0).start()
        self.url = f"http://127.0.0.1:{self._runner.addresses[0][1]}"

    async def close(self) -> None:
        await self._runner.cleanup()
        await self._session.close()

    async def _forward(self, request: web.BaseRequest) -> web.Response:
        url = URL(request.raw_path, encoded=True)
        if not url.absolute or url.origin() != self._origin:
            return web.Response(status=403, text="Only the mock server may be called.")
        self.calls.append(url.raw_path_qs)
        async with self._session.get(url, headers=request.headers, allow_redirects=False) as reply:
            status, body = reply.status, await reply.read()
        if self.change:
            status, body = self.change(status, body)
        headers = {k: v for k, v in reply.headers.items() if k.lower() not in _HOP_HEADERS}
        return web.Response(status=status, body=body, headers=headers)


Json = dict[str, Any]


class Client:
    def __init__(self, runner: asyncio.Runner, gateway: Gateway, proxy: Proxy) -> None:
        self.proxy = proxy
        self._run = runner.run
        self._source = gateway.runtime.sources[SOURCE]
        self.adapter = self._source.adapter
        self.http = httpx.AsyncClient(
            base_url="http://localhost", transport=httpx.ASGITransport(gateway.app)
        )

    def request(self, method: str, url: str, **options: Any) -> httpx.Response:
        return self._run(self.http.request(method, url, **options))

    def ask(self, query: str, customer: str | None = None, **variables: object) -> Json:
        """Runs a query as staff, or as the customer who has that id."""
        headers = {"authorization": f"Bearer {_token(customer) if customer else _STAFF_KEY}"}
        body = {"query": query, "variables": variables}
        response = self.request("POST", "/graphql", json=body, headers=headers)
        result: Json = decode_json(response.content)
        return result

    def data(self, query: str, customer: str | None = None, **variables: object) -> Any:
        """Runs a query that must succeed, and returns the value of its one field."""
        result = self.ask(query, customer, **variables)
        assert result.get("errors") is None, _messages(result["errors"])
        return next(iter(result["data"].values()))

    def look_up(self, native_id: str, selection: str, customer: str | None = None) -> Any:
        return self.data(_look_up_query(selection), customer, id=native_id)

    def record(self, native_id: str) -> Invoice | None:
        """Returns what the adapter itself makes of an invoice."""
        get = partial(self._source.cache.client.get, CallBudget.of(MAX_CALLS))
        return self._run(self.adapter.invoice(get, native_id, ALL_PARTS))

    def try_look_up(self, native_id: str, selection: str) -> tuple[Json | None, set[str]]:
        """Returns the invoice, and the codes of the errors."""
        result = self.ask(_look_up_query(selection), id=native_id)
        codes = {error["extensions"]["code"] for error in result.get("errors", ())}
        return result["data"]["invoice"], codes

    def listed(
        self, selection: str = "", customer: str | None = None, **filter: object
    ) -> list[Json]:
        query = f"""query($filter: InvoiceFilter, $after: String) {{
            invoices(first: 25, after: $after, filter: $filter) {{
                nodes {{ nativeId {selection} }} sourceErrors {{ message }}
                pageInfo {{ hasNextPage endCursor }} }} }}"""
        nodes: list[Json] = []
        after = None
        while True:
            page = self.data(query, customer, filter=filter, after=after)
            assert page["sourceErrors"] == [], _messages(page["sourceErrors"])
            nodes += page["nodes"]
            assert len({node["nativeId"] for node in nodes}) == len(nodes), "one is listed twice"
            if not page["pageInfo"]["hasNextPage"]:
                return nodes
            assert page["nodes"], "the list does not end"
            after = page["pageInfo"]["endCursor"]

    def totals(self, customer: str | None = None, **filter: object) -> Any:
        query = """query($filter: InvoiceFilter) { totals(filter: $filter) {
            isComplete sourceErrors { message }
            groups { currency count total { amount } amountDue { amount } } } }"""
        return self.data(query, customer, filter=filter)

    def selections(self, without: Collection[str]) -> dict[str, str]:
        """Selects each field of Invoice with all below it, but no edge to another record."""
        types = {type_["name"]: type_ for type_ in self.data(_INTROSPECTION)["types"]}
        detail_types = detail_records(type(self.adapter))

        def select(field: Json) -> str:
            name = _type_name(field)
            inner = "id" if name == "Invoice" else below(types[name])
            return f"{field['name']} {{ {inner} }}" if inner else str(field["name"])

        def below(type_: Json) -> str:
            if type_["fields"] or not type_["possibleTypes"]:
                fields = (field for field in type_["fields"] or () if not field["args"])
                return " ".join(select(f) for f in fields if _type_name(f) not in _OTHER_RECORDS)
            members = (m["name"] for m in type_["possibleTypes"] if m["name"] in detail_types)
            fragments = (f"... on {name} {{ {below(types[name])} }}" for name in members)
            return " ".join(["__typename", *fragments])

        fields = (field for field in types["Invoice"]["fields"] if not field["args"])
        return {field["name"]: select(field) for field in fields if field["name"] not in without}

    def check(self) -> CheckReport:
        return self._run(check_source(self._source))

    def wait_for_first_copy(self) -> None:
        deadline = time.monotonic() + _SYNC_SECONDS
        while True:
            (source,) = self.data("{ sources { sync { state error { message } } } }")
            assert source["sync"]["error"] is None, source["sync"]["error"]["message"]
            if source["sync"]["state"] == "CURRENT":
                return
            assert time.monotonic() < deadline, "the mirror's first copy does not finish"
            self._run(asyncio.sleep(0.02))


@contextmanager
def serving(source: Mapping[str, Any], **sections: Any) -> Iterator[Client]:
    base_url = source.get("base_url", "")
    if not (base_url.startswith("http://") and is_local_url(base_url)):
        raise ValueError("base_url must name a mock server on this machine, over plain HTTP")
    stack, proxy = AsyncExitStack(), Proxy(base_url)
    with with_exception_messages(), asyncio.Runner(loop_factory=asyncio.new_event_loop) as runner:

        async def start() -> Client:
            await proxy.start()
            stack.push_async_callback(proxy.close)
            unlimited = {"proxy": proxy.url, "rate_limit": "none", "sync_calls_per_day": 10**9}
            settings = {
                "sources": {SOURCE: {**source, **unlimited}},
                "auth": {"keys": [{"name": "staff", "key": _STAFF_KEY}], "jwt": _JWT},
                "limits": {"max_cost": 10**7, "max_provider_calls": 10**6},
            }
            gateway = Gateway(Config.model_validate(settings | sections))
            stack.push_async_callback(gateway.runtime.close)
            await gateway.start()
            client = Client(runner, gateway, proxy)
            stack.push_async_callback(client.http.aclose)
            return client

        try:
            yield runner.run(start())
        finally:
            runner.run(stack.aclose())


def _messages(errors: list[Json]) -> str:
    return "\n".join(error["message"] for error in errors)


def _type_name(field: Json) -> str:
    type_ = field["type"]
    while type_["name"] is None:
        type_ = type_["ofType"]
    return str(type_["name"])


def _look_up_query(selection: str) -> str:
    return f'query($id: String!) {{ invoice(source: "{SOURCE}", nativeId: $id) {{ {selection} }} }}'


def _token(customer: str) -> str:
    claims = {
        "iss": _JWT["issuer"],
        "aud": _JWT["audience"],
        "exp": int(time.time()) + 3600,
        "sub": customer,
        "invoice_customers": {SOURCE: [customer]},
    }
    return jwt.encode({"alg": "HS256"}, claims, OctKey.import_key(_JWT["secret"]))
