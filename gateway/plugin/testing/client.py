"""A gateway with one source. Its methods block, so that the tests need no async plug-in."""

import asyncio
import time
from collections.abc import Collection, Iterator, Mapping
from contextlib import AsyncExitStack, contextmanager
from typing import Any

import httpx
from joserfc import jwt
from joserfc.jwk import OctKey

from gateway.app import Gateway
from gateway.config import Config
from gateway.config.network import is_local_url
from gateway.model.lenient_json import decode_json
from gateway.plugin.testing.proxy import Proxy
from gateway.registry.declarations import detail_records
from gateway.sources.audit import Findings, audit

Json = dict[str, Any]

SOURCE = "tested"
_STAFF_KEY = "made-up-key-for-the-tests"
_JWT = {"issuer": "tests", "audience": "tests", "secret": "a-made-up-secret-that-is-long-enough"}
_SYNC_SECONDS = 30
_TYPES = """{ __schema { types { name possibleTypes { name } fields {
    name args { name } type { name ofType { name ofType { name ofType { name } } } } } } } }"""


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
        """As staff, or as the customer who has that id."""
        headers = {"authorization": f"Bearer {_token(customer) if customer else _STAFF_KEY}"}
        body = {"query": query, "variables": variables}
        answer: Json = decode_json(
            self.request("POST", "/graphql", json=body, headers=headers).content
        )
        return answer

    def data(self, query: str, customer: str | None = None, **variables: object) -> Any:
        """The value of the query's one field."""
        answer = self.ask(query, customer, **variables)
        assert answer.get("errors") is None
        return next(iter(answer["data"].values()))

    def look_up(self, native_id: str, selection: str, customer: str | None = None) -> Any:
        return self.data(_look_up(selection), customer, id=native_id)

    def try_look_up(self, native_id: str, selection: str) -> tuple[Json | None, set[str]]:
        """The invoice, and the codes of the errors."""
        answer = self.ask(_look_up(selection), id=native_id)
        codes = {error["extensions"]["code"] for error in answer.get("errors", ())}
        return answer["data"]["invoice"], codes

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
            assert page["sourceErrors"] == []
            nodes += page["nodes"]
            assert len({node["nativeId"] for node in nodes}) == len(nodes), "one is listed twice"
            if not page["pageInfo"]["hasNextPage"]:
                return nodes
            assert page["nodes"], "the list does not end"
            after = page["pageInfo"]["endCursor"]

    def totals(self, customer: str | None = None, **filter: object) -> Any:
        query = """query($filter: InvoiceFilter) { totals(filter: $filter) { isComplete
            groups { currency count total { amount } amountDue { amount } } } }"""
        return self.data(query, customer, filter=filter)

    def selections(self, without: Collection[str]) -> dict[str, str]:
        """Each field of Invoice with all that is below it, but of another invoice only the id."""
        types = {type_["name"]: type_ for type_ in self.data(_TYPES)["types"]}
        own = detail_records(type(self.adapter))

        def select(field: Json) -> str:
            type_ = field["type"]
            while type_["name"] is None:
                type_ = type_["ofType"]
            inner = "id" if type_["name"] == "Invoice" else below(types[type_["name"]])
            return f"{field['name']} {{ {inner} }}" if inner else str(field["name"])

        def below(type_: Json) -> str:
            if type_["fields"] or not type_["possibleTypes"]:
                return " ".join(
                    select(field) for field in type_["fields"] or () if not field["args"]
                )
            members = (member["name"] for member in type_["possibleTypes"] if member["name"] in own)
            return " ".join(
                ["__typename", *(f"... on {m} {{ {below(types[m])} }}" for m in members)]
            )

        fields = (field for field in types["Invoice"]["fields"] if not field["args"])
        return {field["name"]: select(field) for field in fields if field["name"] not in without}

    def check(self) -> Findings:
        return self._run(audit(self._source))

    def wait_for_first_copy(self) -> None:
        deadline = time.monotonic() + _SYNC_SECONDS
        while True:
            (source,) = self.data("{ sources { sync { state error { message } } } }")
            assert source["sync"]["error"] is None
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
    with asyncio.Runner(loop_factory=asyncio.new_event_loop) as runner:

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


def _look_up(selection: str) -> str:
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
