"""Compares the fast executor with graphql-core, on operations generated from the schema."""

import json
import os
import random
from datetime import timedelta

import pytest
import strawberry
from graphql import get_named_type, is_abstract_type, is_leaf_type

from gateway.execution import engine
from gateway.execution.engine import Engine
from gateway.infra.http import throttle
from gateway.model.records import Needs
from gateway.providers import PROVIDERS as ADAPTERS
from gateway.schema.context import Info
from gateway.schema.definition import Schema
from tests.schema.trial import use_trial_schema
from tests.support.harness import (
    AUTH,
    PROVIDERS,
    STAFF_KEY,
    codes,
    first,
    gid,
    token,
    with_failing_siblings,
)
from tests.support.selections import SCHEMA, every_field

VARIABLES = {
    "yes": "Boolean!",
    "maybe": "Boolean = true",
    "locale": "String!",
    "ids": "[ID!]!",
    "id": "ID!",
    "first": "Int!",
    "where": "InvoiceFilter",
}
VARIES_WITH_TIME = {"Invoice.fetchedAt", "Totals.asOf", "Query.export", "InvoiceChanges.cursor"}
NEEDS_THE_MIRROR = {
    *("Query.customers", "Query.changes", "Query.activity", "Query.taxes"),
    *("Query.balances", "Query.ageing", "Query.movements"),
    "InvoiceConnection.totalCount",
    *(
        f"{t}.{name}"
        for t in ("Query", "Customer")
        for name in ("transactions", "orders", "corrections")
    ),
    "Customer.linkedCustomers",
}


class Generator:
    def __init__(self, chance, sandbox, is_mirrored):
        self.left_out = VARIES_WITH_TIME | (set() if is_mirrored else NEEDS_THE_MIRROR)
        self.chance, self.sandbox, self.fragments, self.aliases = chance, sandbox, [], 0

    def document(self):
        body = self.selections(SCHEMA.query_type, 5)
        text = " ".join([body, *self.fragments])
        used = [f"${name}: {type_}" for name, type_ in VARIABLES.items() if f"${name} " in text]
        return f"query{'(' + ' '.join(used) + ')' if used else ''} {text}"

    def variables(self):
        pick = self.chance.choice
        return {
            "yes": pick([True, False]),
            **pick([{}, {"maybe": False}, {"maybe": True}, {}, {}, {"maybe": None}]),
            "locale": pick(["en", "pl", "de-CH", "ja", "fr", "nope"]),
            "ids": [gid("Invoice", *self.invoice()) for _ in range(pick([0, 1, 4]))],
            "id": gid("Invoice", *self.invoice()),
            "first": pick([1, 3, 5, 5, 5, 0]),
            "where": pick([None, {"isOverdue": True}, {"currency": "PLN"}, {"kind": "CORRECTION"}]),
        }

    def invoice(self):
        name = self.chance.choice(PROVIDERS)
        return name, self.chance.choice([*list(self.sandbox[name].bills)[:3], "missing"])

    def selections(self, type_, depth):
        count = self.chance.randint(1, 2 if type_ is SCHEMA.query_type else 6)
        return "{ " + " ".join(self.selection(type_, depth) for _ in range(count)) + " }"

    def selection(self, type_, depth):
        pick = self.chance.choice
        directive = pick(
            ["@skip(if: $yes )", "@include(if: $maybe )", "@skip(if: false)", *[""] * 12]
        )
        if depth and (is_abstract_type(type_) or self.chance.random() < 0.12):
            inner = pick(SCHEMA.get_possible_types(type_)) if is_abstract_type(type_) else type_
            body = self.selections(inner, depth - (inner is type_))
            if self.chance.random() < 0.5:
                return f"... on {inner.name} {directive} {pick(['', '', '@defer'])} {body}"
            self.fragments.append(f"fragment F{len(self.fragments)} on {inner.name} {body}")
            return f"...F{len(self.fragments) - 1} {directive}"
        fields = getattr(type_, "fields", {})
        usable = [
            n
            for n, f in fields.items()
            if f"{type_.name}.{n}" not in self.left_out
            and (depth or is_leaf_type(get_named_type(f.type)))
        ]
        name = pick([*usable, "__typename"])
        arguments, inner = (
            self.arguments(type_, name),
            name in fields and get_named_type(fields[name].type),
        )
        self.aliases += 1
        may_conflict = type_.name in ("Transaction", "Order", "Correction")  # With another Node's.
        alias = (
            f"a{self.aliases}: " if arguments or may_conflict or self.chance.random() < 0.1 else ""
        )
        below = self.selections(inner, depth - 1) if inner and not is_leaf_type(inner) else ""
        return f"{alias}{name}{arguments} {directive} {below}"

    def arguments(self, type_, name):
        source, native_id = self.invoice()
        choices = {
            "Money.formatted": ["", '(locale: "pl")', "(locale: $locale )"],
            "Query.invoice": [f'(source: "{source}", nativeId: "{native_id}")'],
            "Query.node": ["(id: $id )"],
            "Query.nodes": ["(ids: $ids )", '(ids: [$id , "junk"])', "(ids: [$id ])"],
            "Query.invoices": [
                "(first: 4)",
                "(first: $first , filter: $where )",
                "(first: 2, filter: { isOverdue: $yes })",
                "(first: 2, filter: { kind: INVOICE, isOpen: $maybe })",
            ],
            "Query.totals": ["(groupBy: [AGE, SOURCE])", "(filter: $where )"],
            "Query.customer": [
                f'(id: "{gid("Customer", source, first(self.sandbox[source]).customer.id)}")'
            ],
            "Customer.invoices": ["(first: 2)", "(first: $first , filter: $where )"],
            **{
                f"Customer.{name}": ["(last: 2)"]
                for name in ("transactions", "orders", "corrections")
            },
            "Query.changes": ["(first: $first )"],
            "Query.customers": ["(first: $first )"],
            "Query.movements": ["(first: 3)", "(last: 2)"],
            "Query.balances": ["(groupBy: [YEAR])", "(filter: $where )"],
            "Query.ageing": ["(groupBy: [CUSTOMER], top: 2)", "(filter: $where )"],
            "Query.activity": ["(groupBy: [YEAR])", "(filter: $where )"],
        }
        return self.chance.choice(choices.get(f"{type_.name}.{name}", [""]))


