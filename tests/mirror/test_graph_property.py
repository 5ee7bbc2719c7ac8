"""Walks random paths through the graph, and compares each response with the ledgers' own."""

import os
import random
from itertools import count

import pytest

from tests.support.graph import LedgerGraph, in_any_order
from tests.support.harness import (
    AUTH,
    STAFF_KEY,
    call_count,
    forget_calls,
    gid,
    token,
    with_failing_siblings,
)
from tests.web.test_defer import NEW, OLD, merged, parts

WALKS = int(os.environ.get("SEEDS", 12))
NO_LIMITS = {"max_cost": 10**15, "max_depth": 40, "max_provider_calls": 10**6}

LEAVES = {
    "Invoice": ["id", "nativeId", "total { minorUnits }", "lineItems { description }"],
    "Customer": [
        *("id", "name", "email", "source { name }"),
        "totals { groups { currency total { minorUnits } } }",
    ],
    "Transaction": ["amount { minorUnits }", "date", "isRefund"],
    "Order": ["id", "productName"],
    "Correction": ["kind", "creditedAmount { minorUnits }", "date"],
}
EDGES = {
    "Invoice": {
        "customer": "Customer",
        "transactions": "Transaction",
        "order": "Order",
        "corrections": "Correction",
        "correctionOf": "Invoice",
    },
    "Customer": {"linkedCustomers": "Customer"},
    "Transaction": {"invoice": "Invoice"},
    "Order": {"invoices": "Invoice", "customer": "Customer"},
    "Correction": {"invoice": "Invoice", "customer": "Customer", "document": "Invoice"},
}
PAGES = {
    "invoices": "Invoice",
    "transactions": "Transaction",
    "orders": "Order",
    "corrections": "Correction",
}
_BAD_LOCALE = 'total { formatted(locale: "nope") }'
FAILING = {
    "Invoice": "customer { invoices(first: 0) { totalCount } }",
    "Customer": "invoices(first: 0) { totalCount }",
    "Transaction": f"invoice {{ {_BAD_LOCALE} }}",
    "Order": f"invoices {{ {_BAD_LOCALE} }}",
    "Correction": f"invoice {{ {_BAD_LOCALE} }}",
}


class Walk:
    def __init__(self, chance):
        self.chance, self.fragments, self._numbers = chance, [], count()

    def document(self, body):
        return " ".join([f"{{ {body} }}", *self.fragments])

    def aliased(self, field):
        return f"a{next(self._numbers)}: {field}"

    def page(self, name, type_, depth):
        shape = self.chance.choice(["nodes %s", "totalCount nodes %s", "edges { node %s }"])
        return self.aliased(f"{name}(first: 100) {{ {shape % self.selections(type_, depth)} }}")

    def selections(self, type_, depth):
        fields = [self.chance.choice(LEAVES[type_])]
        fields += [self.selection(type_, depth) for _ in range(self.chance.randint(1, 2))]
        return f"{{ {' '.join(fields)} }}"

    def selection(self, type_, depth):
        roll, pick = self.chance.random(), self.chance.choice
        if roll < 0.08:
            return self.aliased(FAILING[type_])
        if depth == 0 or roll < 0.2:
            return self.aliased(pick(LEAVES[type_]))
        if roll < 0.3:
            return f"... on {type_} @defer {{ {self.selection(type_, depth)} }}"
        if roll < 0.4:
            name, body = f"F{next(self._numbers)}", self.selection(type_, depth)
            self.fragments.append(f"fragment {name} on {type_} {{ {body} }}")
            return f"...{name}"
        if type_ == "Customer" and roll < 0.85:
            return self.page(*pick(list(PAGES.items())), depth - 1)
        name, inner = pick(list(EDGES[type_].items()))
        return self.aliased(f"{name} {self.selections(inner, depth - 1)}")


@pytest.fixture
def size():
    return 15


