"""Every GraphQL example of the manual, on one small demo."""

import asyncio
import json
import re

import pytest
import pytest_asyncio
from graphql import (
    REMOVE,
    FieldsOnCorrectTypeRule,
    FragmentDefinitionNode,
    KnownTypeNamesRule,
    OperationDefinitionNode,
    OperationType,
    Visitor,
    build_schema,
    parse,
    print_ast,
    validate,
    visit,
)

from gateway.cli.demo.site import demo_settings
from gateway.sandbox.business import Business
from gateway.sandbox.business.suppliers import write_supplier_bills
from tests.docs.manual import PAGES, ROOT, blocks, inline_code
from tests.plugin.conftest import acme, install  # noqa: F401
from tests.support.harness import Client, until

on_the_demo = pytest.mark.asyncio(loop_scope="module")

SCHEMA = build_schema((ROOT / "schema.graphql").read_text(encoding="utf-8"))
QUOTED = re.compile(r"""query"?: "(.*?)"|invoice-gateway query [^']*'(.*?)'""")
EXAMPLES = blocks("graphql") + [
    block._replace(text=found[1] or found[2])
    for block in blocks("sh", "js")
    for found in QUOTED.finditer(block.text)
]
RELAY_DIRECTIVES = {"refetchable", "argumentDefinitions", "connection"}
FEDERATION = """
    directive @link(url: String!, import: [String!]) on SCHEMA
    directive @key(fields: String!, resolvable: Boolean) on OBJECT
    directive @shareable on OBJECT
"""


def kind_of(example):
    match parse(example.text).definitions[0]:
        case OperationDefinitionNode(operation=OperationType.SUBSCRIPTION):
            return "subscription"
        case OperationDefinitionNode():
            return "plug-in" if example.page == "docs/plugins.md" else "query"
        case FragmentDefinitionNode():
            return "fragment"
    return "subgraph"


def each(kind):
    examples = [example for example in EXAMPLES if kind_of(example) == kind]
    assert examples, f"the manual has no {kind} any more"
    return pytest.mark.parametrize("example", examples, ids=str)


@pytest_asyncio.fixture(scope="module", loop_scope="module")
async def business():
    async with Business(100) as business:
        yield business


@pytest_asyncio.fixture(scope="module", loop_scope="module")
async def demo(business, tmp_path_factory):
    folder = tmp_path_factory.mktemp("demo")
    write_supplier_bills(folder / "bills")
    client = Client(demo_settings(business, folder, folder / "bills"))
    await client.sync()
    yield await client.listen()
    await client.close()


def places(value, path):
    """Pairs the path of each list and object with whether it shows a reader anything."""
    if isinstance(value, list):
        yield path, bool(value) or path.endswith((".sourceErrors", ".removedIds", "rejected.nodes"))
        for item in value:
            yield from places(item, path)
    elif isinstance(value, dict):
        yield f"{path}{{}}", any(item is not None for item in value.values())
        for name, item in value.items():
            yield from places(item, f"{path}.{name}")


def blanks(value, path):
    """Where an answer has only empty lists, or only objects of nulls."""
    found = set(places(value, path))
    return sorted(path for path, is_filled in found if not is_filled and (path, True) not in found)


def assert_answers(body):
    assert list(body) == ["data"], body
    for name, value in body["data"].items():
        assert value is not None, name
        assert None not in (value if isinstance(value, list) else ()), name
        assert list(blanks(value, name)) == []
        if isinstance(value, dict):
            # The demo has refunds without a date, which `activity` must report.
            allowed = {"UNDECIDED"} if name == "activity" else set()
            assert {error["code"] for error in value.get("sourceErrors", ())} <= allowed


@on_the_demo
@each("query")
async def test_each_documented_query_returns_data(example, demo, business):
    """Only the variables that it requires are given, as a reader would give them."""
    customer = business.regular["stripe"]
    known = {"text": customer.company, "email": customer.email}
    required = re.findall(r"\$(\w+): \w+!", example.text)
    assert_answers(await demo.ask(example.text, {name: known[name] for name in required}))


@on_the_demo
async def test_the_first_example_of_lists_gives_only_invoices_that_ask_for_payment(demo):
    query = next(block.text for block in blocks("graphql") if block.page == "docs/lists.md")
    data = await demo.data(query.replace("first: 20", "first: 100").replace("number", "status"))
    assert {node["status"] for node in data["invoices"]["nodes"]} == {"ISSUED"}


@on_the_demo
async def test_the_readme_shows_the_real_response(demo):
    query, answer = (
        next(block.text for block in blocks(language) if block.page == "README.md")
        for language in ("graphql", "json")
    )
    assert await demo.ask(query) == json.loads(answer)


@on_the_demo
async def test_the_demos_page_names_each_providers_first_invoice(demo, business):
    rows = re.findall(r"^\| `(\w+)` \| `(\S+)` \| ([^`\s]+) \|$", PAGES["docs/demo.md"], re.M)
    assert [source for source, _, _ in rows] == list(business)
    for source, native_id, number in rows:
        assert await demo.invoice(source, native_id, "number") == {"number": number}


@on_the_demo
@each("subscription")
async def test_each_documented_subscription_delivers_a_payment(example, demo, business):
    subscriptions = demo.runtime.subscriptions
    await until(lambda: subscriptions.subscriber_count == 0)
    request = {"json": {"query": example.text}, "headers": {"accept": "text/event-stream"}}
    async with demo.http.stream("POST", "/graphql", **request) as response:
        await until(lambda: subscriptions.subscriber_count == 1)
        simulator, webhook = business.take_payment()
        await demo.deliver(simulator.name, webhook)
        events = (line async for line in response.aiter_lines() if line.startswith("data: {"))
        event = await asyncio.wait_for(anext(events), 15)
    assert_answers(json.loads(event.removeprefix("data: ")))


@on_the_demo
@each("fragment")
async def test_each_documented_fragment_runs_as_relay_would_send_it(example, demo):
    class WithoutRelay(Visitor):
        def enter_directive(self, node, *_):
            return REMOVE if node.name.value in RELAY_DIRECTIVES else None

    fragment = visit(parse(example.text), WithoutRelay())
    name = fragment.definitions[0].name.value
    query = f"query ($first: Int = 10, $after: String) {{ ...{name} }} {print_ast(fragment)}"
    assert_answers(await demo.ask(query))


@each("plug-in")
async def test_a_plug_ins_query_runs_on_the_example_plug_in(example, install, acme):  # noqa: F811
    install()
    client = Client({"sources": {"acme": acme}})
    try:
        assert_answers(await client.ask(example.text))
    finally:
        await client.close()


@each("subgraph")
def test_a_subgraphs_types_agree_with_the_gateways(example):
    """tests/clients also composes them with the gateway, where Node.js is installed."""
    types = build_schema(FEDERATION + example.text).type_map
    shared = [name for name in ("Invoice", "Money") if name in types]
    assert shared
    for name in shared:
        for field_name, field in types[name].fields.items():
            assert str(field.type) == str(SCHEMA.type_map[name].fields[field_name].type)


def test_a_selection_within_a_sentence_names_real_fields():
    selections = [
        code
        for page in PAGES
        for code in inline_code(page)
        if re.fullmatch(r"[a-z]\w* \{ .* \}", code, re.DOTALL)
    ]
    assert len(selections) > 10
    for selection in selections:
        fragment = parse(f"fragment Selection on Invoice {{ {selection} }}")
        assert validate(SCHEMA, fragment, [FieldsOnCorrectTypeRule, KnownTypeNamesRule]) == []
