import asyncio
from pathlib import Path

import pytest
from graphql import is_enum_type, is_specified_scalar_type

from gateway.infra import concurrency
from gateway.model.records import Part
from gateway.providers import PROVIDERS
from gateway.schema.definition import build_schema
from gateway.schema.invoice import NEEDS_BY_RESOLVER
from tests.support.harness import codes, first, rewrite
from tests.support.selections import SCHEMA


def test_the_committed_schema_is_the_generated_one():
    committed = (Path(__file__).parents[2] / "schema.graphql").read_text(encoding="utf-8")
    assert committed == build_schema(PROVIDERS).sdl(), "run `make schema`"


def test_every_type_field_and_argument_has_a_description():
    bare = []
    for name, type_ in SCHEMA.type_map.items():
        if name.startswith("__") or is_specified_scalar_type(type_):
            continue
        members = type_.values if is_enum_type(type_) else getattr(type_, "fields", {})
        described = {name: type_} | {f"{name}.{key}": member for key, member in members.items()}
        for key, member in list(described.items()):
            described |= {f"{key}({n})": arg for n, arg in getattr(member, "args", {}).items()}
        bare += [key for key, member in described.items() if len(member.description or "") < 8]
    assert bare == []


def test_each_invoice_field_named_after_a_part_declares_that_part():
    for part in set(Part) - {Part.CUSTOMER_ID}:
        needs = NEEDS_BY_RESOLVER[part.value]
        assert part in needs.now | needs.later


async def test_sources_list_their_unsupported_fields(client, sandbox):
    sources = (await client.data("{ sources { name provider unsupportedFields } }"))["sources"]
    assert [source["provider"] for source in sources] == [name.upper() for name in sandbox]
    lacking = {source["name"]: set(source["unsupportedFields"]) for source in sources}
    assert {"pdf", "order"} <= lacking["hyfin"]
    assert set().union(*lacking.values()) <= set(SCHEMA.type_map["Invoice"].fields)


@pytest.mark.parametrize(
    ("currency", "minor", "locale", "shown"),
    [
        ("EUR", 135179, "en", "€1,351.79"),
        ("EUR", 135179, "de-DE", "1.351,79\xa0€"),
        ("JPY", -500, "en_US", "-¥500"),
        ("RSD", 1050, "en", "RSD10.50"),  # CLDR gives it no decimals, and would round.
        ("USD", 10**29 + 1, "en", "$1,000,000,000,000,000,000,000,000,000.01"),
    ],
)
async def test_formatted_money_is_never_rounded(client, sandbox, currency, minor, locale, shown):
    rewrite(sandbox["easytools"], lambda data: data.update(total=minor, currency=currency))
    selection = f'total {{ formatted(locale: "{locale}") }}'
    invoice = await client.invoice("easytools", first(sandbox["easytools"]).id, selection)
    assert invoice["total"]["formatted"] == shown


@pytest.mark.parametrize(
    ("query", "cause"),
    [
        ('{ invoice(source: "nope", nativeId: "1") { id } }', "nope"),
        ('{ node(id: "nope") { id } }', "nope"),
        (
            '{ invoice(source: "hyfin", nativeId: "I1001") { total { formatted(locale: "../x") } } }',
            "locale",
        ),
        ("{ invoices(first: 0) { nodes { id } } }", "first"),
        ("{ invoices(first: 100000) { nodes { id } } }", "first"),
        ('{ invoices(after: "nope") { nodes { id } } }', "cursor"),
        ('{ invoices(filter: { sources: ["nope"] }) { nodes { id } } }', "nope"),
        ('{ totals(filter: { currency: "euro" }) { isComplete } }', "euro"),
        ('{ totals(filter: { customerIds: ["nope"] }) { isComplete } }', "Customer"),
        ("{ nodes(ids: [%s]) { id } }" % ('"x" ' * 101), "100"),
    ],
)
async def test_bad_input_gets_an_error_that_names_the_cause(client, query, cause):
    body = await client.ask(query)
    assert codes(body) == ["BAD_USER_INPUT"]
    assert cause in body["errors"][0]["message"]


async def test_an_unforeseen_exception_is_masked(client, sandbox, monkeypatch):
    monkeypatch.setattr(client.runtime.pdfs, "link", lambda _: {}["a secret"])
    invoice, (error,) = await client.try_invoice(
        "alguna", first(sandbox["alguna"]).id, "number pdf { url }"
    )
    assert invoice == {"number": "ALG-00001", "pdf": None}
    assert (error["message"], codes([error])) == (
        "Internal server error.",
        ["INTERNAL_SERVER_ERROR"],
    )


@pytest.mark.parametrize("fast_path", [True, False])
async def test_cached_invoices_are_resolved_without_a_task(start, monkeypatch, fast_path):
    monkeypatch.setattr(concurrency, "SLICE_SECONDS", 60)  # A slow machine would take turns.
    client = start("easytools", server={"fast_path": fast_path})
    ids = [node["id"] for node in (await client.page(50, selection="id lineItems { sku }")).nodes]
    created, loop = [], asyncio.get_running_loop()
    loop.set_task_factory(
        lambda loop, coro, **kw: created.append(coro) or asyncio.Task(coro, loop=loop, **kw)
    )
    query = "query($ids: [ID!]!) { nodes(ids: $ids) { ... on Invoice { number lineItems { grossAmount { amount } } } } }"
    data = await client.data(query, {"ids": ids})
    loop.set_task_factory(None)
    assert (len(data["nodes"]), created) == (50, [])
