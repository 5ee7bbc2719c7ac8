import asyncio
import hashlib
import json

import httpx
import pytest
from starlette.applications import Starlette
from starlette.routing import Mount

from gateway import Config, ConfigError, create_app
from gateway.web import graphql_http
from tests.support.harness import (
    AUTH,
    STAFF_KEY,
    bearer,
    call_count,
    codes,
    first,
    hold,
    token,
    until,
)

PING = "{ __typename }"
NUMBER = '{ invoice(source: "hyfin", nativeId: "I1001") { number } }'
MODERN = {"accept": "application/graphql-response+json"}


def persisted(text):
    return {
        "persistedQuery": {"version": 1, "sha256Hash": hashlib.sha256(text.encode()).hexdigest()}
    }


@pytest.mark.parametrize(
    ("query", "variables", "code"),
    [
        ("{", None, "GRAPHQL_PARSE_FAILED"),
        ("", None, "GRAPHQL_PARSE_FAILED"),
        ("{ nope }", None, "GRAPHQL_VALIDATION_FAILED"),
        ("mutation { __typename }", None, "GRAPHQL_VALIDATION_FAILED"),
        ("query($id: ID!) { node(id: $id) { id } }", {"id": None}, "BAD_USER_INPUT"),
        (
            "query($d: Date) { totals(filter: { issuedTo: $d }) { isComplete } }",
            {"d": "2026-02-30"},
            "BAD_USER_INPUT",
        ),
        ("query A { __typename } query B { __typename }", None, "BAD_USER_INPUT"),
    ],
)
async def test_a_request_error_has_a_code_and_the_status_of_its_media_type(
    client, query, variables, code
):
    legacy, modern = (
        await client.post(query, variables),
        await client.post(query, variables, headers=MODERN),
    )
    assert (legacy.status_code, modern.status_code) == (200, 400)
    assert legacy.json() == modern.json()
    assert (codes(modern.json()), "data" in modern.json()) == ([code], False)


@pytest.mark.parametrize(
    "media_type", ["text/plain", "application/x-www-form-urlencoded", "multipart/form-data", ""]
)
async def test_a_post_that_a_form_could_send_is_refused(client, media_type):
    response = await client.http.post(
        "/graphql", content=json.dumps({"query": PING}), headers={"content-type": media_type}
    )
    assert response.status_code == 415


@pytest.mark.parametrize(
    "body",
    [b"", b"[]", b"{}", b"[1]", b'{"query": 1}', b'{"query": "\xff"}', b'{"query": "\\ud800"}'],
)
async def test_a_malformed_body_is_a_400(client, body):
    response = await client.http.post(
        "/graphql", content=body, headers={"content-type": "application/json"}
    )
    assert (response.status_code, codes(response.json())) == (400, ["BAD_USER_INPUT"])


async def test_get_has_an_etag_that_follows_the_data(client, sandbox):
    answer = await client.http.get("/graphql", params={"query": NUMBER})
    again = {"params": {"query": NUMBER}, "headers": {"if-none-match": answer.headers["etag"]}}
    unchanged = await client.http.get("/graphql", **again)
    assert (unchanged.status_code, unchanged.content) == (304, b"")
    first(sandbox["hyfin"]).serial = 7
    client.clock.skip(31)
    assert (await client.http.get("/graphql", **again)).json()["data"]["invoice"][
        "number"
    ] == "5007"
    assert "Authorization" in answer.headers["vary"]
    for response in (answer, unchanged, await client.post(PING), await client.post("{")):
        assert response.headers["cache-control"].startswith("private")


@pytest.mark.parametrize(
    ("accepted", "used"), [("gzip, br", "gzip"), ("gzip;q=0", None), ("identity", None)]
)
async def test_a_response_is_compressed_in_an_accepted_encoding(client, accepted, used):
    response = await client.post(
        "{ invoices(first: 50) { nodes { id } } }", headers={"accept-encoding": accepted}
    )
    assert (
        response.headers.get("content-encoding"),
        len(response.json()["data"]["invoices"]["nodes"]),
    ) == (used, 50)


async def test_a_batch_responds_in_order_and_shares_its_reads(client, sandbox):
    answers = (
        await client.http.post("/graphql", json=[{"query": q} for q in (NUMBER, "{", NUMBER)])
    ).json()
    assert answers[0] == answers[2] == {"data": {"invoice": {"number": "5001"}}}
    assert (codes(answers[1]), call_count(sandbox)) == (["GRAPHQL_PARSE_FAILED"], 1)


async def test_overlapping_requests_share_no_state(client, sandbox):
    release, calls = hold(sandbox["hyfin"]), {"extensions": {"providerCalls": True}}
    slow = asyncio.create_task(client.ask(NUMBER, **calls))
    await until(lambda: sandbox["hyfin"].in_flight)
    quick = await client.ask('{ invoice(source: "alguna", nativeId: "none") { id } }', **calls)
    release.set()
    assert [
        [call["source"] for call in body["extensions"]["providerCalls"]]
        for body in (await slow, quick)
    ] == [["hyfin"], ["alguna"]]


async def test_only_staff_who_ask_see_provider_calls(start):
    client, asking = start(auth=AUTH, cache={"ttl_seconds": 0}), {"x-provider-calls": "true"}
    (call,) = (await client.ask(NUMBER, token=STAFF_KEY, headers=asking))["extensions"][
        "providerCalls"
    ]
    assert (call["path"], call["outcome"]) == ("/api/v3/site/made-up-site/invoice/I1001", "200")
    assert "extensions" not in await client.ask(NUMBER, token=STAFF_KEY)
    assert "extensions" not in await client.ask(
        NUMBER, token=token(invoice_customers={"hyfin": "C1"}), headers=asking
    )


