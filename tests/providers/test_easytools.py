import pytest

from tests.support.harness import codes, first, rewrite

NAME = "easytools"


@pytest.fixture
def shop(sandbox):
    return sandbox[NAME]


async def test_relations_are_filled_by_includes_and_further_calls(client, shop):
    bill = first(shop, lambda b: b.refunds)
    invoice = await client.invoice(
        NAME,
        bill.id,
        """billTo { name taxId address { city country } }
        transactions { status method processorReference amount { minorUnits } }
        order { productName total { minorUnits } }
        customer { details { ... on EasyToolsCustomerDetails { lifetimeValue { minorUnits } } } }""",
    )
    party = bill.customer
    spent = sum(b.paid for b in shop.bills_of(party.id) if b.currency == bill.currency)
    assert invoice == {
        "billTo": {
            "name": party.name,
            "taxId": party.tax_id,
            "address": {"city": party.city, "country": party.country},
        },
        "transactions": [
            {
                "status": "SUCCEEDED",
                "method": "stripe",
                "processorReference": f"pi_madeup{bill.serial}",
                "amount": {"minorUnits": str(bill.paid)},
            }
        ],
        "order": {"productName": bill.lines[0].name, "total": {"minorUnits": str(bill.total)}},
        "customer": {"details": {"lifetimeValue": {"minorUnits": str(spent)}}},
    }


async def test_a_correction_and_its_invoice_point_at_each_other(client, shop):
    correction = first(shop, lambda bill: bill.corrects)
    invoice = await client.invoice(
        NAME,
        correction.corrects,
        "corrections { kind correctedAmount { minorUnits } document { kind correctionOf { nativeId } } }",
    )
    assert invoice["corrections"] == [
        {
            "kind": "CORRECTION",
            "correctedAmount": {"minorUnits": str(correction.total)},
            "document": {"kind": "CORRECTION", "correctionOf": {"nativeId": correction.corrects}},
        }
    ]


async def test_without_a_transaction_the_payment_is_unknown_and_not_zero(client, shop):
    rewrite(shop, lambda data: data.update(transaction=None))
    invoice = await client.invoice(
        NAME, first(shop).id, "paymentStatus amountDue { amount } transactions { id }"
    )
    assert invoice == {"paymentStatus": "UNKNOWN", "amountDue": None, "transactions": []}


async def test_a_payment_in_another_currency_settles_nothing(client, shop):
    rewrite(shop, lambda data: data["transaction"].update(currency="eur"))
    invoice = await client.invoice(
        NAME, first(shop).id, "paymentStatus amountPaid { amount } warnings { code }"
    )
    assert invoice == {
        "paymentStatus": "UNKNOWN",
        "amountPaid": None,
        "warnings": [{"code": "UNREADABLE_FIELD"}],
    }


async def test_a_customer_whose_account_is_gone_has_no_id(client, shop):
    rewrite(shop, lambda data: data["customer"].update(id=None))
    invoice = await client.invoice(
        NAME, first(shop).id, "customer { id name details { __typename } }"
    )
    assert invoice["customer"] == {"id": None, "name": first(shop).customer.name, "details": None}


async def test_ksef_status_and_number_validity_are_mapped(client, shop):
    selection = "ksef { status isNumberValid }"
    failed = first(shop, lambda bill: bill.state == "failed" and bill.currency == "PLN")
    assert await client.invoice(NAME, first(shop).id, selection) == {
        "ksef": {"status": "OK", "isNumberValid": True}
    }
    assert await client.invoice(NAME, failed.id, selection) == {
        "ksef": {"status": "SEND_ERROR", "isNumberValid": None}
    }


async def test_figures_that_disagree_are_reported_as_sent(client, shop):
    rewrite(shop, lambda data: data.update(total=1))
    invoice = await client.invoice(NAME, first(shop).id, "total { amount } warnings { code }")
    assert invoice == {
        "total": {"amount": "0.01"},
        "warnings": [{"code": "TOTALS_MISMATCH"}, {"code": "LINES_MISMATCH"}],
    }


async def test_raw_leaves_out_the_signed_link(client, shop):
    raw = (await client.invoice(NAME, first(shop).id, "raw"))["raw"]
    assert raw["total"] == first(shop).total
    assert "signature" not in str(raw)


async def test_a_store_without_invoicing_says_so(client, shop):
    shop.fail(422)
    assert codes((await client.try_invoice(NAME, first(shop).id, "id"))[1]) == [
        "PROVIDER_NOT_ENABLED"
    ]


async def test_the_store_id_is_sent_in_a_header(start, shop):
    await start(NAME, each={"store_id": "store-2"}).invoice(NAME, first(shop).id, "id")
    assert shop.calls[0].headers["X-Easycart-Store"] == "store-2"


def test_the_simulator_never_picks_a_correction_to_pay(sandbox):
    simulator = sandbox["easytools"]
    assert any(bill.corrects for bill in simulator.bills.values())
    assert [bill for bill in (simulator.pay_one() for _ in range(200)) if bill.corrects] == []
