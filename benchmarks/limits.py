"""`make bench-limits`: how long the worst requests and answers hold the event loop."""

import asyncio
import gzip
import json
import time
from collections.abc import AsyncIterator, Callable
from contextlib import asynccontextmanager
from typing import Any, NamedTuple

import uvloop
from graphql import get_introspection_query

from benchmarks import tools
from benchmarks.replay import Replay, with_lines
from benchmarks.tools import Stall, print_table
from gateway.cli.serve import tune_interpreter
from gateway.config import Config
from gateway.config.settings import LimitsConfig
from gateway.sandbox import Sandbox
from gateway.web.app import Gateway
from tests.support.harness import first, gid
from tests.support.selections import every_field


class Outcome(NamedTuple):
    stall: Stall
    seconds: float
    result: str

    def cells(self) -> list[str]:
        return [self.result, f"{self.seconds:.2f}", *(f"{ms:.0f} ms" for ms in self.stall)]


async def post(
    gateway: Gateway, query: str, variables: object = None, accept: str = "*/*"
) -> Outcome:
    """Straight to the app, so that no client's work is on the loop that is watched."""
    request = {
        "query": query,
        "variables": variables,
        "operationName": "Q0" if "Q0" in query else None,
    }
    messages, parts = asyncio.Queue(), []
    messages.put_nowait({"type": "http.request", "body": json.dumps(request).encode()})
    headers = {"host": "localhost", "content-type": "application/json", "accept": accept}
    scope = {"type": "http", "method": "POST", "path": "/graphql", "query_string": b""}
    scope["headers"] = [(name.encode(), value.encode()) for name, value in headers.items()]

    async def send(message: dict[str, Any]) -> None:
        parts.append(message.get("body", b""))

    began = time.perf_counter()
    longest = await tools.longest_stall(gateway.app(scope, messages.get, send))
    seconds, body = time.perf_counter() - began, b"".join(parts)
    if b'"errors"' not in body:
        return Outcome(longest, seconds, f"{len(body) / 1e6:.1f} MB")
    extensions = json.loads(body)["errors"][0]["extensions"]
    return Outcome(longest, seconds, extensions.get("limit", extensions["code"]))


@asynccontextmanager
async def gateway_on(shop: Any, change: Any = None, **server: object) -> AsyncIterator[Gateway]:
    source = {
        "provider": "easytools",
        "base_url": await Replay(shop, change).start(),
        "api_key": "a",
    }
    settings = {"sources": {"easytools": source}, "server": server}
    gateway = Gateway(Config.model_validate(settings | {"auth": {"anonymous": True}}))
    yield gateway
    await gateway.runtime.close()


# Documents that are slow to check


def each(pattern: str, count: int) -> str:
    return " ".join(pattern.replace("#", str(number)) for number in range(count))


def on_invoice(selection: str) -> str:
    return f'{{ invoice(source: "a", nativeId: "b") {{ {selection} }} }}'


DOCUMENTS: dict[str, Callable[[int], str]] = {
    "One field, repeated": lambda n: on_invoice("id " * n),
    "One object, repeated": lambda n: on_invoice("total { amount } " * n),
    "One field with arguments, repeated": lambda n: f"{{ {'node(id: 1) { id } ' * n} }}",
    "Large arguments, repeated": lambda n: (
        f"{{ {('nodes(ids: [' + '1 ' * 100 + ']) { id } ') * n} }}"
    ),
    "Long strings, repeated": lambda n: "{ " + f'node(id: "{"x" * 2000}") {{ id }} ' * n + "}",
    "Conflicting arguments": lambda n: f"{{ {each('node(id: #) { id }', n)} }}",
    "Inline fragments": lambda n: on_invoice("... on Invoice { id } " * n),
    "Named fragments": lambda n: (
        on_invoice(each("...F#", n)) + each("fragment F# on Invoice { id }", n)
    ),
    "Operations sharing fragments": lambda n: (
        each("query Q# { ...All }", n)
        + f" fragment All on Query {{ {each('...F#', n)} }} "
        + each("fragment F# on Query { __typename }", n)
    ),
    "Operations sharing variables": lambda n: (
        each("query Q#($v: ID!) { ...F }", n)
        + f" fragment F on Query {{ nodes(ids: [{'$v ' * 3 * n}]) {{ id }} }}"
    ),
    "Operations sharing empty spreads": lambda n: (
        each("query Q# { ...All }", n) + f" fragment All on Query {{ {'...F ' * 3 * n} }}"
    ),
    "Variables": lambda n: (
        f"query({each('$v#: ID!', n)}) {{ nodes(ids: [{each('$v#', n)}]) {{ id }} }}"
    ),
    "Directives": lambda n: on_invoice("id " + "@skip(if: true) " * n),
    "Unknown names": lambda n: on_invoice(each("x#" + "y" * 50, n)),
    "One long name": lambda n: on_invoice("x" * n),
    "One long string": lambda n: '{ node(id: "' + "\\u0041" * n + '") { id } }',
    "Comments": lambda n: "#\n" * n + "{ __typename }",
    "White space": lambda n: "\n" * n + "{ nope }",
}


