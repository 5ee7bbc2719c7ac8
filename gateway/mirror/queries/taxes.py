"""Tax by rate."""

from collections.abc import Iterator
from decimal import Decimal
from typing import NamedTuple

from sqlalchemy import select

from gateway.mirror.queries.conditions import Scope
from gateway.mirror.queries.runner import ReadTransaction
from gateway.mirror.queries.sums import Addressed, invoice_sums
from gateway.mirror.storage.amounts import Summed
from gateway.mirror.storage.tables import invoices, taxes
from gateway.model.money import Money
from gateway.model.reports import NetAndTax, TaxGroup, TaxTreatment

_KEYS = select(
    invoices.c.currency,
    taxes.c.rate,
    taxes.c.is_reverse_charge,
    taxes.c.is_tax_exempt,
).join_from(invoices, taxes, taxes.c.entry_id == invoices.c.entry_id)


class TaxSum(NamedTuple):
    source: str
    group: TaxGroup | None
    undecided: int
    """Invoices whose net total or tax is unknown."""


def tax_sums(transaction: ReadTransaction) -> list[Addressed[TaxSum]]:
    def compute(scopes: list[Scope]) -> Iterator[tuple[Scope, Addressed[TaxSum]]]:
        return invoice_sums(transaction, scopes, _KEYS, (taxes.c.net, taxes.c.tax), _read)

    return transaction.for_each("taxes", compute)


def _read(scope: Scope, row: Summed) -> TaxSum:
    currency, rate, is_reverse_charge, is_tax_exempt = row.key[:4]
    treatment = TaxTreatment(rate and Decimal(rate), is_reverse_charge, is_tax_exempt)
    taxed = NetAndTax(*(Money.of(amount, currency) for amount in row.sums))
    group = TaxGroup(scope.copy.adapter.direction, treatment, taxed)
    return TaxSum(scope.source, group if row.unknowns[0] < row.size else None, row.unknowns[0])
