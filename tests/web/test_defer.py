import json
from itertools import count

import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from tests.support.harness import call_count, codes, first, gid, hold

OLD, NEW = "multipart/mixed;deferSpec=20220824", "multipart/mixed;incrementalSpec=v0.2"
ALGUNA = """{ invoice(source: "alguna", nativeId: "inv_000001") {
    number customer { id } ... @defer(label: "who") { customer { name } ... @defer { transactions { status } } } } }"""


def parts(body):
    chunks = body.split(b"\r\n---")
    assert chunks[-1] in (b"--\r\n", b"")
    return [json.loads(chunk.partition(b"\r\n\r\n")[2]) for chunk in chunks[1:-1]]


def merged(payloads):
    data, paths = payloads[0]["data"], {}

    def merge(target, addition):
        for key, value in addition.items():
            merge(target[key], value) if isinstance(target.get(key), dict) else target.update(
                {key: value}
            )

    for payload in payloads:
        paths |= {pending["id"]: pending["path"] for pending in payload.get("pending", ())}
        for part in payload.get("incremental", ()):
            target = data
            for key in (
                part["path"] if "path" in part else paths[part["id"]] + part.get("subPath", [])
            ):
                target = target[key]
            merge(target, part["data"])
    return data


async def deferred(client, query, accept=NEW):
    return parts(
        (await client.post(query, headers={"accept": f"{accept}, application/json"})).content
    )


@pytest.mark.parametrize(
    ("accept", "has_ids"), [(OLD, False), (NEW, True), ("multipart/mixed", False)]
)
async def test_either_defer_format_merges_to_the_plain_result(client, accept, has_ids):
    payloads = await deferred(client, ALGUNA, accept)
    assert ("pending" in payloads[0], payloads[0]["hasNext"], payloads[-1]["hasNext"]) == (
        has_ids,
        True,
        False,
    )
    assert merged(payloads) == await client.data(ALGUNA)


async def test_a_client_that_takes_only_json_gets_one_body(client):
    response = await client.post(ALGUNA, headers={"accept": "application/json"})
    assert response.headers["content-type"].startswith("application/json")
    assert response.json()["data"]["invoice"]["transactions"] == [{"status": "SUCCEEDED"}]


async def test_a_query_with_nothing_deferred_gets_plain_json(client):
    response = await client.post(
        "{ ... @defer(if: false) { __typename } }", headers={"accept": f"{NEW}, application/json"}
    )
    assert response.json() == {"data": {"__typename": "Query"}}


@pytest.mark.parametrize(
    "below",
    [
        "... @defer { customer { name } }",
        "customer { id } ... @defer { customer { name } }",
        "customer { id ... @defer { name } }",
    ],
)
async def test_the_invoice_arrives_while_its_relation_is_still_held_up(client, sandbox, below):
    await client.listen()
    release, query = (
        hold(sandbox["alguna"], "/customers"),
        f'{{ invoice(source: "alguna", nativeId: "inv_000001") {{ number {below} }} }}',
    )
    async with client.http.stream(
        "POST", "/graphql", json={"query": query}, headers={"accept": NEW}, timeout=5
    ) as response:
        chunks = response.aiter_bytes()
        head = await anext(chunks)
        assert parts(head)[0]["data"]["invoice"]["number"] == "ALG-00001"
        release.set()
        whole = merged(parts(head + b"".join([chunk async for chunk in chunks])))
    assert whole["invoice"]["customer"]["name"] == first(sandbox["alguna"]).customer.company


async def test_a_deferred_include_shares_the_call_that_is_made_anyway(client, sandbox):
    query = f'{{ invoice(source: "easytools", nativeId: "{first(sandbox["easytools"]).id}") {{ number ... @defer {{ customer {{ name }} }} }} }}'
    assert merged(await deferred(client, query))["invoice"]["customer"]
    assert call_count(sandbox) == 1


async def test_a_list_does_not_wait_for_deferred_details(start, sandbox):
    client, release = await start("easytools").listen(), hold(sandbox["easytools"], "/invoices/")
    query = (
        "{ invoices(first: 3) { nodes { status ... @defer { lineItems { sku } order { id } } } } }"
    )
    async with client.http.stream(
        "POST", "/graphql", json={"query": query}, headers={"accept": OLD}, timeout=5
    ) as response:
        chunks = response.aiter_bytes()
        head = await anext(chunks)
        release.set()
        whole = merged(parts(head + b"".join([chunk async for chunk in chunks])))
    assert all(node["lineItems"] for node in whole["invoices"]["nodes"])
    assert call_count(sandbox) == 1 + 3


