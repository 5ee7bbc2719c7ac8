"""Alguna's credit notes whose invoice or customer is in doubt."""

from dataclasses import replace

import pytest

from tests.mirror import test_reports
from tests.mirror.test_reports import BILLED, PAID, REFUND, by_month, edit_each
from tests.support.harness import AUTH, STAFF_KEY, gid, rewrite, token

only = test_reports.only


@pytest.mark.usefixtures("either_url")
async def test_credit_note_for_anothers_invoice_is_undecided_wherever_that_is_picked(
    only, sandbox, synced
):
    alguna, bill = sandbox["alguna"], only("alguna")
    stranger = replace(bill.customer, id="cus_stranger")
    alguna.add(bill, customer=stranger, state="void", refunds=REFUND)
    edit_each(alguna, "data", lambda note: note.update(invoice_id=bill.id), "/credit-notes")
    client = await synced("alguna", auth=AUTH)

    owner = {"customerIds": [gid("Customer", "alguna", bill.customer.id)]}
    for where in (None, owner, {"isOpen": False}, {"search": "monthly"}):
        months, reported = await by_month(client, where=where, token=STAFF_KEY)
        assert (months, "has 1 credit whose" in reported) == (BILLED | PAID, True)
    assert await by_month(client, where={"isOpen": True}, token=STAFF_KEY) == ({}, "")
    for customer, months in ((bill.customer, BILLED | PAID), (stranger, {})):
        caller = token(invoice_customers={"alguna": customer.id})
        assert await by_month(client, token=caller) == (months, "")

    bill.customer = stranger
    alguna.touch(bill)
    await client.sync(is_full=True)
    credited = {"2026-03": (0, 2_500, 0, 0)}
    assert await by_month(client, token=STAFF_KEY) == (BILLED | PAID | credited, "")


@pytest.mark.usefixtures("either_url")
async def test_credit_note_for_an_invoice_that_is_not_in_the_mirror_is_undecided(
    only, sandbox, synced
):
    alguna, bill = sandbox["alguna"], only("alguna", refunds=REFUND)
    stranger = replace(bill.customer, id="cus_stranger")
    edit_each(alguna, "data", lambda note: note.update(invoice_id="inv_gone"), "/credit-notes")
    client = await synced("alguna", auth=AUTH)

    for caller in (STAFF_KEY, token(invoice_customers={"alguna": bill.customer.id})):
        months, reported = await by_month(client, token=caller)
        assert (months, "has 1 credit whose" in reported) == (BILLED | PAID, True)
    assert await by_month(client, where={"isOpen": False}, token=STAFF_KEY) == (BILLED | PAID, "")
    assert await by_month(client, token=token(invoice_customers={"alguna": stranger.id})) == (
        {},
        "",
    )


@pytest.mark.usefixtures("either_url")
@pytest.mark.parametrize("doubt", [{"status": "disputed"}, {"customer_id": {}}])
async def test_doubtful_credit_note_is_undecided_for_its_invoices_customer(
    only, sandbox, synced, doubt
):
    bill = only("alguna", refunds=REFUND)
    edit_each(sandbox["alguna"], "data", lambda note: note.update(doubt), "/credit-notes")
    client = await synced("alguna", auth=AUTH)

    owner = token(invoice_customers={"alguna": bill.customer.id})
    months, reported = await by_month(client, token=owner)
    assert (months, "has 1 credit whose" in reported) == (BILLED | PAID, True)
    assert await by_month(client, token=token(invoice_customers={"alguna": "other"})) == ({}, "")


@pytest.mark.usefixtures("either_url")
async def test_unreadable_credit_note_list_is_reported_even_if_no_counted_invoice_needs_it(
    only, sandbox, synced
):
    alguna, bill = sandbox["alguna"], only("alguna")
    stranger = replace(bill.customer, id="cus_stranger")
    alguna.add(bill, customer=stranger, state="void", refunds=REFUND)
    rewrite(alguna, lambda page: page.update(data=page["data"] and "?"), "/credit-notes")
    client = await synced("alguna", auth=AUTH)

    months, reported = await by_month(client, token=STAFF_KEY)
    assert (months, "has 1 credit whose" in reported) == (BILLED | PAID, True)
    other = token(invoice_customers={"alguna": bill.customer.id})
    assert await by_month(client, token=other) == (BILLED | PAID, "")

    edit_each(alguna, "data", lambda note: note.update(invoice_id=""), "/credit-notes")
    await client.sync(is_full=True)
    credited = {"2026-03": (0, 2_500, 0, 0)}
    assert await by_month(client, token=STAFF_KEY) == (BILLED | PAID | credited, "")
