"""Where `query` takes its document from, and what it says beside the answer."""

import json
from pathlib import Path

import pytest

from tests.support.harness import codes, first

TWO = "query A { a: __typename }\nquery B { b: __typename }"


@pytest.fixture
def query(command, sandbox):
    def query(*arguments, **sections):
        return command("query", *arguments, config={"sources": sandbox.sources(), **sections})

    return query


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
async def test_query_runs_the_named_operation_from_a_file(query, encoding):
    Path("q.graphql").write_text(TWO, encoding)
    status, out, err = await query("--file", "q.graphql", "--operation-name", "B")
    assert (status, json.loads(out), err) == (0, {"data": {"b": "Query"}}, "")


@pytest.mark.parametrize(
    ("arguments", "expected", "hint"),
    [
        (["q.graphql"], 2, "pass --file q.graphql"),
        (["overdue"], 2, "pass --file overdue"),
        (["--file", "none.graphql"], 2, "none.graphql: cannot be read"),
        (["--file", "overdue", "{ a }"], 2, "not allowed with"),
        ([], 2, "--file DOCUMENT is required"),
        ([TWO], 1, "--operation-name"),
    ],
)
async def test_query_gives_a_hint_for_a_usage_error(query, arguments, expected, hint):
    Path("overdue").write_text(TWO)
    status, _, err = await query(*arguments)
    assert (status, hint in err) == (expected, True), err


async def test_a_pdf_link_that_cannot_be_followed_gets_a_note(command, query, sandbox):
    pdf = f'{{ invoice(source: "alguna", nativeId: "{first(sandbox["alguna"]).id}") {{ pdf {{ url }} }} }}'
    status, out, err = await command("query", "--demo", pdf)
    assert (status, "/pdf/" in out, "needs a running server" in err) == (0, True, True)
    assert "server.secret" in (await query(pdf))[2]
    server = {"secret": "made-up", "public_url": "https://billing.example.com"}
    assert (await query(pdf, server=server))[::2] == (0, "")


async def test_source_errors_that_were_not_selected_go_to_standard_error(query, sandbox):
    sandbox["tamio"].fail(401)
    status, out, err = await query("{ latest: invoices { nodes { number } } }")
    assert (status, len(json.loads(out)["data"]["latest"]["nodes"]) > 0) == (1, True)
    assert err == (
        "invoice-gateway: latest: tamio: PROVIDER_AUTH_FAILED: "
        "Source 'tamio' refused the gateway's API key (HTTP 401).\n"
    )
    status, _, err = await query("{ invoices { sourceErrors { code } } }")
    assert (status, err) == (0, "")


async def test_query_exits_1_when_a_sum_is_incomplete(query, sandbox):
    sandbox["tamio"].fail(401)
    status, out, _ = await query("{ totals { groups { count } } }")
    assert (status, codes(json.loads(out))) == (1, ["INCOMPLETE"])