@pytest.mark.parametrize("accept", [OLD, NEW])
@pytest.mark.parametrize("field", ["pdf { url }", "id"], ids=["nullable", "non-null"])
async def test_an_exception_in_a_deferred_part_is_masked(client, monkeypatch, accept, field):
    monkeypatch.setattr(client.runtime.pdfs, "link", lambda _: {}["a secret"])
    monkeypatch.setattr("gateway.model.records.global_id", lambda *_: {}["a secret"])
    payloads = await deferred(
        client,
        f'{{ invoice(source: "alguna", nativeId: "inv_000001") {{ number ... @defer {{ {field} }} }} }}',
        accept,
    )
    errors = [
        e
        for p in payloads
        for part in p.get("incremental", []) + p.get("completed", [])
        for e in part.get("errors", [])
    ]
    assert codes(errors) == ["INTERNAL_SERVER_ERROR"]
    assert "secret" not in json.dumps(payloads)


def on_invoice(selection, fragments=""):
    return f'{{ invoice(source: "alguna", nativeId: "inv_000001") {{ {selection} }} }} {fragments}'


def labelled(payloads):
    """Each part after the first, by its label, which must not come twice."""
    later = [part for payload in payloads[1:] for part in payload["incremental"]]
    assert [p["hasNext"] for p in payloads] == [True] * (len(payloads) - 1) + [False]
    assert len({part["label"] for part in later}) == len(later)
    return {part.pop("label"): part for part in later}


