"""Stripe's invoices: their figures, what each selection costs, and what stays secret."""

import json
from datetime import UTC, datetime
from decimal import Decimal

import pytest
from aiohttp import web

from gateway.sandbox import Sandbox
from gateway.sandbox.ledger import Line, Transfer
from gateway.sandbox.stripe.objects import CreditNote, Terms
from gateway.sandbox.wire import json_response
from tests.support.harness import codes, edit_invoice, first, rewrite
from tests.support.selections import SCHEMA, every_field

AT = datetime(2026, 3, 1, 12, tzinfo=UTC)
DUE = "paymentStatus isOpen isOverdue amountPaid { amount } amountDue { amount } warnings { code }"
REVERSALS = "amountRefunded { amount } corrections { kind nativeId creditedAmount { amount } }"


@pytest.fixture
def bill(stripe):
    """An overdue invoice of 100.00 dollars without tax."""
    bill = first(stripe)
    bill.lines, bill.payments, bill.refunds = [Line("Thing", 1, 10_000, Decimal(0))], [], []
    return bill


@pytest.fixture
def read(client, bill):
    async def read(selection):
        return plain(await client.invoice("stripe", bill.id, selection))

    return read


def plain(value):
    """With each `{ amount }` as its text."""
    if isinstance(value, list):
        return [plain(item) for item in value]
    if not isinstance(value, dict):
        return value
    return value["amount"] if list(value) == ["amount"] else {k: plain(v) for k, v in value.items()}


def pay(bill, *amounts):
    bill.payments += [Transfer(f"inpay_x{n}", amount, AT) for n, amount in enumerate(amounts)]


def requests_to(stripe):
    """Each call's path, with all of its `expand[]`."""
    seen = []

    async def intercept(request):
        seen.append(" ".join([request.path, *request.query.getall("expand[]", [])]))

    stripe.intercept = intercept
    return seen


# Calls


@pytest.mark.parametrize(
    ("selection", "expanded", "further"),
    [
        ("number total { amount } amountDue { amount } billTo { name } pdf { url }", "", []),
        ("paymentUrl lineItems { netAmount { amount } taxAmount { amount } }", "", []),
        ("customer { name email }", " customer", []),
        ("transactions { amount { amount } }", " payments", []),
        ("customer { name } transactions { paidAt }", " customer payments", []),
        ("lineItems { taxRate }", "", ["/v1/tax_rates/txr_6250"]),
        (REVERSALS, " payments", ["/v1/refunds data.charge"]),
    ],
)
async def test_the_selection_decides_what_is_expanded_and_called(
    client, stripe, selection, expanded, further
):
    bill, seen = first(stripe), requests_to(stripe)
    await client.invoice("stripe", bill.id, selection)
    assert seen == [f"/v1/invoices/{bill.id}{expanded}", *further]


async def test_an_invoice_without_payments_or_credit_notes_has_no_reversals_to_list(read, stripe):
    assert await read(REVERSALS) == {"amountRefunded": "0.00", "corrections": []}
    assert len(stripe.calls) == 1


async def test_a_page_with_customers_payments_and_lines_is_one_call_and_one_for_each_rate(
    client, stripe
):
    selection = "customer { name } transactions { paidAt } lineItems { taxRate } paymentUrl"
    page = await client.page(60, selection=selection)
    rates = {line.tax_percent for bill in stripe.bills.values() for line in bill.lines} - {0}
    assert {
        Decimal(one["taxRate"])
        for n in page.nodes
        for one in n["lineItems"]
        if one["taxRate"] != "0"
    } == rates
    assert len(stripe.calls) == 1 + len(rates)


# Lines


@pytest.mark.parametrize(("count", "calls"), [(10, 1), (11, 2), (101, 2), (111, 3)])
async def test_all_lines_arrive_however_many(read, stripe, bill, count, calls):
    bill.lines = [Line(f"Line {n}", 1, 100, Decimal(0)) for n in range(count)]
    assert await read("total { amount }") == {"total": f"{count}.00"}
    assert len(stripe.calls) == 1
    stripe.calls.clear()
    invoice = await read("lineItems { description } warnings { code } raw")
    assert [line["description"] for line in invoice["lineItems"]] == [
        line.name for line in bill.lines
    ]
    assert (len(invoice["raw"]["lines"]["data"]), invoice["warnings"]) == (count, [])
    assert len(stripe.calls) == calls


