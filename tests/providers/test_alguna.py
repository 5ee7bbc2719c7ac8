import pytest

from gateway.sandbox.ledger import Transfer
from tests.support.harness import codes, first, rewrite


@pytest.fixture
def alguna(sandbox):
    return sandbox["alguna"]


async def test_the_customer_gives_the_address_and_the_primary_email(client, alguna):
    bill = first(alguna)
    invoice = await client.invoice(
        "alguna", bill.id, "customer { email } billTo { address { country } }"
    )
    assert invoice == {
        "customer": {"email": bill.customer.email},
        "billTo": {"address": {"country": bill.customer.country}},
    }
    assert len(alguna.calls) == 2


@pytest.mark.parametrize(
    ("net", "tax", "sent", "rate"),
    [
        ("100.00", "10.00", "0.10", "10"),
        ("100.00", "10.00", "10", "10"),
        ("19.99", "1.62", None, "8.1"),
        ("19.99", "1.77", "0.08875", "8.875"),
        ("100.00", "23.00", "5", "23"),
        ("0.00", "0.00", "23", None),
    ],
)
async def test_a_lines_rate_comes_from_its_amounts(client, alguna, net, tax, sent, rate):
    line = {"total_price": net, "tax_amount": tax, "tax_rate": sent}
    rewrite(alguna, lambda data: data.update(line_items=[line]))
    assert (await client.invoice("alguna", first(alguna).id, "lineItems { taxRate }"))[
        "lineItems"
    ] == [{"taxRate": rate}]


async def test_a_transaction_is_only_this_invoices_share_of_the_payment(client, alguna):
    bill = first(alguna)

    def share(invoice_id, amount, is_reversed=False):
        return {
            "invoice_id": invoice_id,
            "amount": amount,
            "status": "completed",
            "reversed": is_reversed,
        }

    payment = {"status": "succeeded", "currency": "USD", "amount": "100.00"}
    payments = [
        {**payment, "id": "split", "allocations": [share("other", "70"), share(bill.id, "30")]},
        {**payment, "id": "reversed", "allocations": [share(bill.id, "100", is_reversed=True)]},
        {**payment, "id": "older-format", "invoice_id": bill.id},
    ]
    rewrite(alguna, lambda data: data.update(data=payments), "/payments")
    invoice = await client.invoice(
        "alguna", bill.id, "transactions { nativeId status amount { amount } }"
    )
    assert invoice["transactions"] == [
        {"nativeId": "split", "status": "SUCCEEDED", "amount": {"amount": "30.00"}},
        {"nativeId": "older-format", "status": "SUCCEEDED", "amount": {"amount": "100.00"}},
    ]


async def test_payments_are_read_to_their_last_page(client, alguna):
    bill = first(alguna)
    bill.payments = [Transfer(f"pay_{n}", 1, bill.created_at) for n in range(230)]
    assert (
        len((await client.invoice("alguna", bill.id, "transactions { id }"))["transactions"]) == 230
    )
    assert len(alguna.calls) == 1 + 3


async def test_only_this_invoices_credit_notes_in_force_count(client, alguna):
    bill = first(alguna)
    note = {"invoice_id": bill.id, "status": "applied", "currency": "USD", "total": "5"}
    notes = [
        {**note, "id": "kept"},
        {**note, "id": "draft", "status": "draft"},
        {**note, "id": "void", "status": "void"},
        {**note, "id": "loose", "invoice_id": ""},
        {**note, "id": "unreadable-elsewhere", "invoice_id": "other", "total": "?"},
    ]
    rewrite(alguna, lambda data: data.update(data=notes), "/credit-notes")
    invoice = await client.invoice(
        "alguna", bill.id, "corrections { nativeId kind creditedAmount { amount } }"
    )
    assert invoice["corrections"] == [
        {"nativeId": "kept", "kind": "CREDIT_NOTE", "creditedAmount": {"amount": "5.00"}}
    ]


async def test_a_failed_relation_nulls_its_own_field_alone(client, alguna):
    alguna.fail(503, path="/customers")
    invoice, errors = await client.try_invoice(
        "alguna", first(alguna).id, "number customer { name } transactions { status }"
    )
    assert invoice == {
        "number": "ALG-00001",
        "customer": None,
        "transactions": [{"status": "SUCCEEDED"}],
    }
    assert (codes(errors), errors[0]["path"]) == (["PROVIDER_UNAVAILABLE"], ["invoice", "customer"])
