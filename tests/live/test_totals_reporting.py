"""What a sum or a page could not read or decide is said."""

from datetime import UTC, datetime, timedelta
from decimal import Decimal

import pytest

from gateway.sandbox import Sandbox
from gateway.sandbox.ledger import Line
from tests.support import lists, oracle
from tests.support.harness import AUTH, PROVIDERS, first, rewrite, token

each_provider = pytest.mark.parametrize("name", PROVIDERS)


def said(answer):
    errors = answer["sourceErrors"] if isinstance(answer, dict) else answer.errors
    return [(error["nativeId"], error["code"]) for error in errors]


def count(totals):
    return sum(group["count"] for group in totals["groups"])


def issued(simulator):
    return [b for b in simulator.bills.values() if b.state == "issued" and not b.corrects]


def edit_invoices(simulator, bills, edit):
    ids = {bill.id for bill in bills}

    async def intercept(request):
        return lists.edited(simulator, request, None, lambda r: lists.id_of(r) in ids and edit(r))

    simulator.intercept = intercept


class TestTheReportedCases:
    async def test_paying_an_invoice_that_was_read_loses_no_other_overdue_one(self, start):
        async with Sandbox(900, only=["alguna"]) as sandbox:
            alguna = sandbox["alguna"]
            late = [bill for bill in alguna.bills.values() if bill.is_late]

            async def pay_one_that_was_read(request):
                if request.path.endswith(late[-2].id) and late[-1].is_late:
                    alguna.pay(late[-1])

            alguna.intercept = pay_one_that_was_read
            sources = {"alguna": alguna.settings() | {"rate_limit": "none"}}
            totals = await start(sources=sources).totals({"isOverdue": True})
        assert not late[-1].is_late
        assert totals["isComplete"]
        assert count(totals) in (len(late), len(late) - 1)
        assert len(lists.look_ups(alguna)) < len(issued(alguna)) / 2  # None for the paid.

    async def test_a_short_page_ends_neither_a_sum_nor_paging(self, start):
        async with Sandbox(250, only=["alguna"]) as sandbox:
            alguna = sandbox["alguna"]
            for bill in alguna.bills.values():
                bill.state, bill.issued_at, bill.currency = "issued", bill.created_at, "USD"
                bill.lines = [Line("Thing", 1, 1000, Decimal(0))]

            async def ninety_nine(request):
                is_first = request.query.get("offset") == "0" and request.query["limit"] == "100"
                return lists.edited(alguna, request, is_first and list.pop)

            alguna.intercept = ninety_nine
            client = start(sources={"alguna": alguna.settings() | {"rate_limit": "none"}})
            totals = await client.totals(sums="total { amount }")
            assert (totals["isComplete"], totals["groups"][0]["total"]["amount"]) == (
                True,
                "2500.00",
            )
            assert len(set(await client.all_keys())) == 250

    async def test_an_empty_page_in_the_middle_does_not_end_paging(self, start, sandbox):
        shop = sandbox["easytools"]

        async def empty_second_page(request):
            return lists.edited(shop, request, request.query["page"] == "2" and list.clear)

        shop.intercept = empty_second_page
        assert len(await start("easytools").all_keys()) == 60 - 25


class TestUndecided:
    @each_provider
    async def test_an_unknown_status_is_counted_per_source_and_naming_it_decides(
        self, start, sandbox, name
    ):
        bills = issued(sandbox[name])
        edit_invoices(sandbox[name], bills[:2], lists.give_unknown_status)
        totals = await start(name).totals(sums="")
        assert (said(totals), count(totals)) == ([(None, "UNDECIDED")], len(bills) - 2)
        assert "2 invoices" in totals["sourceErrors"][0]["message"]
        named = await start(name).totals({"status": ["ISSUED", "UNKNOWN"]}, sums="")
        assert (said(named), count(named)) == ([], len(bills))

    @each_provider
    @pytest.mark.parametrize(
        "where",
        [{"status": ["VOID"]}, {"status": ["DRAFT"]}, {"paymentStatus": ["PAID"]}],
        ids=str,
    )
    async def test_no_filter_sent_to_a_provider_hides_an_undecided_invoice(
        self, start, sandbox, name, where
    ):
        odd = first(sandbox[name], lambda bill: bill.is_paid)
        edit_invoices(sandbox[name], [odd], lists.give_unknown_status)
        assert said(await start(name).totals(where, sums="")) == [(None, "UNDECIDED")]
        assert not [c for c in sandbox[name].calls if c.query.keys() & {"status", "type"}]

    @each_provider
    async def test_an_undecided_invoice_that_another_condition_rules_out_is_not_reported(
        self, start, sandbox, name
    ):
        odd, later = issued(sandbox[name])[0], issued(sandbox[name])[5]
        edit_invoices(sandbox[name], [odd], lists.give_unknown_status)
        where = {"issuedFrom": later.issued_at.date().isoformat()}
        assert (await start(name).totals(where, sums=""))["isComplete"]

    @pytest.mark.parametrize(
        "where", [{"isOverdue": True}, {"isOverdue": False}, {"paymentStatus": ["PAID"]}], ids=str
    )
    async def test_a_payment_of_unknown_status_leaves_both_sides_undecided(
        self, start, sandbox, where
    ):
        hyfin = sandbox["hyfin"]
        edit_invoices(hyfin, [first(hyfin)], lambda r: r["payments"][0].update(status="pending"))
        client = start("hyfin")
        assert said(await client.totals(where)) == [(None, "UNDECIDED")]
        expected = [(None, "UNDECIDED")] if "isOverdue" in where else []
        assert said(await client.page(100, where=where)) == expected

    @each_provider
    async def test_a_customer_is_not_told_of_a_hidden_undecided_invoice(self, start, sandbox, name):
        mine = first(sandbox[name])
        theirs = first(sandbox[name], lambda bill: bill.customer != mine.customer)
        edit_invoices(sandbox[name], [theirs], lists.give_unknown_status)
        credential = token(invoice_customers={name: mine.customer.id})
        assert said(await start(name, auth=AUTH).totals(token=credential)) == []