async def test_a_listed_invoice_has_all_its_lines(client, bill):
    bill.lines = [Line("Line", 1, 100, Decimal(0))] * 11
    page = await client.page(60, selection="lineItems { description }")
    assert len(page.nodes[page.keys.index(("stripe", bill.id))]["lineItems"]) == 11


@pytest.mark.parametrize(
    "damage",
    [
        lambda page: page.update(data=[], has_more=True),
        lambda page: page.update(data=page["data"][1:]),
        lambda page: page.update(has_more=None),
    ],
)
async def test_an_incomplete_list_of_lines_is_an_error(client, stripe, bill, damage):
    bill.lines = [Line("Line", 1, 100, Decimal(0))] * 15
    rewrite(stripe, damage, "/lines")
    invoice, errors = await client.try_invoice("stripe", bill.id, "lineItems { description }")
    assert (invoice, codes(errors)) == (None, ["PROVIDER_BAD_RESPONSE"])


@pytest.mark.parametrize(
    ("terms", "net", "tax", "gross"),
    [
        (Terms(), "120.00", "24.00", "144.00"),
        (Terms(discount=3000), "90.00", "18.00", "108.00"),
        (Terms(is_tax_inclusive=True), "100.00", "20.00", "120.00"),
        (Terms(discount=3000, is_tax_inclusive=True), "75.00", "15.00", "90.00"),
    ],
)
async def test_discounts_and_inclusive_tax_are_out_of_the_net(
    read, stripe, bill, terms, net, tax, gross
):
    bill.lines, stripe.terms[bill.id] = [Line("Seat", 3, 4000, Decimal(20))], terms
    invoice = await read(
        """netTotal { amount } taxTotal { amount } total { amount } warnings { code } lineItems {
            netAmount { amount } taxAmount { amount } grossAmount { amount } unitPrice { amount }
            quantity taxRate }"""
    )
    assert list(invoice.pop("lineItems")[0].values()) == [net, tax, gross, "40.00", "3", "20"]
    assert list(invoice.values()) == [net, tax, gross, []]


async def test_a_credit_grant_a_fine_price_and_shipping_add_up(read, stripe, bill):
    def change(invoice):
        grant = [{"amount": 1000, "type": "credit_balance_transaction"}]
        (line,) = invoice["lines"]["data"]
        line.update(pretax_credit_amounts=grant, quantity=0, quantity_decimal="0.5")
        line["pricing"]["unit_amount_decimal"] = "0.000000000025"
        invoice["shipping_cost"] = {"amount_subtotal": 500, "amount_tax": 0, "amount_total": 500}
        invoice.update(total=9500, total_excluding_tax=9500, total_pretax_credit_amounts=grant)

    edit_invoice(stripe, bill, change)
    assert await read(
        "warnings { code } lineItems { quantity unitPrice { amount } netAmount { amount } }"
    ) == {
        "warnings": [],
        "lineItems": [{"quantity": "0.5", "unitPrice": "0.00000000000025", "netAmount": "90.00"}],
    }


async def test_a_default_tax_rate_costs_no_call_and_its_effective_percentage_wins(
    read, stripe, bill
):
    bill.lines[0].tax_percent = Decimal(20)
    rate = {"id": "txr_20000", "percentage": 21, "effective_percentage": 20}
    edit_invoice(stripe, bill, lambda invoice: invoice.update(default_tax_rates=[rate]))
    assert await read("lineItems { taxRate }") == {"lineItems": [{"taxRate": "20"}]}
    assert len(stripe.calls) == 1


@pytest.mark.parametrize(
    ("reason", "flags"),
    [
        ("reverse_charge", [True, False]),
        ("customer_exempt", [False, True]),
        ("not_available", [None, None]),
    ],
)
async def test_a_line_that_is_not_taxed_says_why(read, stripe, bill, reason, flags):
    tax = {
        "amount": 0,
        "taxable_amount": 0,
        "tax_behavior": "exclusive",
        "taxability_reason": reason,
    }
    edit_invoice(stripe, bill, lambda invoice: invoice["lines"]["data"][0].update(taxes=[tax]))
    (line,) = (await read("lineItems { isReverseCharge isTaxExempt taxRate }"))["lineItems"]
    assert list(line.values()) == [*flags, "0"]


