"""An adapter that raises while an invoice is stored costs that invoice, and the sync goes on."""

import pytest

from tests.support import screens
from tests.support.harness import first
from tests.support.mirror import assert_mirrors, look_ups_of, status_of


@pytest.fixture
def break_on(monkeypatch):
    """Has a method of the client's adapter raise for what `is_hit`. Gives a way to mend it."""

    def break_on(client, method, is_hit):
        (source,) = client.runtime.sources.values()
        sound = getattr(source.adapter, method)

        def broken(value):
            return {}["secret"] if is_hit(value) else sound(value)

        monkeypatch.setattr(source.adapter, method, broken)
        return lambda: monkeypatch.setattr(source.adapter, method, sound)

    return break_on


@pytest.mark.parametrize(
    ("name", "method", "is_hit"),
    [
        ("tamio", "redacted", lambda record, id_: record["id"] == id_),
        ("tamio", "movements", lambda invoice, id_: invoice.native_id == id_),
        (
            "alguna",
            "movements",
            lambda invoice, id_: invoice.native_id == id_ and type(invoice.transactions) is tuple,
        ),
    ],
    ids=["redacted", "movements", "movements once its payments are there"],
)
async def test_an_invoice_that_the_adapter_fails_on_is_reported_and_tried_again(
    sandbox, simulator, reader, break_on, capfd, name, method, is_hit
):
    client, bill = reader(), first(simulator)
    mend = break_on(client, method, lambda value: is_hit(value, bill.id))
    await client.sync()

    page, totals = await client.page(100), await client.totals()
    assert {native_id for _, native_id in page.keys} == simulator.bills.keys() - {bill.id}
    assert (await status_of(client, name))["invoiceCount"] == len(simulator.bills) - 1
    (error,) = totals["sourceErrors"]
    assert (error["nativeId"], error["code"]) == (bill.id, "INTERNAL_SERVER_ERROR")
    assert "its plug-in raised KeyError" in error["message"]
    log = capfd.readouterr().err
    assert ("plug-in failed" in log, "secret" in log + error["message"]) == (True, False)

    mend()
    await client.sync()
    await assert_mirrors(client, sandbox)


@pytest.mark.parametrize("name", ["tamio"])
async def test_an_invoice_that_the_adapter_fails_on_is_tried_ever_less_often(
    simulator, reader, break_on
):
    client, bill = reader(), first(simulator)
    break_on(client, "movements", lambda invoice: invoice.native_id == bill.id)
    for _ in range(4):
        await client.sync()
    assert len(look_ups_of(simulator, bill)) <= 1


@pytest.mark.parametrize("name", ["alguna"])
async def test_an_adapter_failing_on_a_payment_costs_only_its_invoices_figures(
    simulator, reader, break_on
):
    client, bill = reader(), first(simulator)
    break_on(client, "redacted", lambda record: record["id"] == bill.payments[0].id)
    await client.sync()
    assert len(await client.all_keys()) == len(simulator.bills)
    # The invoice itself says what was paid, and that this was between its issue and `paidAt`.
    errors = (await screens.activity(client, last_day=str(bill.issued_at.date())))["sourceErrors"]
    assert ["1 payment" in error["message"] for error in errors] == [True]