async def response(client, query, credential, accept):
    headers = {"accept": f"{accept}, application/json"} if accept else {}
    answer = await client.post(query, token=credential, headers=headers)
    is_in_parts = answer.headers["content-type"].startswith("multipart")
    return merged(parts(answer.content)) if is_in_parts else answer.json()["data"]


async def records_by_id(client, sandbox, owners, is_mirrored):
    """Pairs the id of every record with what this caller should get for it, which may be None."""
    graph, found = LedgerGraph(sandbox, owners, is_mirrored), {}
    selection = "customer { id } order { id } transactions { id } corrections { id }"
    for page in await client.all_pages(selection=selection, token=STAFF_KEY):
        for key, node in zip(page.keys, page.nodes, strict=True):
            own = graph.invoice(key[0], bill) if (bill := graph.bills.get(key)) else None
            found["Invoice", gid("Invoice", *key)] = own
            for field, type_ in list(EDGES["Invoice"].items())[:4]:
                theirs, expected = node[field] or [], own and own[field](None)
                if isinstance(theirs, dict):
                    theirs, expected = [theirs], [expected]
                for at, record in enumerate(theirs):
                    key_ = (type_, record["id"])
                    found[key_] = found.get(key_) or (expected and expected[at])
    return found


@with_failing_siblings
@pytest.mark.parametrize("fast_path", [True, False], ids=["fast", "graphql-core"])
@pytest.mark.parametrize("engine", ["live", "sqlite", "postgresql"])
async def test_every_path_gives_the_ledgers_records_and_nobody_elses(
    request, sandbox, start, engine, fast_path
):
    chance, sections = random.Random(request.node.name), {}
    if is_mirrored := engine != "live":
        url = request.getfixturevalue("sqlite_url")
        if engine == "postgresql":
            url = request.getfixturevalue("postgres").new_database()
        sections["mirror"] = {"url": url, "sync": False}
    client = start(auth=AUTH, limits=NO_LIMITS, server={"fast_path": fast_path}, **sections)
    if is_mirrored:
        await client.sync()

    for is_staff in (True, False, False):
        owners = None if is_staff else owners_of_a_credit(sandbox, chance)
        credential = STAFF_KEY if is_staff else token(invoice_customers=owners)
        graph = LedgerGraph(sandbox, owners, is_mirrored)
        by_id = await records_by_id(client, sandbox, owners, is_mirrored)
        for _ in range(WALKS):
            walk, nodes = Walk(chance), []
            if is_list := chance.random() < 0.5:
                roots = [*PAGES.items(), ("customers", "Customer")] if is_mirrored else []
                body = walk.page(*chance.choice([("invoices", "Invoice"), *roots]), 2)
            else:
                fields = []
                for type_ in LEAVES:
                    ids = [id_ for own_type, id_ in by_id if own_type == type_]
                    own = [id_ for id_ in ids if by_id[type_, id_]] or ids
                    id_ = chance.choice(chance.choice([ids, own]))
                    below = walk.selections(type_, 3)
                    field = f'node(id: "{id_}") {{ ... on {type_} {below} }}'
                    field = f'customer(id: "{id_}") {below}' if type_ == "Customer" else field
                    fields.append(walk.aliased(field))
                    nodes.append((id_, by_id[type_, id_]))
                body = " ".join(fields)
            query = walk.document(body)
            forget_calls(sandbox)

            found = await response(client, query, credential, chance.choice([None, OLD, NEW]))

            assert in_any_order(found) == in_any_order(graph.run(query, nodes)), query
            assert not (is_mirrored and is_list and call_count(sandbox)), query


def owners_of_a_credit(sandbox, chance):
    """Picks a customer at each source, with a refund or a correction where there is one."""
    owners = {}
    for name, simulator in sandbox.items():
        bills = list(simulator.bills.values())
        credited = [bill for bill in bills if bill.refunds or bill.corrects]
        owners[name] = chance.choice(chance.choice([credited or bills, bills])).customer.id
    return owners
