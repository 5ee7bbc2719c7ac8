"""What may not have been sent to the customer is for staff alone."""

import pytest

from tests.support.harness import AUTH, STAFF_KEY, edit_invoice, first, rewrite, token


@pytest.mark.parametrize("dated", ["9999-12-31", "9999-12-31T23:59:59Z", "3001-01-01"])
async def test_a_hyfin_invoice_with_a_placeholder_date_is_hidden(start, sandbox, dated):
    bill, client = first(sandbox["hyfin"]), start("hyfin", auth=AUTH)
    edit_invoice(sandbox["hyfin"], bill, lambda record: record.update(invoice_date=dated))
    owner = token(invoice_customers={"hyfin": bill.customer.id})
    assert await client.invoice("hyfin", bill.id, "id", token=STAFF_KEY)
    assert await client.invoice("hyfin", bill.id, "id", token=owner) is None


@pytest.mark.parametrize(
    ("change", "is_shown"),
    [
        ({}, True),
        ({"customer_id": None}, True),
        ({"status": "pending_approval"}, False),
        ({"status": None}, False),
        ({"customer_id": ["another"]}, False),
    ],
    ids=str,
)
async def test_a_credit_note_is_shown_only_if_it_is_known_to_be_issued(
    start, sandbox, change, is_shown
):
    bill, client = first(sandbox["alguna"], lambda bill: bill.refunds), start("alguna", auth=AUTH)

    def edit(notes):
        for note in notes["data"]:
            note.update(change)

    rewrite(sandbox["alguna"], edit, "/credit-notes")
    owner = token(invoice_customers={"alguna": bill.customer.id})
    staffs, own = [
        (await client.invoice("alguna", bill.id, "corrections { id }", token=key))["corrections"]
        for key in (STAFF_KEY, owner)
    ]
    assert staffs
    assert own == (staffs if is_shown else [])