@pytest.mark.parametrize(
    ("currency", "shown"),
    [("ISK", "100"), ("UGX", "100"), ("MGA", "10000.00"), ("HUF", "100.00"), ("KRW", "10000")],
)
async def test_amounts_have_stripes_decimals(read, bill, currency, shown):
    bill.currency = currency
    invoice = await read("total { amount } lineItems { unitPrice { amount } }")
    assert invoice == {"total": shown, "lineItems": [{"unitPrice": shown}]}


async def test_configured_decimals_override_stripes(start, bill):
    bill.currency = "UGX"
    client = start(each={"minor_unit_digits": {"UGX": 0}})
    assert plain(await client.invoice("stripe", bill.id, "total { amount }")) == {"total": "10000"}


# What is due


@pytest.mark.parametrize(
    ("terms", "paid", "expected"),
    [
        (Terms(), [], ["UNPAID", True, True, "0.00", "100.00"]),
        (Terms(starting_balance=-3000), [], ["UNPAID", True, True, "0.00", "70.00"]),
        (Terms(starting_balance=-15_000), [], ["PAID", False, False, "0.00", "0.00"]),
        (Terms(starting_balance=2000), [10_000], ["PARTIALLY_PAID", True, True, "100.00", "20.00"]),
        (Terms(), [12_000], ["PAID", False, False, "120.00", "0.00"]),
        (
            Terms(credit_notes=[CreditNote("cn_1", 2500, AT)]),
            [],
            ["UNPAID", True, True, "0.00", "75.00"],
        ),
        (Terms(is_uncollectible=True), [], ["UNPAID", False, False, "0.00", "0.00"]),
        (Terms(is_uncollectible=True), [4000], ["PARTIALLY_PAID", False, False, "40.00", "0.00"]),
    ],
)
async def test_what_is_due_follows_balances_credits_and_write_offs(
    read, stripe, bill, terms, paid, expected
):
    stripe.terms[bill.id] = terms
    pay(bill, *paid)
    assert list((await read(f"status {DUE}")).values()) == ["ISSUED", *expected, []]


async def test_a_void_invoice_owes_nothing_though_stripe_gives_a_remainder(read, bill):
    bill.state = "void"
    invoice = await read(
        f"{DUE} details {{ ... on StripeDetails {{ amountRemaining {{ amount }} }} }}"
    )
    assert invoice.pop("details") == {"amountRemaining": "100.00"}
    assert list(invoice.values()) == ["UNPAID", False, False, "0.00", "0.00", []]


def test_amount_paid_off_stripe_is_deprecated_with_its_reason():
    field = SCHEMA.type_map["StripeDetails"].fields["amountPaidOffStripe"]
    assert "newer than the API version" in field.deprecation_reason


async def test_the_date_of_issue_is_the_printed_one(read, stripe, bill):
    edit_invoice(stripe, bill, lambda invoice: invoice.update(effective_at=int(AT.timestamp())))
    assert await read("issueDate") == {"issueDate": "2026-03-01"}


# Payments, credit notes and refunds


async def test_the_payment_that_finalizing_makes_is_no_transaction(read, bill):
    pay(bill, 4000)
    invoice = await read("transactions { amount { amount } status paidAt processorReference }")
    assert [list(one.values()) for one in invoice["transactions"]] == [
        ["40.00", "SUCCEEDED", "2026-03-01T12:00:00Z", "pi_x0"]
    ]


async def test_all_payments_arrive_however_many(read, stripe, bill):
    pay(bill, *[500] * 20)
    invoice = await read("transactions { nativeId }")
    assert sorted(one["nativeId"] for one in invoice["transactions"]) == sorted(
        p.id for p in bill.payments
    )
    assert len(stripe.calls) == 2


def note(amount, refunded, **others):
    return [CreditNote("cn_1", amount, AT, {"re_1": refunded}, **others)]


