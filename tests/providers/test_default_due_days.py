"""`default_due_days` dates the invoices that have no due date, live and mirrored alike."""

from datetime import timedelta

import pytest

from tests.support.harness import PROVIDERS
from tests.support.mirror import add_bill, listed, status_of

SELECTION = "dueDate isOverdue"


@pytest.fixture
def size():
    return 1


@pytest.mark.parametrize("name", PROVIDERS)
@pytest.mark.parametrize("is_mirrored", [False, True])
async def test_an_invoice_without_a_due_date_becomes_overdue(
    sandbox, start, mirror, name, is_mirrored
):
    simulator = sandbox[name]
    old, new = (add_bill(simulator, days, due_at=None) for days in (120, 3))
    client = start(
        name, each={"default_due_days": 7}, **({"mirror": mirror} if is_mirrored else {})
    )
    if is_mirrored:
        await client.sync()
    due_date = str((old.issued_at + timedelta(7)).date())

    assert await client.all_keys(where={"isOverdue": True}) == [(name, old.id)]
    assert await client.all_keys(where={"dueFrom": due_date, "dueTo": due_date}) == [(name, old.id)]
    assert await client.invoice(name, old.id, "isOverdue") == {"isOverdue": True}
    assert await client.invoice(name, old.id, "dueDate") == {"dueDate": due_date}
    assert (await listed(client, new, SELECTION))["isOverdue"] is False
    groups = (await client.totals({"isOpen": True}, by=["AGE"]))["groups"]
    assert {group["age"]: group["count"] for group in groups} == {"NOT_OVERDUE": 1, "OVER_90": 1}


async def test_the_providers_own_due_date_wins(sandbox, start):
    bill = add_bill(sandbox["stripe"], 3)
    invoice = await start("stripe", each={"default_due_days": 0}).invoice(
        "stripe", bill.id, SELECTION
    )
    assert invoice == {"dueDate": str(bill.due_at.date()), "isOverdue": False}


async def test_a_mirror_is_derived_again_when_the_default_changes(sandbox, start, mirror):
    bill = add_bill(sandbox["stripe"], 120, due_at=None)
    before = start("stripe", mirror=mirror)
    await before.sync()
    assert await before.all_keys(where={"isOverdue": True}) == []
    await before.close()

    after = start("stripe", each={"default_due_days": 0}, mirror=mirror)
    await after.sync()

    assert (await status_of(after, "stripe"))["state"] == "CURRENT"
    assert await after.all_keys(where={"isOverdue": True}) == [("stripe", bill.id)]
