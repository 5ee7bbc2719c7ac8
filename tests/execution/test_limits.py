import pytest
from graphql import get_introspection_query

from tests.support.harness import AUTH, STAFF_KEY, call_count, codes, gid, token
from tests.support.selections import every_field

ONE = 'invoice(source: "hyfin", nativeId: "I1001")'


def aliases(count, field="number"):
    return " ".join(f"a{n}: {field}" for n in range(count))


def chain(links, spreads=1):
    fragments = " ".join(
        f"fragment F{n} on Query {{ {f'...F{n + 1} ' * spreads} }}" for n in range(links)
    )
    return f"{{ ...F0 }} {fragments} fragment F{links} on Query {{ __typename }}"


TOO_MUCH = {
    "tokens": ("{ " + "__typename " * 15_000 + "}", "max_tokens"),
    "comments": ("#\n" * 100_000 + "{ __typename }", "max_tokens"),
    "long names": ("{ " + ("x" * 1000 + " ") * 400 + "}", "max_tokens"),
    "repeats": (f"{{ {ONE} {{ {'id ' * 2000} }} }}", "max_merge_steps"),
    "doubling fragments": (chain(40, spreads=2), "max_tokens"),
    "depth": (f"{{ {ONE} {{ " + "correctionOf { " * 14 + "id" + " }" * 16, "max_depth"),
    "aliases": (f"{{ {ONE} {{ {aliases(201)} }} }}", "max_aliases"),
    "scans": (f"{{ {aliases(60, 'totals { isComplete }')} }}", "max_cost"),
    "pages": (
        f"{{ {aliases(70, 'invoices(first: 100) { nodes { customer { id } order { id } } }')} }}",
        "max_cost",
    ),
    "introspection": (
        f"{{ __schema {{ {aliases(190, 'types { fields { name args { name type { name } } } }')} }} }}",
        "max_cost",
    ),
    "nested fields": ("{ a " * 3000 + "}" * 3000, "max_nesting"),
    "nested fragments": ("{" + "... { " * 150 + "__typename" + "}" * 151, "max_nesting"),
    "chained fragments": (chain(1500), "max_nesting"),
    "nested values": ("{ nodes(ids: " + "[" * 5000 + "]" * 5000 + ") { id } }", "max_nesting"),
}


@pytest.mark.parametrize("case", TOO_MUCH)
async def test_a_document_over_a_limit_is_refused_by_name_before_any_call(client, sandbox, case):
    query, limit = TOO_MUCH[case]
    body = await client.ask(query)
    assert (codes(body), "data" in body, call_count(sandbox)) == (["LIMIT_EXCEEDED"], False, 0)
    assert body["errors"][0]["extensions"]["limit"] == limit
    assert limit in body["errors"][0]["message"]


@pytest.mark.parametrize(("limit", "passes"), [(100, True), (99, False)])
async def test_ten_aliases_spread_ten_times_count_as_a_hundred(start, limit, passes):
    query = f"{{ {ONE} {{ {'...F ' * 10} }} }} fragment F on Invoice {{ {aliases(10)} }}"
    assert ("data" in await start(limits={"max_aliases": limit}).ask(query)) == passes


async def test_fragments_that_spread_each_other_are_invalid(client):
    body = await client.ask("{ ...A } fragment A on Query { ...B } fragment B on Query { ...A }")
    assert codes(body) == ["GRAPHQL_VALIDATION_FAILED"]


@pytest.mark.parametrize(
    ("query", "small", "large"),
    [
        (
            "query($v: Int!) { ...F } fragment F on Query { invoices(first: $v) { nodes { total { amount } } } }",
            5,
            100,
        ),
        (
            "query($v: [ID!]!) { nodes(ids: $v) { id } }",
            [gid("Invoice", "hyfin", "1")],
            [gid("Invoice", "hyfin", "1")] * 100,
        ),
    ],
    ids=["first", "ids"],
)
async def test_cost_follows_the_variables_of_each_request(start, query, small, large):
    client = start(limits={"max_cost": 200})
    assert [codes(await client.ask(query, {"v": v})) for v in (small, large, small)] == [
        [],
        ["LIMIT_EXCEEDED"],
        [],
    ]


async def test_introspection_and_a_hundred_whole_invoices_pass_at_the_defaults(client):
    assert await client.data(
        get_introspection_query(descriptions=True, input_value_deprecation=True)
    )
    page = await client.data(f"{{ invoices(first: 100) {{ nodes {{ {every_field()} }} }} }}")
    assert len(page["invoices"]["nodes"]) == 100


async def test_introspection_can_be_turned_off(start):
    client = start(server={"introspection": False})
    for query in (
        "{ __schema { types { name } } }",
        '{ ... { t: __type(name: "Invoice") { name } } }',
    ):
        assert codes(await client.ask(query)) == ["GRAPHQL_VALIDATION_FAILED"]
    assert await client.data("{ __typename }") == {"__typename": "Query"}


@pytest.mark.parametrize("is_chunked", [False, True])
async def test_an_oversized_request_body_is_refused(start, is_chunked):
    async def chunks():
        for _ in range(5):
            yield b" " * 500

    response = await start(limits={"max_body_bytes": 1000}).http.post(
        "/graphql",
        content=chunks() if is_chunked else b" " * 2500,
        headers={"content-type": "application/json"},
    )
    assert (response.status_code, response.json()["errors"][0]["extensions"]["limit"]) == (
        413,
        "max_body_bytes",
    )


@pytest.mark.parametrize("depth", [100, 900, 100_000])
@pytest.mark.parametrize("variable", ["$v: [ID!]!", "$f: InvoiceFilter"])
async def test_deeply_nested_json_is_a_clear_error(client, depth, variable):
    field = "nodes(ids: $v) { id }" if "$v" in variable else "totals(filter: $f) { isComplete }"
    nested = "[" * depth + "]" * depth
    body = f'{{"query": "query({variable}) {{ {field} }}", "variables": {{"v": {nested}, "f": {{"sources": {nested}}}}}}}'
    response = await client.http.post(
        "/graphql", content=body, headers={"content-type": "application/json"}
    )
    assert set(codes(response.json())) == {"BAD_USER_INPUT"}


async def test_a_batch_is_capped_and_shares_one_call_budget(start, sandbox):
    client = start(limits={"max_batch": 3, "max_provider_calls": 2})
    batch = [
        {"query": f'{{ invoice(source: "hyfin", nativeId: "I100{n}") {{ id }} }}'}
        for n in range(1, 5)
    ]
    refused = await client.http.post("/graphql", json=batch)
    assert (refused.status_code, refused.json()["errors"][0]["extensions"]["limit"]) == (
        400,
        "max_batch",
    )
    answers = (await client.http.post("/graphql", json=batch[:3])).json()
    assert ([codes(answer) for answer in answers], call_count(sandbox)) == (
        [[], [], ["LIMIT_EXCEEDED"]],
        2,
    )


async def test_the_rate_limit_applies_to_each_caller_separately(start):
    client = start(auth=AUTH, limits={"client_rate": "3/minute"})
    await client.http.post(
        "/graphql",
        json=[{"query": "{ __typename }"}] * 2,
        headers={"authorization": f"Bearer {STAFF_KEY}"},
    )
    allowed, refused = [await client.post("{ __typename }", token=STAFF_KEY) for _ in range(2)]
    assert (allowed.status_code, refused.status_code, codes(refused.json())) == (
        200,
        429,
        ["RATE_LIMITED"],
    )
    assert 0 < int(refused.headers["retry-after"]) <= 60
    assert await client.data("{ __typename }", token=token())
