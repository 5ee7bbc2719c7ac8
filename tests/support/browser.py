"""A page in Chromium."""

from contextlib import asynccontextmanager

from playwright.async_api import async_playwright, expect

from tests.support.harness import program

expect.set_options(timeout=30_000)  # Only ends a test that would hang.


@asynccontextmanager
async def browsing(**options):
    """It fails on any script error, and on anything that the page's own policy refuses."""
    executable = program("chromium", "chromium-browser", "google-chrome")
    async with async_playwright() as playwright:
        browser = await playwright.chromium.launch(executable_path=executable)
        page, problems = await browser.new_page(**options), []
        page.on("pageerror", lambda error: problems.append(error))
        page.on(
            "console", lambda m: "Content Security Policy" in m.text and problems.append(m.text)
        )
        yield page
        await browser.close()
    assert problems == []