async def slowest(gateway: Gateway, document: Callable[[int], str]) -> Outcome:
    """Over sizes that grow by half, up to the largest body."""
    found, size = [], 8
    while len(json.dumps(text := document(size))) < LimitsConfig().max_body_bytes:
        found.append(await post(gateway, text))
        if [one.result for one in found[-2:]] == ["max_tokens"] * 2:
            break
        size += size // 2
    worst = max(found, key=lambda one: one.seconds)
    return worst._replace(stall=Stall(*map(max, zip(*(one.stall for one in found), strict=True))))


# Operations that are slow to run

LINE = "lineItems { description quantity netAmount { amount } grossAmount { amount } }"
PUBLIC = "id number status issueDate total { amount } customer { name } " + LINE
LONG_LIST = {"status": ["VOID"] * 1_000, "sources": []}


def on_nodes(selection: str) -> str:
    return f"query($ids: [ID!]!) {{ nodes(ids: $ids) {{ ... on Invoice {{ {selection} }} }} }}"


def operations(ids: list[str]) -> dict[str, tuple[Any, ...]]:
    formatted = f"customer {{ name }} lineItems {{ netAmount {{ {each('a#: formatted', 20)} }} }}"

    def at_the_root(times: int, selection: str) -> str:
        fields = each(f'a#: node(id: "{ids[0]}") {{ ...F }}', times)
        return f"{{ {fields} }} fragment F on Invoice {{ {selection} }}"

    pages = each("a#: invoices(first: 1, filter: $f#) { nodes { id } }", 100)
    return {
        "GraphiQL's introspection": (get_introspection_query(),),
        "100 invoices of 100 lines": (on_nodes(PUBLIC), {"ids": ids}),
        "The same, deferred": (
            on_nodes(f"id ... @defer {{ {PUBLIC} }}"),
            {"ids": ids},
            "multipart/mixed",
        ),
        "20,000 formatted amounts": (on_nodes(formatted), {"ids": ids[:10]}),
        "200 root fields": (at_the_root(200, PUBLIC),),
        "Every field, 5 times": (at_the_root(5, every_field(staff=False)),),
        "100,000 values in variables": (
            f"query({each('$f#: InvoiceFilter', 100)}) {{ {pages} }}",
            {f"f{number}": LONG_LIST for number in range(100)},
        ),
    }


# Answers that are slow to read


def damaged(body: bytes) -> tuple[bytes, bytes]:
    return b"", body.replace(b'"name":"', b'"name":"\\ud83d')


def empty_lines(body: bytes) -> tuple[bytes, bytes]:
    return b"", body.replace(b'"line_items":[', b'"line_items":[' + b"{}," * 10_000)


ANSWERS = {
    "10,000 lines": (10_000, None),
    "10,000 lines, each with half an emoji": (10_000, damaged),
    "10,000 empty lines, in 31 KB": (1, empty_lines),
    "100,000 lines, compressed": (
        100_000,
        lambda body: (b"Content-Encoding: gzip\r\n", gzip.compress(body)),
    ),
}


async def main() -> None:
    print(tools.machine())
    headings = ["Outcome", "Seconds", "Longest stall", "Without garbage collection"]
    shop = Sandbox(100, only=["easytools"])["easytools"]
    ids = [gid("Invoice", "easytools", with_lines(bill, 100).id) for bill in shop.bills.values()]
    async with gateway_on(shop) as gateway:
        tune_interpreter()
        rows = [[name, *(await slowest(gateway, one)).cells()] for name, one in DOCUMENTS.items()]
    print_table(["Document, at its slowest size", *headings], rows)

    rows = []
    for name, request in operations(ids).items():
        for executor, is_fast in (("fast", True), ("graphql-core", False)):
            async with gateway_on(shop, fast_path=is_fast) as gateway:
                cold, warm = [await post(gateway, *request) for _ in range(2)]
            rows.append([name, executor, *max(cold, warm).cells()])
    print_table(["Operation", "Executor", *headings], rows)

    rows, shop = [], Sandbox(1, only=["easytools"])["easytools"]
    for name, (lines, change) in ANSWERS.items():
        with_lines(first(shop), lines)
        async with gateway_on(shop, change) as gateway:
            rows.append([name, *(await post(gateway, on_nodes(PUBLIC), {"ids": ids[:1]})).cells()])
    print_table(["A provider's answer", *headings], rows)


if __name__ == "__main__":
    tools.prepare()
    uvloop.run(main())
