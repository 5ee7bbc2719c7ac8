"""Runs the manual's month-end recipe as it is printed there, on random histories."""

import random
from collections import Counter
from datetime import UTC, date, datetime, timedelta
from decimal import Decimal

import pytest

from tests.docs.manual import blocks
from tests.mirror.test_exports import csv_rows
from tests.support.histories import play_histories

(RECIPE,) = (block.text for block in blocks("graphql") if block.text.startswith("query MonthEnd"))
MONTHS = [(date(2026, 2, 1), date(2026, 2, 28)), (date(2026, 3, 1), date(2026, 3, 31))]


@pytest.fixture
def size():
    return 8


def by_currency(groups, name):
    sums = Counter()
    for group in groups:
        sums[group["currency"]] += Decimal(group[name]["amount"])
    return {currency: amount for currency, amount in sums.items() if amount}


def in_major_units(amounts):
    return by_currency(
        [
            {"currency": bill.currency, "sum": {"amount": bill.major(units)}}
            for bill, units in amounts
        ],
        "sum",
    )


async def test_month_end_recipe_closes_each_month_as_the_simulators_books_do(sandbox, synced):
    names, rng = ("easytools", "alguna", "stripe"), random.Random(1)
    histories = [
        one for name in names for one in play_histories(sandbox[name], rng, 10, only_dated=True)
    ]
    counted = [one.bill for one in histories if one.bill.state == "issued"]
    easytools, at = sandbox["easytools"], datetime(2026, 3, 5, tzinfo=UTC)
    corrections = [bill for bill in easytools.bills.values() if bill.corrects]
    easytools.pay(easytools.add(histories[0].bill, state="failed", issued_at=at), at=at)
    client, kept = await synced(*names), None

    for first, last in MONTHS:
        response = await client.ask(RECIPE, {"from": str(first), "to": str(last)})

        found = response["data"]
        for error in response.get("errors", ()):  # EasyTools dates no refund.
            assert error["path"] == ["journal"]
            assert error["extensions"]["causes"] == [{"source": "easytools", "code": "UNDECIDED"}]
        assert all(found[name]["isComplete"] for name in ("balances", "ageing", "taxes"))
        closing = by_currency(found["balances"]["groups"], "closing")
        assert closing == in_major_units((one.bill, one.due_on(last)) for one in histories)
        assert by_currency(found["ageing"]["groups"], "amountDue") == closing
        assert kept in (None, by_currency(found["balances"]["groups"], "opening"))
        kept, journal = closing, csv_rows(await client.http.get(found["journal"]["url"]))
        journal = journal[:-1] if "errors" in response else journal
        assert len(journal) == found["statement"]["totalCount"]
        changes = [row | {"change": {"amount": row["balanceChange"]}} for row in journal]
        assert by_currency(changes, "change") == in_major_units(
            (one.bill, one.due_on(last) - one.due_on(first - timedelta(1))) for one in histories
        )
        taxed = [(bill, bill.issued_at, bill.tax) for bill in counted + corrections]
        taxed += [(bill, one.at, -one.line.tax) for bill in counted for one in bill.credits]
        tax = in_major_units((bill, tax) for bill, at, tax in taxed if first <= at.date() <= last)
        assert by_currency(found["taxes"]["groups"], "taxAmount") == tax

    assert [node["paymentStatus"] for node in found["rejected"]["nodes"]] == ["PAID"]
