"""Every simulated provider passes the kit, with expectations from the sandbox's ledger."""

import asyncio
from threading import Thread

import pytest

from gateway.plugin.testing import Expected, ProviderTests
from gateway.sandbox import Sandbox
from tests.support.harness import PROVIDERS

# The ledger's states in which a customer has been sent the invoice, or has placed the order.
SHOWN = {
    "easytools": {"issued", "pending", "failed"},
    "hyfin": {"issued", "void"},
    "tamio": {"issued", "pending", "void"},
    "aitronos": {"issued"},
    "alguna": {"issued", "void"},
    "stripe": {"issued", "void"},
}


@pytest.fixture(scope="module", params=PROVIDERS)
def simulator(request):
    """In a thread of its own, since the kit's tests block."""
    loop = asyncio.new_event_loop()
    thread = Thread(target=loop.run_forever, daemon=True)
    thread.start()
    simulator = Sandbox(30, only=[request.param])[request.param]
    asyncio.run_coroutine_threadsafe(simulator.start(), loop).result()
    yield simulator
    asyncio.run_coroutine_threadsafe(simulator.stop(), loop).result()
    loop.call_soon_threadsafe(loop.stop)
    thread.join()
    loop.close()


def expected(name, bill):
    due = 0 if bill.state == "void" else bill.total - bill.paid
    return Expected(
        native_id=bill.id,
        status=bill.state.upper(),
        currency=bill.currency,
        total=str(bill.major(bill.total)),
        amount_due=None if bill.corrects else str(bill.major(due)),  # It has no transaction.
        issue_date=bill.issued_at and bill.issued_at.date(),
        customer_id=bill.customer.id,
        is_shown=bill.state in SHOWN[name],
        kind="CORRECTION" if bill.corrects else "INVOICE",
    )


class TestBuiltIn(ProviderTests):
    @pytest.fixture
    def source(self, simulator):
        return simulator.settings()

    @pytest.fixture
    def invoices(self, simulator):
        return [expected(simulator.name, bill) for bill in simulator.bills.values()]
