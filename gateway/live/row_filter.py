"""A filter as a stream applies it to rows, on one day."""

from datetime import date

from gateway.live.ranking import RankedRow
from gateway.model.errors import SourceErrors
from gateway.model.filters import Filter, FilterVerdict
from gateway.model.pages import MIN_RANK, rank_of_day
from gateway.model.records import Invoice


class RowFilter:
    def __init__(self, wanted: Filter, today: date, errors: SourceErrors) -> None:
        self.parts = wanted.parts
        self.has_conditions = wanted.has_conditions
        self._wanted = wanted
        self._today = today
        self._errors = errors
        self._oldest = rank_of_day(wanted.issued_from) if wanted.issued_from else MIN_RANK

    def is_past(self, rank: int | None) -> bool:
        """Whether nothing from this rank down can match."""
        return rank is not None and rank < self._oldest

    def rules_out(self, row: RankedRow) -> bool:
        if row.invoice is not None:
            return self.excludes(row.invoice)
        customers = self._wanted.customers
        return customers is not None and row.customer_id not in (None, *customers)

    def excludes(self, invoice: Invoice) -> bool:
        return self._wanted.verdict(invoice, self._today) is FilterVerdict.MISMATCH

    def keeps(self, invoice: Invoice) -> bool:
        """For a record that holds `parts`. One that cannot be decided is reported."""
        verdict = self._wanted.verdict(invoice, self._today)
        if verdict is FilterVerdict.UNDECIDED:
            self._errors.undecided(invoice.source)
        return verdict is FilterVerdict.MATCH
