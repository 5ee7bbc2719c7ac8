"""The demo's data: a made-up business that bills through five providers, and is billed by one."""

from datetime import UTC, datetime, timedelta
from random import Random

from gateway.sandbox import Sandbox
from gateway.sandbox.aitronos import Aitronos
from gateway.sandbox.business.channels import CHANNELS
from gateway.sandbox.business.customers import REGULAR, Customer, customers_for
from gateway.sandbox.business.history import Ledger, write_history
from gateway.sandbox.ledger import Bill, Party
from gateway.sandbox.simulator import Simulator, Webhook

_ANNOUNCING = ("stripe", "tamio")
"""The providers that send a webhook for a new invoice."""


class Business(Sandbox):
    """The same size gives the same invoices, dated back from the present."""

    def __init__(self, invoices: int) -> None:
        super().__init__(invoices_each=0)
        now, self._chance = datetime.now(UTC), Random(1)
        customers = customers_for(invoices, self._chance)
        self._ledgers = {n: Ledger(n, one.profile, customers, now) for n, one in self.items()}
        write_history(self._ledgers, invoices, now)
        for name, simulator in self.items():
            simulator.load(self._ledgers[name].bills)
            if isinstance(simulator, Aitronos):
                simulator.numbering = "AIT-{serial:04}"  # Its own numbers move with the date.
        self._fewest_open = len(self._soon_due()) // 2
        self._regulars_sale: tuple[Simulator, Bill] | None = None

    @property
    def regular(self) -> dict[str, Party]:
        """A customer with open and paid invoices, as each of their providers knows them."""
        return {name: REGULAR.at(self[name].profile) for name in REGULAR.providers}

    def take_payment(self) -> tuple[Simulator, Webhook]:
        """Pays a bill that is not yet due, or a new one once half of those are paid."""
        unpaid = self._soon_due()
        has_enough = len(unpaid) > self._fewest_open
        simulator, bill = self._chance.choice(unpaid) if has_enough else self._issue()
        return simulator, simulator.webhook(simulator.pay(bill))

    def make_sale(self) -> tuple[Simulator, Webhook]:
        simulator, bill = self._issue()
        return simulator, simulator.webhook_for_new(bill)

    def deal_with_regular(self) -> tuple[Simulator, Webhook]:
        """Bills them, or has them pay what it billed the time before."""
        if sale := self._regulars_sale:
            (simulator, bill), self._regulars_sale = sale, None
            return simulator, simulator.webhook(simulator.pay(bill))
        simulator, bill = self._regulars_sale = self._issue(REGULAR)
        return simulator, simulator.webhook_for_new(bill)

    def _issue(self, customer: Customer | None = None) -> tuple[Simulator, Bill]:
        simulator, now = self[self._chance.choice(_ANNOUNCING)], datetime.now(UTC)
        bill = self._ledgers[simulator.name].issue(now.replace(microsecond=0), customer)
        simulator.bills[bill.id] = bill
        return simulator, simulator.touch(bill)

    def _soon_due(self) -> list[tuple[Simulator, Bill]]:
        """The open bills that live payments may settle. The regular keeps theirs."""
        tomorrow = datetime.now(UTC) + timedelta(days=1)
        return [
            (simulator, bill)
            for name, simulator in self.items()
            if simulator.webhooks_name_invoices and not CHANNELS[name].is_supplier
            for bill in simulator.bills.values()
            if bill.due_at and bill.due_at > tomorrow and not bill.is_paid
            if bill.customer.email != REGULAR.party.email
        ]
