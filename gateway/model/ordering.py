"""Which part of a list is wanted, and in what order."""

from typing import NamedTuple

from gateway.model.enums import InvoiceOrderField, SortDirection


class Order(NamedTuple):
    field: InvoiceOrderField = InvoiceOrderField.ISSUE_DATE
    direction: SortDirection = SortDirection.DESC


class Paging(NamedTuple):
    size: int
    after: str | None = None
    before: str | None = None
    is_backward: bool = False
    """Whether the page is the last of what lies between the cursors, and not the first."""
    order: Order = Order()
    counts: bool = False
    """Whether the whole list is to be counted."""
    has_rows: bool = True
    """Whether anything of the page itself is wanted, beside its count and its errors."""

    @property
    def needs_mirror_for(self) -> str | None:
        """What only the mirror can do, in the schema's words."""
        if self.is_backward or self.before is not None:
            return "`last`" if self.is_backward else "`before`"
        return None if self.order == Order() else "This `orderBy`"
