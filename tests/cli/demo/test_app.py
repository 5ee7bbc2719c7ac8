"""The example app in Chromium. A page load is dear, so each test makes many checks on one."""

import csv
import io
import json
from collections import Counter
from contextlib import AsyncExitStack
from dataclasses import replace
from datetime import UTC, datetime
from urllib.parse import parse_qsl, urlsplit

import pytest
from playwright.async_api import expect
from pypdf import PdfReader

from gateway.cli.demo.site import DemoSite, customer_token, demo_settings
from gateway.sandbox.business import Business
from tests.support import oracle
from tests.support.browser import browsing
from tests.support.harness import Client, hold

HOSTILE = '<img src=x onerror="document.title=1">' + "W" * 80
PHONE = {"width": 375, "height": 700}
NUMBERS = "tbody button"


@pytest.fixture
async def business():
    async with Business(300) as business:
        yield business


@pytest.fixture
async def serve(business):
    """Nothing is paid unless a test pays it."""

    async def serve(folder):
        client = Client(demo_settings(business, folder))
        stack.push_async_callback(client.close)
        client.gateway.app = DemoSite(client.gateway.app, business, is_public=False)
        return await client.listen()

    async with AsyncExitStack() as stack:
        yield serve


@pytest.fixture
async def page(serve):
    # Far from UTC, where a date that was read as a moment would show as the day before.
    async with browsing(timezone_id="Pacific/Honolulu") as page:
        yield page


def sold(business, currency="EUR"):
    """Each bill that was sent to a customer, by its number."""
    return {
        oracle.facts(name, bill)["number"]: bill
        for name, simulator in business.items()
        for bill in simulator.bills.values()
        if name != "aitronos" and bill.currency == currency and bill.state == "issued"
    }


def money(cents, sign="€"):
    return f"{sign}{cents // 100:,}.{cents % 100:02}"


def due(bills):
    return sum(bill.total - bill.paid for bill in bills)


def newest(bills):
    return sorted(bills, key=lambda number: bills[number].issued_at, reverse=True)


async def linked(page, panel):
    address = await page.locator(f"{panel} .query").first.get_attribute("href")
    assert urlsplit(address).path == "/graphql"
    return dict(parse_qsl(urlsplit(address).fragment))


async def check_figures(page, business):
    bills, today = sold(business).values(), datetime.now(UTC).date()
    supplied = [bill for bill in business["aitronos"].bills.values() if bill.state == "issued"]
    sums = (
        due(bills),
        due(bill for bill in bills if bill.is_late),
        sum(bill.total for bill in bills if (today - bill.issued_at.date()).days < 30),
        due(supplied),
    )
    await expect(page.locator(".sum")).to_have_text([money(s) if s else "None" for s in sums])

    ages, debts = Counter(), Counter()
    for number, bill in sold(business).items():
        late = (today - bill.due_at.date()).days
        ages[sum(late > days for days in (0, 30, 60, 90))] += due([bill])
        debts[number[:2], bill.customer.id] += due([bill])
    shown = [money(ages[age]) if ages[age] else "\N{EN DASH}" for age in range(5)]
    await expect(page.locator("#ageing .amount")).to_have_text(shown)
    largest = [money(debt) for _, debt in debts.most_common(5)]
    await expect(page.locator("#debtors .amount")).to_have_text(largest)


async def check_revenue(page, business):
    """Of the last month that is over. Tamio's refunds come without a credit note."""
    bills, today = sold(business).values(), datetime.now(UTC)

    def is_last_month(at):
        return at.year * 12 + at.month + 1 == today.year * 12 + today.month

    billed = sum(bill.total for bill in bills if is_last_month(bill.issued_at))
    billed -= sum(
        note.amount
        for number, bill in sold(business).items()
        for note in bill.refunds
        if is_last_month(note.at) and not number.startswith("TM")
    )
    paid = sum(one.amount for bill in bills for one in bill.payments if is_last_month(one.at))
    await expect(page.locator(".readout b")).to_have_text([money(billed), money(paid)])
    await expect(page.locator(".columns label")).to_have_count(24)


