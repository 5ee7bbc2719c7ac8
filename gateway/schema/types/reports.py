"""Totals, activity and taxes, and the resolvers that give them."""

from datetime import date, datetime
from decimal import Decimal
from typing import Annotated, Any

import strawberry

from gateway.model.activity import ActivityQuestion
from gateway.model.enums import (
    ActivityDimension,
    AgeBucket,
    Direction,
    PaymentStatus,
    TotalsDimension,
    TotalsMeasure,
)
from gateway.model.errors import BadUserInput
from gateway.model.grouping import MAX_GROUPS
from gateway.model.parts import Part
from gateway.model.totals import TOTAL, Group, Top, TotalsQuestion
from gateway.schema.context import Info
from gateway.schema.types.fields import computed, described, linked, nested, plain
from gateway.schema.types.inputs import FilterArgument, about, given, to_query
from gateway.schema.types.money import Money
from gateway.schema.types.relations import Customer
from gateway.schema.types.source_error import SourceError

UNSET: Any = strawberry.UNSET

_IS_COMPLETE = "False when `sourceErrors` has an entry, so the sums may lack something."
_SOURCE_ERRORS = (
    "What is missing from the sums, and why. If not selected, they go into `extensions`."
)
_AS_OF = "The oldest `syncedAt` of the sources read."


def _of_key(attribute: str, description: str) -> Any:
    return nested(f"key.{attribute}", description)


# Totals

_PART_OF = {
    "netTotal": Part.NET_TOTAL,
    "taxTotal": Part.TAX_TOTAL,
    "amountPaid": Part.AMOUNT_PAID,
    "amountDue": Part.AMOUNT_DUE,
    "knownAmountDue": Part.AMOUNT_DUE,
    "unknownDueCount": Part.AMOUNT_DUE,
    "customer": Part.CUSTOMER,
}


def _sum_of(measure: str, what: str) -> Any:
    def resolve(root: Group) -> Any:
        return root.sum_of(measure)

    return computed(
        resolve, f"The sum of {what}. Null when it is unknown for an invoice in the group."
    )


def _total(root: Group) -> Any:
    return root.known(TOTAL)


def _known_amount_due(root: Group) -> Any:
    return root.known(Part.AMOUNT_DUE)


def _unknown_due_count(root: Group) -> Any:
    return root.unknown_count(Part.AMOUNT_DUE)


@described
class TotalsGroup:
    """The sums of one group, which is always of one currency and one direction."""

    currency: str = _of_key("currency", "The group's currency.")
    direction: Direction = _of_key("direction", "Whether the group is owed to us or by us.")
    source: str | None = _of_key("source", "Set when grouped by SOURCE.")
    month: str | None = _of_key("month", "As 2026-06, when grouped by MONTH. Null for the undated.")
    quarter: str | None = _of_key(
        "quarter", "As 2026-Q2, when grouped by QUARTER. Null for the undated."
    )
    year: int | None = _of_key("year", "Set when grouped by YEAR. Null for the undated.")
    payment_status: PaymentStatus | None = _of_key(
        "payment_status", "Set when grouped by PAYMENT_STATUS."
    )
    age: AgeBucket | None = _of_key("age", "Set when grouped by AGE, unless the age is unknown.")
    customer: Customer | None = linked(
        "customer", "Set when grouped by CUSTOMER. Null for the invoices that have none."
    )
    count: int = nested("size", "How many invoices are in the group.")
    total: Money = computed(_total, "The sum of their totals.")
    net_total: Money | None = _sum_of(Part.NET_TOTAL, "their totals before tax")
    tax_total: Money | None = _sum_of(Part.TAX_TOTAL, "their tax")
    amount_paid: Money | None = _sum_of(Part.AMOUNT_PAID, "what was paid")
    amount_due: Money | None = _sum_of(Part.AMOUNT_DUE, "what is due")
    known_amount_due: Money = computed(
        _known_amount_due, "What is due on those of the group's invoices where that is known."
    )
    unknown_due_count: int = computed(
        _unknown_due_count, "How many of the group's invoices have an unknown amount due."
    )


@described
class Totals:
    """Exact sums over the invoices that match."""

    groups: list[TotalsGroup] = plain("One for each combination that has an invoice.")
    is_complete: bool = plain(
        "False when a source failed, a limit cut the scan short, or an invoice is UNDECIDED: it "
        "may or may not match. `sourceErrors` says which."
    )
    source_errors: list[SourceError] = plain(
        "What is missing from the sums, and why. A source has one UNDECIDED entry for all its "
        "invoices that may or may not match. If not selected, they go into `extensions`."
    )
    as_of: datetime | None = plain(
        "From the mirror, the oldest `syncedAt`. Live, when the oldest row that it counts was read."
    )


