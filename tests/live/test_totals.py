import pytest

from tests.support import oracle
from tests.support.harness import PROVIDERS, call_count, forget_calls, rewrite


async def test_totals_count_issued_invoices_by_currency_and_direction(client, sandbox):
    totals = await client.totals(sums=oracle.SUMS)
    assert totals["isComplete"]
    assert oracle.as_totals(totals["groups"]) == oracle.totals(sandbox, None, ())
    assert [g["direction"] for g in totals["groups"] if g["currency"] == "EUR"] == [
        "RECEIVABLE",
        "PAYABLE",
    ]
    forget_calls(sandbox)
    assert await client.totals(sums=oracle.SUMS) == totals
    assert call_count(sandbox) == 0


async def test_what_is_due_is_looked_up_only_when_selected(client, sandbox):
    await client.totals(sums="total { amount }", by=["SOURCE"])
    assert [
        call.path
        for s in sandbox.values()
        for call in s.calls
        if not call.path.endswith(("invoices", "list"))
    ] == []


async def test_what_is_due_is_null_if_unknown_for_one_invoice(start, sandbox):
    unknown = next(iter(sandbox["easytools"].bills))
    rewrite(sandbox["easytools"], lambda data: data.update(transaction=None), unknown)
    groups = (await start("easytools").totals())["groups"]
    assert [group["currency"] for group in groups if group["amountDue"] is None] == ["PLN"]


@pytest.mark.parametrize("name", PROVIDERS)
async def test_the_scan_limit_is_never_passed_off_as_the_whole(start, name):
    everything = {"status": ["ISSUED", "DRAFT", "PENDING", "VOID", "FAILED"]}
    assert (await start(name, limits={"max_scan_invoices": 60}).totals(everything))["isComplete"]
    totals = await start(name, limits={"max_scan_invoices": 30}).totals(everything)
    assert totals["isComplete"] is False
    assert "max_scan_invoices" in totals["sourceErrors"][0]["message"]
    assert sum(group["count"] for group in totals["groups"]) <= 30


async def test_the_call_budget_is_kept_and_named(start, sandbox):
    totals = await start(limits={"max_provider_calls": 20}).totals()
    assert totals["isComplete"] is False
    assert "max_provider_calls" in totals["sourceErrors"][0]["message"]
    assert call_count(sandbox) == 20


@pytest.mark.parametrize("change", ["remove", "add"])
async def test_a_list_that_shifts_under_the_scan_is_still_summed_once(start, sandbox, change):
    tamio = sandbox["tamio"]
    before = oracle.totals(sandbox, {"sources": ["tamio"]}, ())
    newest = list(tamio.bills.values())[-1]

    async def shift(request):
        if len(tamio.calls) == 2:
            tamio.remove(newest) if change == "remove" else tamio.add(newest)

    tamio.intercept = shift
    found = oracle.as_totals((await start("tamio").totals(sums=oracle.SUMS))["groups"])
    assert found in (before, oracle.totals(sandbox, {"sources": ["tamio"]}, ()))
