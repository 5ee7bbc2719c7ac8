"""A new day changes no row, but subscribers hear of what it changes."""

from datetime import UTC, date, datetime, time, timedelta
from zoneinfo import ZoneInfo

import pytest

from tests.support.harness import AUTH, STAFF_KEY, first, token
from tests.support.mirror import listed, subscribed

ZONE = ZoneInfo("Pacific/Kiritimati")
"""Its day turns 14 hours before that of UTC."""

pytestmark = pytest.mark.parametrize("name", ["hyfin"])


@pytest.fixture
def only_bill(simulator):
    def only_bill(issued_in, due_in):
        like, now = first(simulator, lambda bill: bill.state == "issued"), datetime.now(UTC)
        simulator.bills = {}
        return simulator.add(
            like, issued_at=now + timedelta(issued_in), due_at=now + timedelta(due_in)
        )

    return only_bill


@pytest.fixture
def replica(synced, reader):
    """Makes a server that has had no part in the sync."""

    async def replica(**sections):
        await synced(each={"timezone": ZONE.key})
        return await reader(each={"timezone": ZONE.key}, **sections).listen()

    return replica


def skip_to_start_of(client, day):
    client.clock.skip(datetime.combine(day, time(), ZONE).timestamp() - client.clock())


@pytest.mark.usefixtures("either_url")
async def test_a_subscriber_hears_of_an_invoice_that_falls_overdue_at_midnight(only_bill, replica):
    bill, client = only_bill(issued_in=-9, due_in=2), await replica()
    due = date.fromisoformat((await listed(client, bill, "dueDate"))["dueDate"])

    async with subscribed(client, "nativeId isOverdue") as next_change:
        skip_to_start_of(client, due + timedelta(1))
        assert await next_change() == {"nativeId": bill.id, "isOverdue": True}


async def test_a_customer_hears_of_an_invoice_on_the_day_that_shows_it(only_bill, replica):
    bill, client = only_bill(issued_in=2, due_in=30), await replica(auth=AUTH)
    (node,) = (await client.page(1, selection="issueDate", token=STAFF_KEY)).nodes
    customer = token(invoice_customers={"hyfin": bill.customer.id}, exp=client.clock() + 10**6)

    async with subscribed(client, "nativeId", token=customer) as next_change:
        skip_to_start_of(client, date.fromisoformat(node["issueDate"]))
        assert await next_change() == {"nativeId": bill.id}