class TestTheFormatOf2022:
    @pytest.mark.parametrize(
        ("selection", "fragments", "expected"),
        [
            (
                'customer { name } ... @defer(label: "a") { customer { email } }',
                "",
                {"a": "customer { email }"},
            ),
            ('id ... @defer(label: "a") { id number }', "", {"a": "id number"}),
            ('id ... @defer(label: "a") { id }', "", {"a": "id"}),
            (
                'id ... @defer(label: "a") { number } ... @defer(label: "b") { number }',
                "",
                {"a": "number", "b": "number"},
            ),
            ('...F ...F @defer(label: "a")', "fragment F on Invoice { id }", {"a": "id"}),
            (
                '... @defer(label: "a") { id ...F } ... @defer(label: "b") { kind ...F }',
                'fragment F on Invoice { ... @defer(label: "c") { number } }',
                {"a": "id", "b": "kind", "c": "number"},
            ),
            (
                'id ... @defer(label: "a") { n: number id @skip(if: true) kind @include(if: false) }',
                "",
                {"a": "n: number"},
            ),
            (
                'id ... @defer(label: "a") { raw lineItems { sku } }',
                "",
                {"a": "raw lineItems { sku }"},
            ),
        ],
        ids=["deeper", "repeat", "nothing new", "shared", "spread twice", "nested", "skip", "json"],
    )
    async def test_each_fragment_arrives_once_and_whole(
        self, client, selection, fragments, expected
    ):
        payloads = await deferred(client, on_invoice(selection, fragments), OLD)
        assert labelled(payloads) == {
            label: {"path": ["invoice"], "data": (await client.data(on_invoice(plain)))["invoice"]}
            for label, plain in expected.items()
        }

    async def test_whole_fragments_cost_no_more_calls_than_the_plain_query(self, start, sandbox):
        query = on_invoice(
            'customer { name } ... @defer(label: "a") { customer { email } transactions { id } } '
            '... @defer(label: "b") { transactions { status } }'
        )
        await start(cache={"ttl_seconds": 0}).data(query)
        plain = call_count(sandbox)
        await deferred(start(cache={"ttl_seconds": 0}), query, OLD)
        assert call_count(sandbox) == 2 * plain

    async def test_a_fragment_arrives_only_for_the_objects_of_its_type(self, client, sandbox):
        ids = [gid("Invoice", name, first(sandbox[name]).id) for name in ("hyfin", "alguna")]
        query = f"""{{ nodes(ids: {json.dumps([*ids, gid("Invoice", "hyfin", "none")])}) {{
            ... on Invoice {{ details {{ ... on AlgunaDetails @defer(label: "a") {{ __typename }} }} }} }} }}"""
        assert labelled(await deferred(client, query, OLD)) == {
            "a": {"path": ["nodes", 1, "details"], "data": {"__typename": "AlgunaDetails"}}
        }

    async def test_a_fragment_does_not_wait_for_its_neighbour(self, client, sandbox):
        await client.listen()
        release = hold(sandbox["alguna"], "/customers")
        query = on_invoice(
            'id ... @defer(label: "slow") { number customer { name } } ... @defer(label: "a") { number }'
        )
        async with client.http.stream(
            "POST", "/graphql", json={"query": query}, headers={"accept": OLD}, timeout=5
        ) as response:
            chunks, body = response.aiter_bytes(), b""
            while b'"label":"a"' not in body:
                body += await anext(chunks)
            assert b"slow" not in body
            release.set()
            body += b"".join([chunk async for chunk in chunks])
        assert labelled(parts(body))["slow"]["data"].keys() == {"number", "customer"}

    async def test_an_error_comes_with_the_fragment_that_selects_its_field(self, client, sandbox):
        sandbox["alguna"].fail(401, path="/customers")
        selection = '... @defer(label: "a") { id } ... @defer(label: "b") { id customer { name } }'
        found = labelled(await deferred(client, on_invoice(selection), OLD))
        assert "errors" not in found["a"]
        assert codes(found["b"]) == ["PROVIDER_AUTH_FAILED"]

    async def test_a_fragment_that_fails_is_null_under_its_label(self, client, monkeypatch):
        monkeypatch.setattr("gateway.model.records.global_id", lambda *_: {}["a bug"])
        selection = """kind ... @defer(label: "a") { id number } ... @defer(label: "b") { id }
            ... @defer(label: "c") { number }"""
        found = labelled(await deferred(client, on_invoice(selection), OLD))
        assert {label: part["data"] for label, part in found.items()} == {
            "a": None,
            "b": None,
            "c": {"number": "ALG-00001"},
        }

    @pytest.mark.parametrize(
        ("selection", "failed"),
        [
            (
                '... @defer(label: "a") { customer { name } ...F } ... @defer(label: "b") { id }',
                "bc",
            ),
            ('... @defer(label: "a") { number ...F } ... @defer(label: "b") { status ...F }', "c"),
        ],
        ids=["before its parent is whole", "reached twice"],
    )
    async def test_an_inner_fragment_that_fails_is_reported_once(
        self, client, monkeypatch, selection, failed
    ):
        monkeypatch.setattr("gateway.model.records.global_id", lambda *_: {}["a bug"])
        inner = 'fragment F on Invoice { ... @defer(label: "c") { id } }'
        found = labelled(await deferred(client, on_invoice(f"kind {selection}", inner), OLD))
        assert found.keys() == set("abc")
        assert {label: codes(part) for label, part in found.items() if part["data"] is None} == {
            label: ["INTERNAL_SERVER_ERROR"] for label in failed
        }

    FIELDS = ("id", "number", "customer { id }", "customer { name }", "transactions { status }")
    SELECTIONS = st.recursive(
        st.sampled_from(FIELDS), lambda inner: st.lists(inner, min_size=1, max_size=3), max_leaves=8
    )

    @settings(max_examples=40, suppress_health_check=[HealthCheck.function_scoped_fixture])
    @given(st.lists(SELECTIONS, min_size=1, max_size=3))
    async def test_any_nesting_gives_each_fragment_its_own_fields(self, client, tree):
        own_fields, labels = {}, map(str, count())

        def write(items, label):
            own_fields[label] = " ".join(["kind", *(i for i in items if isinstance(i, str))])
            inner = [(item, next(labels)) for item in items if isinstance(item, list)]
            deferrals = (f'... @defer(label: "{n}") {{ {write(item, n)} }}' for item, n in inner)
            return " ".join([own_fields[label], *deferrals])

        client.clock.skip(3600)  # Nothing is cached, so that the parts come at different times.
        payloads = await deferred(client, on_invoice(write([tree], None)), OLD)
        found = {label: part["data"] for label, part in labelled(payloads).items()}
        assert found | {None: payloads[0]["data"]["invoice"]} == {
            label: (await client.data(on_invoice(fields)))["invoice"]
            for label, fields in own_fields.items()
        }