@pytest.mark.parametrize(
    ("terms", "refunded", "corrections"),
    [
        (Terms(credit_notes=[]), "30.00", ["REFUND re_1 30.00"]),
        (Terms(credit_notes=note(3000, 3000)), "30.00", ["CREDIT_NOTE cn_1 30.00"]),
        (
            Terms(credit_notes=note(1000, 1000)),
            "30.00",
            ["CREDIT_NOTE cn_1 10.00", "REFUND re_1 20.00"],
        ),
        (Terms(credit_notes=note(3000, 3000, is_void=True)), "30.00", ["REFUND re_1 30.00"]),
        (Terms(credit_notes=[], refund_status="pending"), "0.00", []),
        (Terms(credit_notes=[], refund_status="failed"), "0.00", []),
        # The payment was attached by hand: to this invoice alone, or to another as well.
        (Terms(credit_notes=[], charged=10_000), "30.00", ["REFUND re_1 30.00"]),
        (Terms(credit_notes=[], charged=25_000), None, []),
        (Terms(credit_notes=note(3000, 3000), charged=25_000), "30.00", ["CREDIT_NOTE cn_1 30.00"]),
    ],
)
async def test_a_refund_counts_once(read, stripe, bill, terms, refunded, corrections):
    pay(bill, 10_000)
    bill.refunds, stripe.terms[bill.id] = [Transfer("re_1", 3000, AT)], terms
    invoice = await read(REVERSALS)
    assert invoice["amountRefunded"] == refunded
    assert [" ".join(one.values()) for one in invoice["corrections"]] == corrections


async def test_a_refund_that_a_credit_note_names_and_the_list_lacks_is_unknown(read, stripe, bill):
    pay(bill, 10_000)
    stripe.terms[bill.id].credit_notes = note(3000, 3000)
    invoice = await read(REVERSALS)
    assert (invoice["amountRefunded"], len(invoice["corrections"])) == (None, 1)


async def test_all_credit_notes_arrive_however_many(read, stripe, bill):
    stripe.terms[bill.id].credit_notes = [CreditNote(f"cn_{n}", 10, AT) for n in range(101)]
    assert len((await read(REVERSALS))["corrections"]) == 101
    assert len(stripe.calls) == 3


async def test_credit_notes_that_fall_short_of_the_invoices_figure_are_an_error(
    client, stripe, bill
):
    stripe.terms[bill.id].credit_notes = [CreditNote("cn_1", 10, AT)]
    rewrite(stripe, lambda page: page.update(data=[]), "/credit_notes")
    invoice, errors = await client.try_invoice("stripe", bill.id, "corrections { kind }")
    assert (invoice, codes(errors)) == ({"corrections": None}, ["PROVIDER_BAD_RESPONSE"])


# Customers


async def test_a_deleted_customer_keeps_only_its_native_id(read, stripe, bill):
    stripe.deleted_customers.add(bill.customer.id)
    assert await read("customer { id nativeId name } billTo { name }") == {
        "customer": {"id": None, "nativeId": bill.customer.id, "name": None},
        "billTo": {"name": bill.customer.company},
    }


# Keys and errors


async def test_the_version_is_pinned_and_a_connected_account_is_named(start, stripe, bill):
    await start(each={"account_id": "acct_madeup"}).invoice("stripe", bill.id, "id")
    headers = stripe.calls[0].headers
    assert (headers["Stripe-Version"], headers["Stripe-Account"]) == (
        "2026-03-25.dahlia",
        "acct_madeup",
    )


@pytest.mark.parametrize(
    ("setting", "hint"),
    [({"account_id": "1A2B"}, "acct_"), ({"webhook_secret": "x" * 30}, "whsec_")],
)
async def test_an_invalid_stripe_setting_is_refused(start, setting, hint):
    with pytest.raises(ValueError, match=hint):
        start(each=setting)


@pytest.mark.parametrize(
    ("resource", "selection"),
    [("customer", "customer { name }"), ("charge", "amountRefunded { amount }")],
)
async def test_a_missing_permission_is_named_and_costs_only_its_fields(
    client, stripe, resource, selection
):
    stripe.denied.add(resource)
    bill = first(stripe)
    invoice, errors = await client.try_invoice("stripe", bill.id, f"number {selection}")
    assert (list(invoice.values()), codes(errors)) == (["STR-0001", None], ["PROVIDER_AUTH_FAILED"])
    assert errors[0]["message"].endswith(f"lacks the permission rak_{resource}_read.")
    assert stripe.api_key not in json.dumps(errors)
    assert len(await client.all_keys()) == len(stripe.bills)