def settled_errors(body):
    """Where an error nulls a parent, which of that parent's errors came first is a race."""
    found = set()
    for error in body.get("errors", []):
        value, path = body.get("data"), error.get("path", [])
        reached = 0
        while value is not None and reached < len(path):
            value, reached = value[path[reached]], reached + 1
        found.add(str(error) if reached == len(path) else str(path[:reached]))
    return found


@pytest.fixture
def size():
    return 16


@pytest.fixture
def fallbacks(monkeypatch):
    """Lists the engines that had graphql-core run an operation, once for each time."""
    seen, execute = [], Engine._execute
    monkeypatch.setattr(
        Engine, "_execute", lambda self, *args: seen.append(self) or execute(self, *args)
    )
    return seen


@with_failing_siblings
@pytest.mark.parametrize("seed", range(int(os.environ.get("SEEDS", 4))))
async def test_both_executors_give_the_same_data_and_errors(
    start, sandbox, monkeypatch, fallbacks, mirror, seed
):
    monkeypatch.setattr(throttle, "FAILURES_TO_OPEN", 10**9)
    chance, is_mirrored = random.Random(seed), seed % 4 == 2
    mirror = mirror if is_mirrored else None
    fast, stock = (
        start(
            auth=AUTH,
            mirror=mirror,
            server={"fast_path": is_on, "secret": "same"},
            limits={"max_cost": 10**6},
        )
        for is_on in (True, False)
    )
    if is_mirrored:
        await fast.sync()
    for client in (fast, stock):
        monkeypatch.setattr(client.runtime.pdfs, "clock", lambda: 0)
    customer = token(invoice_customers={name: first(s).customer.id for name, s in sandbox.items()})
    if seed % 2:
        sandbox["alguna"].fail(500, path="/customers")
        sandbox["easytools"].fail(403, path="/orders")
        sandbox["aitronos"].fail(503)
    compared = clean = 0
    for _ in range(40):
        generator = Generator(chance, sandbox, is_mirrored)
        document = generator.document()
        # Several times, so that JSON cached for one caller and variables meets others.
        for _ in range(4):
            variables, caller = (
                generator.variables(),
                chance.choice([STAFF_KEY, STAFF_KEY, customer]),
            )
            fallbacks.clear()
            got, expected = [await c.ask(document, variables, token=caller) for c in (fast, stock)]
            assert json.dumps(got.get("data"), default=str) == json.dumps(
                expected.get("data"), default=str
            ), (document, variables)
            assert settled_errors(got) == settled_errors(expected), (document, variables)
            assert "INTERNAL_SERVER_ERROR" not in codes(got)
            compared += "data" in got
            if "errors" not in got:
                clean += 1
                assert fallbacks == [stock.gateway.engine], (document, variables)
    assert compared > 130
    assert clean > 70


