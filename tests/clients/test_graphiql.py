import base64
import hashlib
import os
import re
from urllib.parse import urlencode

import pytest
from playwright.async_api import expect

from gateway.web.routes import ASSETS, CDN, examples
from tests.support.browser import browsing
from tests.support.harness import AUTH, PROVIDERS, STAFF_KEY, Client, first, token

SHOWN_BY_EACH_EXAMPLE = [
    *('"lineItems"', '"ISSUED"', '"DAYS_1_30"', '"SEND_ERROR"', '"PAID"', '"STAFF"')
]


@pytest.fixture
async def page(node_modules):
    async with browsing(viewport={"width": 1280, "height": 640}) as page:
        yield page


async def run_tab(page, index, shown):
    await page.locator(".graphiql-tab-button").nth(index).click()
    await page.locator(".graphiql-execute-button").click()
    await expect(page.locator(".result-window")).to_contain_text(shown)
    return await page.locator(".result-window .CodeMirror").evaluate("e => e.CodeMirror.getValue()")


async def test_every_example_shows_data_on_the_demo(page, demo):
    assert len(examples()) == len(SHOWN_BY_EACH_EXAMPLE)
    await page.goto(demo)
    for index, shown in enumerate(SHOWN_BY_EACH_EXAMPLE):
        assert '"errors"' not in await run_tab(page, index, shown)
        if index == 1 and (path := os.environ.get("GRAPHIQL_SCREENSHOT")):
            await page.screenshot(path=path)
    await page.get_by_label("Show GraphiQL Explorer").click()
    await expect(page.locator(".graphiql-explorer-root")).to_contain_text("unsupportedFields")


@pytest.mark.parametrize("has_mirror", [False, True])
async def test_graphiql_examples_work_outside_the_demo(sandbox, tmp_path, has_mirror):
    mirror = {"url": str(tmp_path / "invoices.db"), "sync": False} if has_mirror else None
    client = Client(
        {"sources": {"shop": sandbox["tamio"].settings()}, "mirror": mirror, "auth": AUTH}
    )
    customer = token(invoice_customers={"shop": first(sandbox["tamio"]).customer.id})
    try:
        if has_mirror:
            await client.sync()
        for example in examples():
            assert not re.search("|".join((*PROVIDERS, "demo")), example, re.IGNORECASE)
            for credential in () if "subscription" in example else (STAFF_KEY, customer):
                assert await client.data(example, token=credential)
    finally:
        await client.close()


async def test_graphiql_asks_for_a_token_and_shows_the_provider_calls(page, start, node_modules):
    client = await start("tamio", auth=AUTH, server={"graphiql_assets": node_modules}).listen()
    await page.goto(client.url)
    status, field = page.locator("#status"), page.get_by_label("Token")
    await expect(status).to_contain_text("This gateway needs a token. Paste one")
    await expect(field).to_be_focused()
    await expect(page.locator("#graphiql")).to_be_empty()
    for wrong, reason in (("wrong", "neither"), ("żółw", "no header can hold")):
        await field.fill(wrong)
        await field.press("Enter")
        await expect(status).to_contain_text(reason)
    await field.fill(STAFF_KEY)
    await page.get_by_label("Show provider calls").check()
    assert '"providerCalls"' in await run_tab(page, 0, '"TM-')
    await expect(status).to_be_empty()
    assert STAFF_KEY not in await page.evaluate("JSON.stringify(localStorage)")
    assert (await client.http.get("/graphiql/graphiql/package.json")).status_code == 404


async def test_a_link_opens_its_query_on_the_page_with_the_cdns_addresses(
    page, start, node_modules
):
    async def stand_in_for_the_cdn(route):
        path = re.sub(r"@[\d.]+/", "/", route.request.url.removeprefix(CDN))
        await route.fulfill(path=node_modules / path, headers={"access-control-allow-origin": "*"})

    await page.route(f"{CDN}**", stand_in_for_the_cdn)
    url = (await start("hyfin").listen()).url
    await page.goto(url)
    assert '"errors"' not in await run_tab(page, 1, '"hyfin"')  # Its tabs are now stored.

    query = 'query Linked($id: String!) { invoice(source: "hyfin", nativeId: $id) { number } }'
    link = {"query": f"# </script> & ż\n{query}", "variables": '{"id": "I1002"}', "needsToken": 1}
    await page.goto(f"{url}/graphql#{urlencode(link)}")
    await expect(page.locator("#status")).to_contain_text("meant to run with a token")
    await expect(page.locator(".graphiql-query-editor")).to_contain_text("# </script> & ż")
    assert '"errors"' not in await run_tab(page, 0, '"5002"')


@pytest.mark.parametrize("asset", ASSETS, ids=lambda asset: asset.local_path)
def test_the_cdns_files_are_pinned_to_those_that_are_tested(node_modules, asset):
    digest = hashlib.sha384((node_modules / asset.local_path).read_bytes()).digest()
    assert asset.integrity == f"sha384-{base64.b64encode(digest).decode()}"