class TestListedButNotFound:
    @pytest.mark.parametrize("status", [400, 404])
    async def test_look_ups_that_all_fail_are_no_empty_account(self, start, sandbox, status):
        shop, client = sandbox["easytools"], start("easytools")
        shop.fail(status, path="/invoices/")
        totals = await client.totals()
        assert sorted(said(totals)) == sorted((b.id, "PROVIDER_BAD_RESPONSE") for b in issued(shop))
        body = await client.ask(
            "{ invoices(first: 5) { nodes { amountDue { amount } } sourceErrors { code } } }"
        )
        assert len(body.get("errors", [])) + len(body["data"]["invoices"]["sourceErrors"]) == 5

    @pytest.mark.parametrize("name", ["easytools", "alguna"])
    @pytest.mark.parametrize("has_left_the_list", [True, False])
    async def test_a_sum_reports_a_missing_invoice_unless_it_has_left_the_list(
        self, start, sandbox, name, has_left_the_list
    ):
        simulator, bill = sandbox[name], issued(sandbox[name])[-1]
        self.lose(simulator, bill, has_left_the_list)
        totals = await start(name).totals(sums=oracle.SUMS)
        assert said(totals) == ([] if has_left_the_list else [(bill.id, "PROVIDER_BAD_RESPONSE")])

    @each_provider
    @pytest.mark.parametrize("has_left_the_list", [True, False])
    async def test_a_page_reports_a_missing_invoice_unless_it_has_left_the_list(
        self, start, sandbox, name, has_left_the_list
    ):
        simulator, bill = sandbox[name], issued(sandbox[name])[-1]
        self.lose(simulator, bill, has_left_the_list)
        page = await start(name).page(selection="raw")
        assert said(page) == ([] if has_left_the_list else [(bill.id, "PROVIDER_BAD_RESPONSE")])
        assert (name, bill.id) not in page.keys

    def lose(self, simulator, bill, has_left_the_list):
        async def intercept(request):
            if request.path.endswith(bill.id):
                if has_left_the_list and bill.id in simulator.bills:
                    simulator.remove(bill)
                return simulator._error(404, "Not found")
            return None

        simulator.intercept = intercept


@pytest.mark.parametrize("name", ["easytools", "alguna"])
async def test_one_failing_look_up_costs_a_sum_only_that_invoice(start, sandbox, name):
    bills = issued(sandbox[name])
    sandbox[name].fail(500, path=bills[-1].id)
    totals = await start(name).totals()
    assert (said(totals), count(totals)) == (
        [(bills[-1].id, "PROVIDER_UNAVAILABLE")],
        len(bills) - 1,
    )


async def test_a_sum_takes_no_stale_look_up(start, sandbox):
    client = start("alguna")
    await client.totals()
    client.clock.skip(60)
    sandbox["alguna"].fail(503, path="/invoices/")
    totals = await client.totals()
    assert (totals["isComplete"], totals["groups"]) == (False, [])


@each_provider
async def test_an_unreadable_row_is_named_and_the_rest_are_summed(start, sandbox, name):
    bills = issued(sandbox[name])
    edit_invoices(sandbox[name], bills[:1], lambda r: r.update(currency=None, totals=None))
    totals = await start(name).totals(sums="")
    assert (said(totals), count(totals)) == (
        [(bills[0].id, "PROVIDER_BAD_RESPONSE")],
        len(bills) - 1,
    )


async def test_the_payments_of_an_invoice_go_on_past_a_short_page(start, sandbox):
    alguna, bill = sandbox["alguna"], first(sandbox["alguna"])
    bill.payments = [type(bill.payments[0])(f"pay_{n}", 1, bill.created_at) for n in range(150)]
    rewrite(alguna, lambda data: data["data"].__delitem__(slice(99, None)), "/payments")
    invoice = await start().invoice("alguna", bill.id, "transactions { nativeId }")
    assert len(invoice["transactions"]) == 150


@each_provider
async def test_as_of_is_when_the_oldest_counted_row_was_read(start, name):
    client, query = start(name), "{ totals { asOf isComplete } }"
    began = datetime.now(UTC)
    as_of = (await client.data(query))["totals"]["asOf"]
    client.clock.skip(20)
    assert (await client.data(query))["totals"]["asOf"] == as_of
    assert began <= datetime.fromisoformat(as_of) < began + timedelta(seconds=20)