async def check_table(page, business):
    bills = sold(business)
    numbers, latest = page.locator(NUMBERS), newest(bills)
    await expect(numbers).to_have_text(latest[:10])
    day = bills[latest[0]].issued_at
    await expect(page.locator("td.date").first).to_have_text(f"{day:%b} {day.day}, {day.year}")
    await page.get_by_role("button", name="Next").click()
    await expect(numbers).to_have_text(latest[10:20])
    await expect(page.locator("#position")).to_contain_text("11\N{EN DASH}20 of")
    await page.get_by_role("button", name="Previous").click()
    await expect(numbers).to_have_text(latest[:10])

    await page.get_by_label("Show").select_option("Paid")
    await page.get_by_role("searchbox").fill("cast-IRON")
    pans = [b for b in bills.values() if b.is_paid and "Cast-iron pan" in str(b.lines)]
    totals = sorted(bill.total for bill in pans)
    await expect(page.locator("#position")).to_contain_text(f"of {len(pans)}")
    for ordered in (totals[::-1], totals):
        await page.get_by_role("button", name="Total").click()
        await expect(page.locator("td:nth-child(6)")).to_have_text(list(map(money, ordered[:10])))

    async with page.expect_download() as download:
        await page.get_by_role("button", name="Export CSV").click()
    text = (await (await download.value).path()).read_text("utf-8-sig")
    exported = [row["total"].replace(".", "") for row in csv.DictReader(io.StringIO(text))]
    assert list(map(int, exported)) == totals
    await page.get_by_role("searchbox").fill("")


async def check_invoice(page, client, number, bill):
    await page.get_by_role("searchbox").fill(number)
    await page.get_by_label("Show").select_option("All invoices")
    await expect(page.locator(NUMBERS)).to_have_text([number])
    await page.locator(NUMBERS).click()
    nets = [money(line.net) for line in bill.lines]
    sums = [money(sum_) for sum_ in (bill.net, bill.tax, bill.total, bill.paid, due([bill]))]
    await expect(page.locator("dialog .amount")).to_have_text([*nets, *sums])
    pdf = await client.http.get(await page.get_by_text("Open the PDF").get_attribute("href"))
    assert number in PdfReader(io.BytesIO(pdf.content), strict=True).pages[0].extract_text()
    await page.get_by_role("button", name="Close").click()


async def test_staff_see_the_ledger_and_its_changes(page, serve, business, tmp_path):
    release = hold(business["tamio"])
    client = await serve(tmp_path)
    response = await page.goto(f"{client.url}/app")
    assert "default-src 'none'" in response.headers["content-security-policy"]
    copied = page.locator("#copying li", has_text="hyfin")
    await expect(copied).to_contain_text(f"{len(business['hyfin'].bills)} invoices")
    release.set()

    await check_figures(page, business)
    await check_revenue(page, business)
    await check_table(page, business)
    number = next(number for number in newest(sold(business)) if number.startswith("STR"))
    await check_invoice(page, client, number, bill := sold(business)[number])
    await expect(page.locator(".note:not(:empty)")).to_have_count(0)
    for panel in ("summary", "revenue", "ageing", "invoices", "export", "debtors", "invoice"):
        link = await linked(page, f"#{panel}")
        assert all((await client.data(link["query"], json.loads(link["variables"]))).values())
    assert "invoiceChanged" in (await linked(page, "#live"))["query"]

    await expect(page.locator("#live.connected")).to_be_visible()
    await client.deliver("stripe", business["stripe"].webhook(business["stripe"].pay(bill)))
    await expect(page.locator("#live li")).to_contain_text([f"{number}{bill.customer.company}paid"])
    await expect(page.locator("tbody .badge")).to_have_text("paid")
    await check_figures(page, business)

    await page.get_by_label("USD").check()
    dollars = money(due(sold(business, "USD").values()), "$")
    await expect(page.locator(".open .sum")).to_have_text(dollars)


async def tab_to(page, selector):
    for _ in range(40):
        await page.keyboard.press("Tab")
        if await page.locator(f"{selector}:focus").count():
            return
    pytest.fail(f"the keyboard does not reach {selector}")


