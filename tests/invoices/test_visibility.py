"""Which of their own invoices a customer sees. The tables are in each provider's own words."""

from datetime import UTC, datetime, timedelta

import pytest

from tests.support.harness import AUTH, PROVIDERS, STAFF_KEY, edit_invoice, first, rewrite, token

EVERY_STATUS = {"status": ["DRAFT", "PENDING", "ISSUED", "FAILED", "VOID", "UNKNOWN"]}
WITH_PDF = ("easytools", "aitronos", "alguna", "stripe")


def words(text, **others):
    return [{"status": word, **others} for word in text.split()]


def withdrawn(*sent_at, error=False):
    """A Hyfin invoice that was made on 1 March and dated the 10th."""
    return {
        "active": False,
        "created_at": "2020-03-01T12:00:00Z",
        "invoice_date": "2020-03-10",
        "updated_at": "2020-04-01T12:00:00Z",
        "notifications": [{"error": error, "at": at} for at in sent_at],
    }


SHOWN = {
    "easytools": words("issued pending error"),
    "hyfin": [
        {"active": True},
        {"active": None},
        {"invoice_date": None},
        withdrawn("2020-03-10T12:00:00Z"),
        withdrawn() | {"invoice_date": "2020-03-01"},
    ],
    "tamio": [
        *words("new awaiting_payment authorized failed partially_paid paid completed done"),
        *words("partially_refunded refunded reversed", type=None),
        *words("pending voided cancelled canceled", type="checkout"),
        *words("voided", totals={"amount_paid": 100}),
    ],
    "aitronos": words("issued paid overdue"),
    "alguna": words("issued paid overdue void"),
    "stripe": words("open paid uncollectible void"),
}
HIDDEN = {
    "easytools": [*words("draft"), {"status": None}, {"type": "proforma"}],
    "hyfin": [
        {"active": "maybe"},
        {"invoice_date": "2999-01-01"},
        {"invoice_date": "next month"},
        {"invoice_date": "2999-01-01", "active": False},
        withdrawn(),
        withdrawn("2020-03-10T12:00:00Z", error=True),
    ],
    "tamio": [
        *words("pending voided cancelled canceled shipped", type="custom"),
        *words("pending voided", type=None),
        *words("paid", type="payout"),
        *words("paid", type="quote"),
        {"status": None},
    ],
    "aitronos": [*words("draft cancelled disputed"), {"status": None}],
    "alguna": [
        *words("draft upcoming processing pending_approval scheduled issuing canceled disputed"),
        {"status": None},
    ],
    "stripe": [*words("draft disputed"), {"status": None}],
}
CASES = [
    (name, change, is_shown)
    for is_shown, table in ((True, SHOWN), (False, HIDDEN))
    for name, changes in table.items()
    for change in changes
]


def sole_unpaid_bill(simulator, **changes):
    like = first(simulator)
    simulator.bills.clear()
    return simulator.add(like, **changes)


def as_owner(name, bill):
    return {"token": token(invoice_customers={name: bill.customer.id})}


async def sightings(client, name, bill, **caller):
    """Whether it is found by look-up, in the list and in the totals."""
    invoice = await client.invoice(name, bill.id, "pdf { url }", **caller)
    page = await client.page(selection="pdf { url }", **caller)
    totals = await client.totals(EVERY_STATUS, **caller)
    assert page.errors == totals["sourceErrors"] == []
    return [invoice is not None, page.keys != [], totals["groups"] != []]


@pytest.mark.parametrize(("name", "change", "is_shown"), CASES, ids=str)
async def test_a_customer_sees_only_what_they_were_sent_or_ordered(
    start, sandbox, name, change, is_shown
):
    bill, client = sole_unpaid_bill(sandbox[name]), start(name, auth=AUTH, cache={"ttl_seconds": 0})
    edit_invoice(sandbox[name], bill, lambda record: record.update(change))
    assert await sightings(client, name, bill, **as_owner(name, bill)) == [is_shown] * 3
    assert await sightings(client, name, bill, token=STAFF_KEY) == [True] * 3