@strawberry.input(
    description="Keeps the largest groups of each currency and direction, largest first."
)
class TotalsTop:
    by: TotalsMeasure = strawberry.field(description="The sum by which the groups are ranked.")
    count: int = strawberry.field(
        description="How many groups to keep for each currency and direction, from 1 to 10,000."
    )


def totals(
    root: None,
    info: Info,
    filter: FilterArgument = UNSET,
    group_by: Annotated[list[TotalsDimension], about("Further ways to split the sums.")] = [],  # noqa: B006
    top: Annotated[TotalsTop | None, about("By default, every group is given.")] = UNSET,
) -> Any:
    if top and not 1 <= top.count <= MAX_GROUPS:
        raise BadUserInput(f"`top.count` must be from 1 to {MAX_GROUPS}, not {top.count}.")
    context, nodes, query = info.context, info.field_nodes, to_query(filter)
    selected = context.lookahead.names(nodes, ("groups",))
    asked = TotalsQuestion(
        frozenset(group_by),
        frozenset(_PART_OF[name] for name in selected & _PART_OF.keys()),
        Top(top.by, top.count) if top else None,
        wants_total="total" in selected,
    )
    return context.across_sources(nodes, lambda: context.viewer.totals(query, asked))


# Activity


@described
class ActivityGroup:
    """The sums of one group, which is always of one currency and one direction."""

    currency: str = _of_key("currency", "The group's currency.")
    direction: Direction = _of_key("direction", "Whether its invoices are owed to us or by us.")
    source: str | None = _of_key("source", "Set when grouped by SOURCE.")
    month: str | None = _of_key("month", "As 2026-06, when grouped by MONTH.")
    quarter: str | None = _of_key("quarter", "As 2026-Q2, when grouped by QUARTER.")
    year: int | None = _of_key("year", "Set when grouped by YEAR.")
    billed: Money = plain("Invoices, on their issue date, with tax.")
    credited: Money = plain("Credit notes and corrections that lower what was billed. Positive.")
    net_billed: Money = plain("Billed less credited.")
    received: Money = plain("Successful payments: each invoice's own share.")
    refunded: Money = plain(
        "Money given back, counted once however many fields mention it. Positive."
    )


@described
class Activity:
    """Sums of invoices, credits, payments and refunds.

    One whose date, amount or sign is unknown is left out, and reported as UNDECIDED.
    """

    groups: list[ActivityGroup] = plain(
        "One group for each combination that has an invoice, credit, payment or refund."
    )
    is_complete: bool = plain(_IS_COMPLETE)
    source_errors: list[SourceError] = plain(_SOURCE_ERRORS)
    as_of: datetime | None = plain(_AS_OF)


def activity(
    root: None,
    info: Info,
    from_: Annotated[
        date | None, strawberry.argument(name="from", description="The first day, inclusive.")
    ] = UNSET,
    to: Annotated[date | None, about("The last day, inclusive.")] = UNSET,
    filter: FilterArgument = UNSET,
    group_by: Annotated[list[ActivityDimension], about("Further ways to split the sums.")] = [],  # noqa: B006
) -> Any:
    context, query = info.context, to_query(filter)
    asked = ActivityQuestion(given(from_) or date.min, given(to) or date.max, frozenset(group_by))
    return context.across_sources(info.field_nodes, lambda: context.viewer.activity(query, asked))


# Taxes


@described
class TaxGroup:
    """The lines that are taxed alike, in one currency and one direction."""

    currency: str = nested("taxed.net.currency", "The group's currency.")
    direction: Direction = plain("Whether its invoices are owed to us or by us.")
    rate: Decimal | None = nested(
        "treatment.rate",
        "In percent. Null for lines without one, and for invoices whose lines do not explain "
        "their totals.",
    )
    is_reverse_charge: bool | None = nested(
        "treatment.is_reverse_charge",
        "Whether the buyer owes the tax. Null where that is not said.",
    )
    is_tax_exempt: bool | None = nested(
        "treatment.is_tax_exempt", "Whether the lines are exempt. Null where that is not said."
    )
    net_amount: Money = nested("taxed.net", "What the tax is on.")
    tax_amount: Money = nested("taxed.tax", "The tax.")


@described
class Taxes:
    """Tax by rate.

    The groups of a currency and direction add up to the invoices' own netTotal and taxTotal.
    """

    groups: list[TaxGroup] = plain("One for each way in which something is taxed.")
    is_complete: bool = plain(_IS_COMPLETE)
    source_errors: list[SourceError] = plain(_SOURCE_ERRORS)
    as_of: datetime | None = plain(_AS_OF)


def taxes(root: None, info: Info, filter: FilterArgument = UNSET) -> Any:
    context, query = info.context, to_query(filter)
    return context.across_sources(info.field_nodes, lambda: context.viewer.taxes(query))
