"""Defines the arguments that lists and totals share, and reads them together with the selection."""

from typing import Annotated, NamedTuple

from strawberry import argument

from gateway.model.enums import TotalsDimension
from gateway.model.errors import BadUserInput
from gateway.model.filters import InvoiceQuery, RecordFilter
from gateway.model.pages import Paging
from gateway.model.records import Needs, Part
from gateway.model.totals import TotalsRequest
from gateway.schema import inputs
from gateway.schema.context import Info
from gateway.schema.inputs import check_page_size, or_none

DEFAULT_PAGE_SIZE = 20

First = Annotated[int | None, argument(description="How many to take, from 1 to 100.")]
After = Annotated[str | None, argument(description="A cursor from a page of the same list.")]
Last = Annotated[
    int | None,
    argument(
        description="Needs the mirror. How many to take from the end of the list, or just ahead "
        "of `before`, from 1 to 100. With it, `first` is ignored."
    ),
]
Before = Annotated[
    str | None, argument(description="Needs the mirror. A cursor from a page of the same list.")
]
TotalsGroupBy = Annotated[
    list[TotalsDimension] | None, argument(description="Further ways to split the sums.")
]
MaxAge = Annotated[
    int | None,
    argument(
        description="With this, the cache or the mirror answers if its copy is at most that old, "
        "and otherwise the provider does. The mirror's copy counts as of its last round. Without "
        "it, the cache answers within its own time limit, and the mirror does not."
    ),
]

_PART_BY_TOTALS_FIELD = {
    "netTotal": Part.NET_TOTAL,
    "taxTotal": Part.TAX_TOTAL,
    "amountPaid": Part.AMOUNT_PAID,
    "amountDue": Part.AMOUNT_DUE,
    "knownAmountDue": Part.AMOUNT_DUE,
    "unknownDueCount": Part.AMOUNT_DUE,
    "customer": Part.CUSTOMER,
}
"""Each field of TotalsGroup needs this part of the invoices. Only selected parts are summed."""


class InvoiceListArguments(NamedTuple):
    query: InvoiceQuery
    paging: Paging
    needs: Needs


class RecordListArguments(NamedTuple):
    query: InvoiceQuery
    filter: RecordFilter
    paging: Paging


class TotalsArguments(NamedTuple):
    query: InvoiceQuery
    request: TotalsRequest


def to_paging(
    info: Info,
    first: int | None,
    after: str | None,
    last: int | None = None,
    before: str | None = None,
) -> Paging:
    selected, last = info.context.lookahead.field_names(info.field_nodes), or_none(last)
    first = DEFAULT_PAGE_SIZE if first is None else first
    return Paging(
        check_page_size("first", first) if last is None else check_page_size("last", last),
        or_none(after),
        or_none(before),
        is_backward=last is not None,
        counts="totalCount" in selected,
        has_rows=not selected.isdisjoint({"nodes", "edges", "pageInfo"}),
    )


def to_invoice_list(
    info: Info,
    paging: Paging,
    filter: inputs.InvoiceFilter | None,
    order_by: inputs.InvoiceOrder | None,
) -> InvoiceListArguments:
    needs = info.context.lookahead.invoice_needs(info.field_nodes, ("nodes",), ("edges", "node"))
    if order_by:
        paging = paging._replace(order=inputs.to_order(order_by))
    return InvoiceListArguments(inputs.to_query(filter), paging, needs)


def to_record_list(
    paging: Paging,
    filter: inputs.TransactionFilter
    | inputs.OrderFilter
    | inputs.CorrectionFilter
    | inputs.MovementFilter
    | None,
) -> RecordListArguments:
    if not filter:
        return RecordListArguments(inputs.to_query(None), RecordFilter(), paging)
    return RecordListArguments(inputs.to_query(filter.invoice), filter.to_record_filter(), paging)


def to_totals(
    info: Info,
    filter: inputs.InvoiceFilter | None,
    group_by: list[TotalsDimension] | None,
    top: inputs.TotalsTop | None = None,
) -> TotalsArguments:
    selected = info.context.lookahead.field_names(info.field_nodes, ("groups",))
    parts = frozenset(part for name, part in _PART_BY_TOTALS_FIELD.items() if name in selected)
    request = TotalsRequest(
        frozenset(group_by or ()), parts, inputs.to_top(top), "total" in selected
    )
    return TotalsArguments(inputs.to_query(filter), request)


def to_max_age(seconds: int | None) -> int | None:
    if (seconds := or_none(seconds)) is not None and seconds < 0:
        raise BadUserInput(f"`maxAgeSeconds` must be 0 or more, not {seconds}.")
    return seconds