async def test_cached_json_freezes_neither_the_clock_nor_variables_nor_rights(start, sandbox):
    client, bill = start(auth=AUTH, cache={"ttl_seconds": 10**6}), first(sandbox["tamio"])
    bill.payments, bill.due_at = [], bill.updated_at.now(bill.updated_at.tzinfo) + timedelta(days=1)
    query = """query($id: ID!, $l: String!) { node(id: $id) { ... on Invoice {
        number isOverdue total { formatted(locale: $l) } details { ... on TamioDetails { hasNotes } } } } }"""

    async def ask(locale, credential=STAFF_KEY):
        return (
            await client.ask(
                query, {"id": gid("Invoice", "tamio", bill.id), "l": locale}, token=credential
            )
        )["data"]["node"]

    before = [await ask("en") for _ in range(2)][-1]
    client.clock.skip(3 * 86_400)
    after = await ask("de", token(exp=2**40, invoice_customers={"tamio": bill.customer.id}))
    assert len(sandbox["tamio"].calls) == 1
    assert [key for key in before if before[key] == after[key]] == ["number"]


async def test_a_cached_invoice_gets_a_new_pdf_link(start, sandbox):
    client = start(cache={"ttl_seconds": 10**6})
    before = [
        await client.invoice("alguna", "inv_000001", "number pdf { url expiresAt }")
        for _ in range(2)
    ][-1]
    client.clock.skip(7200)
    after = await client.invoice("alguna", "inv_000001", "number pdf { url expiresAt }")
    assert after["pdf"]["expiresAt"] > before["pdf"]["expiresAt"]
    assert (await client.http.get(after["pdf"]["url"])).status_code == 200


async def test_cached_json_counts_toward_the_cache_and_is_bounded(client, sandbox):
    native_id, memory = first(sandbox["tamio"]).id, client.runtime.memory
    await client.invoice("tamio", native_id, "id")
    bare, sizes = memory.bytes_used, []
    for number in range(10):
        await client.invoice("tamio", native_id, f"a{number}: id {every_field(staff=False)}")
        sizes.append(memory.bytes_used - bare)
    assert sizes[0] > 3_000
    assert max(sizes) < 5 * sizes[0]


async def test_a_variable_beside_a_literal_in_an_input_is_read_each_time(start, fallbacks):
    client = start("tamio")
    query = """query($open: Boolean) {
        invoices(filter: { kind: INVOICE, isOpen: $open }) { nodes { isOpen } } }"""
    for is_open in (True, False):
        nodes = (await client.data(query, {"open": is_open}))["invoices"]["nodes"]
        assert {node["isOpen"] for node in nodes} == {is_open}
    assert fallbacks == []


async def test_an_async_resolver_stays_on_the_fast_path(start, monkeypatch, fallbacks):
    use_trial_schema(monkeypatch)
    data = await start("tamio").data('{ accounts(source: "tamio", ids: ["a", "b"]) { shoutedId } }')
    assert (data, fallbacks) == ({"accounts": [{"shoutedId": "A"}, {"shoutedId": "B"}]}, [])


@strawberry.type
class Stamp:
    @strawberry.field
    async def role(self, info: Info) -> str:
        return info.context.viewer.caller.role.name

    @strawberry.field
    def path(self, info: Info) -> str:
        return ".".join(map(str, info.path.as_list()))


@strawberry.type
class StampedInvoice:
    json_store: strawberry.Private[object]

    @strawberry.field
    def stamps(self) -> list[Stamp]:
        return [Stamp()]


@strawberry.type(name="Query")
class StampedQuery:
    @strawberry.field
    async def twice(self, info: Info, native_id: str) -> list[StampedInvoice]:
        snapshot = await info.context.viewer.invoice("tamio", native_id, Needs())
        return [StampedInvoice(json_store=snapshot)] * 2


async def test_cached_json_freezes_neither_an_async_field_nor_a_path(
    start, sandbox, monkeypatch, fallbacks
):
    monkeypatch.setattr(engine, "schema_of", lambda _: Schema(ADAPTERS, StampedQuery))
    client, bill = start("tamio", auth=AUTH), first(sandbox["tamio"])
    query = "query($id: String!) { twice(nativeId: $id) { stamps { role path } } }"
    customer = token(invoice_customers={"tamio": bill.customer.id})
    for credential, role in [(STAFF_KEY, "STAFF"), (customer, "CUSTOMER")]:
        data = await client.data(query, {"id": bill.id}, token=credential)
        assert data["twice"] == [
            {"stamps": [{"role": role, "path": f"twice.{index}.stamps.0.path"}]} for index in (0, 1)
        ]
    assert fallbacks == []
    assert client.runtime.sources["tamio"].cached(bill.id, frozenset()).kept
