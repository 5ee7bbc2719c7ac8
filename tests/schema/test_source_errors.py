"""A caller who selects neither `isComplete` nor `sourceErrors` still hears what is missing."""

import pytest

from tests.support.harness import call_count, codes
from tests.web.test_defer import NEW, OLD, deferred
from tests.web.test_subscriptions import over_sse, over_websocket

SUM = "{ totals { groups { count } } }"
REFUSED = {
    "source": "tamio",
    "nativeId": None,
    "code": "PROVIDER_AUTH_FAILED",
    "message": "Source 'tamio' refused the gateway's API key (HTTP 401).",
}


@pytest.fixture(params=[True, False], ids=["fast", "graphql-core"])
async def client(request, start, sandbox):
    sandbox["tamio"].fail(401)
    return start("tamio", "aitronos", server={"fast_path": request.param})


def paths(errors):
    return [error["path"] for error in errors]


async def test_incomplete_totals_come_with_an_error_and_cost_no_further_call(
    client, start, sandbox
):
    asked = await start("tamio", "aitronos").data("{ totals { isComplete groups { count } } }")
    calls, response = call_count(sandbox), await client.http.get("/graphql", params={"query": SUM})
    body = response.json()
    assert body["data"]["totals"]["groups"] == asked["totals"]["groups"] != []
    assert body["errors"] == [
        {
            "message": f"The sums are incomplete. {REFUSED['message']}",
            "locations": [{"line": 1, "column": 3}],
            "path": ["totals"],
            "extensions": {
                "code": "INCOMPLETE",
                "causes": [{"source": "tamio", "code": "PROVIDER_AUTH_FAILED"}],
            },
        }
    ]
    assert body["extensions"] == {"sourceErrors": [REFUSED | {"path": ["totals"]}]}
    assert "etag" not in response.headers
    assert call_count(sandbox) == 2 * calls


async def test_a_complete_response_gets_no_errors_or_extensions(start):
    body = await start("tamio").ask("{ totals { groups { count } } invoices { nodes { id } } }")
    assert body.keys() == {"data"}


@pytest.mark.parametrize(
    ("fields", "errors", "extensions"),
    [
        ("totals { ok: isComplete }", [], ["totals"]),
        ("totals { ... { why: sourceErrors { code } } }", [], []),
        ("totals { isComplete: __typename sourceErrors: __typename }", ["totals"], ["totals"]),
        ("totals { __typename isComplete @skip(if: true) }", ["totals"], ["totals"]),
        ("totals { __typename ... @include(if: false) { isComplete } }", ["totals"], ["totals"]),
        ("totals { __typename } totals { sourceErrors { code } }", [], []),
        ("a: totals { __typename } b: totals { sourceErrors { code } }", ["a"], ["a"]),
        ("list: invoices { nodes { number } }", [], ["list"]),
        ("invoices { sourceErrors { code } }", [], []),
    ],
)
async def test_only_unselected_source_errors_are_added_to_the_response(
    client, fields, errors, extensions
):
    body = await client.ask(f"{{ ...All }} fragment All on Query {{ {fields} }}")
    assert paths(body.get("errors", [])) == [[key] for key in errors]
    added = body.get("extensions", {}).get("sourceErrors", [])
    assert added == [REFUSED | {"path": [key]} for key in extensions]


async def test_the_incomplete_error_follows_each_requests_variables(client):
    query = "query($ask: Boolean!) { totals { __typename isComplete @include(if: $ask) } }"
    found = [codes(await client.ask(query, {"ask": ask})) for ask in (True, False, True)]
    assert found == [[], ["INCOMPLETE"], []]


async def test_the_incomplete_error_appears_once_beside_other_errors_and_extensions(client):
    query = '{ totals { __typename } node(id: "nope") { id } }'
    body = await client.ask(query, extensions={"providerCalls": True})
    assert codes(body) == ["BAD_USER_INPUT", "INCOMPLETE"]
    assert len(body["extensions"]["sourceErrors"]) == 1
    assert body["extensions"]["providerCalls"]


async def test_each_operation_of_a_batch_has_its_own_source_errors(client):
    batch = [{"query": SUM}, {"query": "{ totals { sourceErrors { code } } }"}]
    silent, asking = (await client.http.post("/graphql", json=batch)).json()
    assert (codes(silent), asking.keys()) == (["INCOMPLETE"], {"data"})


@pytest.mark.parametrize("accept", [OLD, NEW])
async def test_the_incomplete_error_comes_with_the_deferred_part_that_has_the_totals(
    client, accept
):
    query = """{ early: totals { __typename } asked: totals { __typename ... @defer { isComplete } }
        ... @defer { late: totals { __typename } } }"""
    head, *rest = await deferred(client, query, accept)
    assert paths(head["errors"]) == [["early"]]
    parts = [part for payload in rest for part in payload.get("incremental", [])]
    assert [(list(p["data"]), paths(p["errors"])) for p in parts if "errors" in p] == [
        (["late"], [["late"]])
    ]
    assert paths(rest[-1]["extensions"]["sourceErrors"]) == [["early"], ["asked"], ["late"]]


@pytest.mark.parametrize("transport", [over_sse, over_websocket])
async def test_sse_and_websocket_responses_carry_the_incomplete_error(client, transport):
    async with transport(await client.listen(), SUM, "") as results:
        (body,) = [result async for result in results]
    assert codes(body) == ["INCOMPLETE"]
    assert paths(body["extensions"]["sourceErrors"]) == [["totals"]]