async def test_a_client_that_leaves_stops_its_scan(start, sandbox, monkeypatch):
    monkeypatch.setattr(graphql_http, "WATCH_AFTER_SECONDS", 0)
    client, release = await start("easytools").listen(), hold(sandbox["easytools"])
    scan = asyncio.create_task(client.totals())
    await until(lambda: sandbox["easytools"].in_flight)
    scan.cancel()
    await until(lambda: not client._server.server_state.connections)
    await asyncio.sleep(0.02)
    release.set()
    await until(lambda: not client._server.server_state.tasks)
    assert call_count(sandbox) == 1


async def test_cors_is_an_allow_list(start):
    client = start(auth=AUTH, server={"cors_origins": ["https://App.example.com/"]})
    asking = {
        "access-control-request-method": "POST",
        "access-control-request-headers": "authorization",
    }
    for origin, allowed in [("https://app.example.com",) * 2, ("https://other.example.com", None)]:
        preflight = await client.http.options("/graphql", headers={"origin": origin, **asking})
        refusal = await client.post(PING, headers={"origin": origin})
        assert [r.headers.get("access-control-allow-origin") for r in (preflight, refusal)] == [
            allowed
        ] * 2


class TestPersistedQueries:
    async def test_an_automatic_persisted_query_is_registered_and_then_found(self, client):
        missing = await client.post(None, extensions=persisted(PING), headers=MODERN)
        assert (missing.status_code, missing.json()["errors"][0]["message"]) == (
            200,
            "PersistedQueryNotFound",
        )
        assert codes(missing.json()) == ["PERSISTED_QUERY_NOT_FOUND"]
        await client.data(PING, extensions=persisted(PING))
        by_get = await client.http.get(
            "/graphql", params={"extensions": json.dumps(persisted(PING))}
        )
        assert by_get.json() == {"data": {"__typename": "Query"}}

    async def test_a_persisted_querys_hash_cannot_be_given_another_text(self, client):
        assert codes(await client.ask(NUMBER, extensions=persisted(PING))) == ["BAD_USER_INPUT"]
        assert codes(await client.ask(None, extensions=persisted(PING))) == [
            "PERSISTED_QUERY_NOT_FOUND"
        ]

    @pytest.fixture(params=["apollo", "relay"])
    def manifest(self, request, tmp_path):
        operations = [{"id": "abc", "name": "Ping", "type": "query", "body": PING}]
        apollo = {
            "format": "apollo-persisted-query-manifest",
            "version": 1,
            "operations": operations,
        }
        path = tmp_path / "manifest.json"
        path.write_text(
            json.dumps(apollo if request.param == "apollo" else {"abc": PING}), encoding="utf-16"
        )
        return path

    async def test_customers_can_be_held_to_a_manifest(self, start, manifest):
        client = start(
            auth=AUTH, documents={"manifests": [manifest], "customers_trusted_only": True}
        )
        customer, by_hash = (
            token(invoice_customers={"hyfin": "C1"}),
            {"persistedQuery": {"version": 1, "sha256Hash": "abc"}},
        )
        for way in (
            {"documentId": "abc"},
            {"doc_id": "abc"},
            {"extensions": by_hash},
            {"extensions": persisted(PING)},
        ):
            assert await client.data(None, token=customer, **way) == {"__typename": "Query"}
        await client.data(NUMBER, token=STAFF_KEY, extensions=persisted(NUMBER))
        assert codes(await client.ask(None, token=customer, extensions=persisted(NUMBER))) == [
            "PERSISTED_QUERY_NOT_FOUND"
        ]
        for way in ({}, {"documentId": "abc"}, {"extensions": persisted(NUMBER)}):
            assert codes(await client.ask(NUMBER, token=customer, **way)) == ["FORBIDDEN"]
        batch = await client.http.post(
            "/graphql", json=[{"query": NUMBER}], headers=bearer(customer)
        )
        assert codes(batch.json()[0]) == ["FORBIDDEN"]

    async def test_a_broken_manifest_stops_the_start(self, start, manifest):
        manifest.write_text('{"abc": 1}')
        with pytest.raises(ConfigError, match=r"manifest\.json: .*not an Apollo or Relay manifest"):
            start(documents={"manifests": [manifest]})


async def test_the_root_leads_a_browser_to_graphiql(start):
    browser = {"headers": {"accept": "text/html,*/*;q=0.8"}, "follow_redirects": True}
    page = await start(auth=AUTH).http.get("/", **browser)
    assert (page.url.path, "integrity=" in page.text) == ("/graphql", True)
    assert (await start(server={"graphiql": False}).http.get("/", **browser)).status_code == 400


async def test_the_app_can_be_mounted_in_another_app(sandbox):
    gateway = create_app(Config.model_validate({"sources": sandbox.sources()}))
    transport = httpx.ASGITransport(Starlette(routes=[Mount("/billing", gateway)]))
    query = '{ invoice(source: "alguna", nativeId: "inv_000001") { pdf { url } } }'
    async with httpx.AsyncClient(transport=transport, base_url="http://localhost") as http:
        url = (await http.post("/billing/graphql", json={"query": query})).json()["data"][
            "invoice"
        ]["pdf"]["url"]
        assert url.startswith("http://localhost/billing/pdf/")
        assert (await http.get(url)).content.startswith(b"%PDF")
    async with gateway.router.lifespan_context(gateway):
        pass
