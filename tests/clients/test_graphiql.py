import base64
import hashlib
import os
import re

import pytest
from playwright.async_api import async_playwright, expect

from gateway.web.graphiql import ASSETS, CDN, examples
from tests.support.harness import AUTH, STAFF_KEY, program

SHOWN_BY_EACH_EXAMPLE = ['"FV/0001"', '"ISSUED"', '"DAYS_1_30"', '"SEND_ERROR"', '"PAID"']


@pytest.fixture
async def page(node_modules):
    executable = program("chromium", "chromium-browser", "google-chrome")
    async with async_playwright() as playwright:
        browser = await playwright.chromium.launch(executable_path=executable)
        page, problems = await browser.new_page(viewport={"width": 1280, "height": 640}), []
        page.on("pageerror", lambda error: problems.append(error))
        page.on(
            "console", lambda m: "Content Security Policy" in m.text and problems.append(m.text)
        )
        yield page
        await browser.close()
    assert problems == []


async def run_tab(page, index, shown):
    await page.locator(".graphiql-tab-button").nth(index).click()
    await page.locator(".graphiql-execute-button").click()
    await expect(page.locator(".result-window")).to_contain_text(shown, timeout=30_000)
    return await page.locator(".result-window .CodeMirror").evaluate("e => e.CodeMirror.getValue()")


async def test_every_example_shows_data_on_the_demo(page, demo):
    assert len(examples()) == len(SHOWN_BY_EACH_EXAMPLE)
    await page.goto(demo)
    for index, shown in enumerate(SHOWN_BY_EACH_EXAMPLE):
        assert '"errors"' not in await run_tab(page, index, shown)
        if index == 1 and (path := os.environ.get("GRAPHIQL_SCREENSHOT")):
            await page.screenshot(path=path)
    await page.get_by_label("Show GraphiQL Explorer").click()
    await expect(page.locator(".graphiql-explorer-root")).to_contain_text("invoiceChanged")


async def test_the_token_and_the_provider_calls(page, start, node_modules):
    client = await start(auth=AUTH, server={"graphiql_assets": node_modules}).listen()
    await page.goto(client.url)
    await run_tab(page, 0, "UNAUTHENTICATED")
    await page.get_by_label("Token").fill(STAFF_KEY)
    await page.get_by_label("Show provider calls").check()
    assert '"providerCalls"' in await run_tab(page, 0, '"FV/0001"')
    assert STAFF_KEY not in await page.evaluate("JSON.stringify(localStorage)")
    assert (await client.http.get("/graphiql/graphiql/package.json")).status_code == 404


async def test_the_default_page_works_with_the_cdns_addresses(page, start, node_modules):
    async def stand_in_for_the_cdn(route):
        path = re.sub(r"@[\d.]+/", "/", route.request.url.removeprefix(CDN))
        await route.fulfill(path=node_modules / path, headers={"access-control-allow-origin": "*"})

    await page.route(f"{CDN}**", stand_in_for_the_cdn)
    await page.goto((await start().listen()).url)
    assert '"errors"' not in await run_tab(page, 0, '"FV/0001"')


@pytest.mark.parametrize("asset", ASSETS, ids=lambda asset: asset.local_path)
def test_the_cdns_files_are_pinned_to_those_that_are_tested(node_modules, asset):
    digest = hashlib.sha384((node_modules / asset.local_path).read_bytes()).digest()
    assert asset.integrity == f"sha384-{base64.b64encode(digest).decode()}"