async def test_the_portal_works_on_a_phone_by_keyboard(page, serve, business, tmp_path):
    client, regular = await serve(tmp_path), business.regular["stripe"]

    def is_theirs(bill):
        return bill.customer.email == regular.email

    own = {number: bill for number, bill in sold(business).items() if is_theirs(bill)}
    await page.set_viewport_size(PHONE)
    await page.goto(f"{client.url}/app/")
    await tab_to(page, "#to-portal")
    await page.keyboard.press("Enter")
    await expect(page.locator("h1")).to_contain_text(regular.company)
    await expect(page.locator(NUMBERS)).to_have_text(newest(own)[:10])
    states = [b.state for one in business.values() for b in one.bills.values() if is_theirs(b)]
    sent = len(states) - states.count("draft")
    await expect(page.locator("#position")).to_contain_text(f"of {sent}")
    await expect(page.locator(".open .sum")).to_have_text(money(due(own.values())))
    await expect(page.locator("#debtors, .payable, .note:not(:empty)")).to_have_count(0)
    assert await page.evaluate("document.documentElement.scrollWidth") == PHONE["width"]

    token = customer_token(business)
    await expect(page.get_by_label("Token for GraphiQL")).to_have_value(token)
    link = await linked(page, "#ageing")
    assert ("customer's token" in link["query"], token in str(link)) == (True, False)

    await tab_to(page, "[name=month]")
    await page.keyboard.press("ArrowRight")
    await expect(page.locator(".readout")).to_contain_text(f"{datetime.now(UTC):%B %Y}, so far")
    await tab_to(page, "[value=TOTAL]")
    await page.keyboard.press("Enter")
    largest = max(own, key=lambda number: own[number].total)
    await expect(page.locator(NUMBERS).first).to_have_text(largest)
    await tab_to(page, NUMBERS)
    await page.keyboard.press("Enter")
    await expect(page.locator("dialog")).to_contain_text(regular.email)
    await page.keyboard.press("Escape")
    await expect(page.locator(NUMBERS).first).to_be_focused()

    stripe = business["stripe"]
    unpaid = [bill for bill in stripe.bills.values() if bill.state == "issued" and not bill.is_paid]
    await expect(page.locator("#live.connected")).to_be_visible()
    for bill in (next(b for b in unpaid if b.customer != regular), unpaid[-1]):
        await client.deliver("stripe", stripe.webhook(stripe.pay(bill)))
    await expect(page.locator(".open .sum")).to_have_text(money(due(own.values())))
    await expect(page.locator("#live li small")).to_have_text([regular.company])
    await expect(page.locator(NUMBERS).first).to_be_focused()


async def test_the_app_survives_no_mirror_hostile_text_and_a_failing_provider(
    page, serve, business
):
    stripe = business["stripe"]
    bill = list(stripe.bills.values())[-1]
    bill.customer = replace(bill.customer, id="cus_hostile", company=HOSTILE)
    bill.lines[0].name, bill.lines[0].quantity = HOSTILE, 1_000
    business["tamio"].fail(401)
    client = await serve(None)
    await page.set_viewport_size(PHONE)
    await page.goto(f"{client.url}/app/")
    await expect(page.locator("#revenue")).to_contain_text("needs the mirror")
    await expect(page.locator("#invoices")).to_contain_text("export need the mirror")
    await expect(page.get_by_role("searchbox")).to_be_disabled()
    await page.get_by_label("EUR").check()
    for panel in ("summary", "ageing", "debtors", "invoices"):
        await expect(page.locator(f"#{panel} > .note")).to_contain_text("Incomplete: tamio")

    await expect(page.locator("#debtors bdi").first).to_have_text(HOSTILE)
    await page.locator("tr", has_text=HOSTILE).get_by_role("button").click()
    await expect(page.locator("dialog bdi", has_text=HOSTILE)).to_have_count(2)
    await expect(page.locator("#live.connected")).to_be_attached()
    await client.deliver("stripe", stripe.webhook(stripe.pay(bill)))
    await expect(page.locator("#live small")).to_have_text(HOSTILE)
    await expect(page.locator("main img, dialog img")).to_have_count(0)
    assert await page.evaluate("document.documentElement.scrollWidth") == PHONE["width"]
    assert await page.locator("dialog").evaluate("e => e.scrollWidth === e.clientWidth")