async def test_a_key_that_may_not_read_invoices_is_not_tried_twice(client, stripe, bill):
    stripe.denied.add("invoice")
    _, errors = await client.try_invoice("stripe", bill.id, "customer { name }")
    assert ("rak_invoice_read" in errors[0]["message"], len(stripe.calls)) == (True, 1)


@pytest.mark.parametrize(
    ("code", "expected"),
    [
        ("resource_missing", []),
        ("rate_limit", ["PROVIDER_RATE_LIMITED"]),
        ("other", ["PROVIDER_BAD_RESPONSE"]),
    ],
)
async def test_a_400_is_classified_by_its_error_code(client, stripe, bill, code, expected):
    async def intercept(request):
        return json_response({"error": {"code": code}}, 400, {"Request-Id": "req_1"})

    stripe.intercept = intercept
    invoice, errors = await client.try_invoice("stripe", bill.id, "id")
    assert (invoice, codes(errors)) == (None, expected)
    assert all(error["extensions"]["traceId"] == "req_1" for error in errors)


# Links


async def test_raw_has_no_link_or_secret_at_any_depth(read, stripe, bill):
    def change(invoice):
        invoice["confirmation_secret"] = {"client_secret": "HIDDEN"}
        invoice["last_finalization_error"] = {
            "payment_intent": {"client_secret": "HIDDEN", "id": "pi_1"}
        }
        invoice["from_invoice"] = {"invoice": {"id": "in_0", "invoice_pdf": "HIDDEN"}}
        invoice["metadata"] = {
            "link": "Pay at https://invoice.stripe.com/i/acct_1/HIDDEN today",
            "secret": ["pi_123_secret_HIDDEN"],
        }

    edit_invoice(stripe, bill, change)
    invoice = await read("raw paymentUrl")
    raw = json.dumps(invoice["raw"])
    assert invoice["paymentUrl"].startswith(f"{stripe.origin}/i/")
    assert ("HIDDEN" in raw, stripe.origin in raw) == (False, False)
    assert invoice["raw"]["metadata"]["link"] == "Pay at [redacted] today"


async def test_no_field_but_the_payment_link_has_a_hosted_link(client, stripe):
    bill = first(stripe, lambda bill: bill.refunds)
    invoice = await client.invoice("stripe", bill.id, every_field(without=["paymentUrl"]))
    assert invoice["corrections"]
    assert stripe.origin not in json.dumps(invoice, default=str)


async def test_a_pdf_is_fetched_by_a_fresh_link_and_without_the_key(client, read, stripe):
    response = await client.http.get((await read("pdf { url }"))["pdf"]["url"])
    assert response.content.startswith(b"%PDF")
    assert "STR-0001" in response.headers["content-disposition"]
    assert ["Authorization" in call.headers for call in stripe.calls] == [True, True, False]


async def test_a_draft_has_no_pdf(read, bill):
    bill.state = "draft"
    assert (await read("pdf { url }"))["pdf"] is None


async def test_a_pdf_on_another_host_needs_download_hosts(start, stripe, bill):
    async with Sandbox(1, only=["stripe"]) as other:
        store = other["stripe"]

        async def serve(request):
            return web.Response(body=b"%PDF-1.4", content_type="application/pdf")

        store.intercept = serve
        edit_invoice(
            stripe, bill, lambda invoice: invoice.update(invoice_pdf=f"{store.origin}/s3cr3t")
        )
        responses = []
        for hosts in ([], [store.origin.removeprefix("http://")]):
            client = start(each={"download_hosts": hosts})
            link = (await client.invoice("stripe", bill.id, "pdf { url }"))["pdf"]["url"]
            responses.append(await client.http.get(link))
    assert [response.status_code for response in responses] == [502, 200]
    assert "s3cr3t" not in responses[0].text
    assert ["Authorization" in call.headers for call in store.calls] == [False]
