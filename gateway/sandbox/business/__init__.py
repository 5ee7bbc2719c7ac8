"""Makes the demo's data: a business that bills through five providers, and is billed by one."""

from datetime import UTC, datetime, timedelta
from random import Random

from gateway.sandbox import Sandbox
from gateway.sandbox.aitronos import AitronosSimulator
from gateway.sandbox.business.channels import CHANNELS
from gateway.sandbox.business.customers import REGULAR, Buyer, customers_for
from gateway.sandbox.business.history import HistoryWriter, write_history
from gateway.sandbox.ledger import Bill, Party
from gateway.sandbox.simulator import Simulator, Webhook

_NOTIFY_ON_ISSUE = ("stripe", "tamio")
"""These providers send a webhook for a new invoice."""


class Business(Sandbox):
    """Simulates the business. The same size gives the same invoices, dated back from now."""

    def __init__(self, invoices: int) -> None:
        super().__init__(invoices_each=0)
        now, self._rng = datetime.now(UTC), Random(1)
        customers = customers_for(invoices, self._rng)
        self._writers = {n: HistoryWriter(n, s.profile, customers, now) for n, s in self.items()}
        write_history(self._writers, invoices, now)
        for name, simulator in self.items():
            simulator.load(self._writers[name].bills)
            if isinstance(simulator, AitronosSimulator):
                simulator.numbering = "AIT-{serial:04}"  # Its own numbers move with the date.
        self._fewest_open = len(self._soon_due()) // 2
        self._regulars_sale: tuple[Simulator, Bill] | None = None

    @property
    def regular(self) -> dict[str, Party]:
        """Returns a customer with open and paid invoices, as each of their providers has them."""
        return {name: REGULAR.at(self[name].profile) for name in REGULAR.providers}

    def take_payment(self) -> tuple[Simulator, Webhook]:
        """Pays a bill that is not yet due, or a new one once half of those are paid."""
        unpaid = self._soon_due()
        has_enough = len(unpaid) > self._fewest_open
        simulator, bill = self._rng.choice(unpaid) if has_enough else self._issue()
        return simulator, simulator.webhook(simulator.pay(bill))

    def make_sale(self) -> tuple[Simulator, Webhook]:
        simulator, bill = self._issue()
        return simulator, simulator.webhook_for_new(bill)

    def trade_with_regular(self) -> tuple[Simulator, Webhook]:
        """Bills the regular customer, or has them pay the previous bill."""
        if sale := self._regulars_sale:
            (simulator, bill), self._regulars_sale = sale, None
            return simulator, simulator.webhook(simulator.pay(bill))
        simulator, bill = self._regulars_sale = self._issue(REGULAR)
        return simulator, simulator.webhook_for_new(bill)

    def _issue(self, customer: Buyer | None = None) -> tuple[Simulator, Bill]:
        simulator, now = self[self._rng.choice(_NOTIFY_ON_ISSUE)], datetime.now(UTC)
        bill = self._writers[simulator.name].issue(now.replace(microsecond=0), customer)
        simulator.bills[bill.id] = bill
        return simulator, simulator.touch(bill)

    def _soon_due(self) -> list[tuple[Simulator, Bill]]:
        """Returns the open bills that live payments may settle. The regular keeps theirs."""
        tomorrow = datetime.now(UTC) + timedelta(days=1)
        return [
            (simulator, bill)
            for name, simulator in self.items()
            if simulator.webhooks_name_invoices and not CHANNELS[name].is_supplier
            for bill in simulator.bills.values()
            if bill.due_at and bill.due_at > tomorrow and not bill.is_paid
            if bill.customer.email != REGULAR.party.email
        ]