@pytest.mark.parametrize("name", WITH_PDF)
async def test_a_customer_gets_the_pdf_only_once_the_invoice_is_visible(start, sandbox, name):
    bill, client = sole_unpaid_bill(sandbox[name]), start(name, auth=AUTH)
    edit_invoice(sandbox[name], bill, lambda record: record.update(status="draft"))
    for_staff = await client.invoice(name, bill.id, "pdf { url }", token=STAFF_KEY)
    assert (for_staff["pdf"] is None) == (name == "stripe")  # It makes no PDF of a draft.
    assert await client.invoice(name, bill.id, "pdf { url }", **as_owner(name, bill)) is None
    sandbox[name].intercept = None
    client.clock.skip(60)
    invoice = await client.invoice(name, bill.id, "pdf { url }", **as_owner(name, bill))
    assert (await client.http.get(invoice["pdf"]["url"])).content.startswith(b"%PDF")


async def test_a_hyfin_invoice_shows_when_its_day_begins_in_the_sources_zone(start, sandbox):
    now = datetime.now(UTC)
    midnight = now.replace(hour=0, minute=0, second=0) + timedelta(days=2)
    bill = sole_unpaid_bill(sandbox["hyfin"], issued_at=midnight)
    client = start("hyfin", auth=AUTH, each={"timezone": "Pacific/Honolulu"})  # Ten hours behind.
    owner = {
        "token": token(invoice_customers={"hyfin": bill.customer.id}, exp=now.timestamp() + 10**6)
    }
    client.clock.skip((midnight + timedelta(hours=9) - now).total_seconds())
    assert await sightings(client, "hyfin", bill, **owner) == [False] * 3
    client.clock.skip(7200)
    assert await sightings(client, "hyfin", bill, **owner) == [True] * 3


@pytest.mark.parametrize(("kind", "is_shown"), [("checkout", True), ("custom", False)])
async def test_a_thin_tamio_row_leaves_visibility_to_the_look_up(start, sandbox, kind, is_shown):
    tamio = sandbox["tamio"]
    bill = sole_unpaid_bill(tamio, state="pending")
    tamio.row_keys = ("id", "currency", "total", "status", "prefix", "number", "date")
    rewrite(tamio, lambda data: data["invoice"].update(type=kind), "/retrieve")
    client = start("tamio", auth=AUTH, cache={"ttl_seconds": 0})
    assert await sightings(client, "tamio", bill, **as_owner("tamio", bill)) == [is_shown] * 3


async def test_another_customers_credit_note_is_left_out(start, sandbox):
    bill, client = first(sandbox["alguna"], lambda bill: bill.refunds), start(auth=AUTH)
    rewrite(
        sandbox["alguna"],
        lambda data: data["data"][0].update(customer_id="other", invoice_id=bill.id),
        "/credit-notes",
    )
    selection = "corrections { nativeId }"
    everything = (await client.invoice("alguna", bill.id, selection, token=STAFF_KEY))[
        "corrections"
    ]
    own = await client.invoice("alguna", bill.id, selection, **as_owner("alguna", bill))
    assert (len(everything) > 0, own["corrections"]) == (True, everything[1:])


@pytest.mark.parametrize("name", [name for name in PROVIDERS if name != "easytools"])
async def test_an_unreadable_row_is_reported_only_to_the_customer_it_names(start, sandbox, name):
    bill, client = sole_unpaid_bill(sandbox[name]), start(name, auth=AUTH)
    edit_invoice(sandbox[name], bill, lambda record: record.update(currency=None, totals=None))
    # So many ids that the provider is not asked to filter by them.
    strangers = token(invoice_customers={name: [f"stranger-{n}" for n in range(6)]})
    assert (await client.totals(token=strangers))["isComplete"]
    assert not (await client.totals(**as_owner(name, bill)))["isComplete"]
