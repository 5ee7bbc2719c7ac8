"""Defines the results of `totals`, `activity` and `taxes`."""

from datetime import datetime
from decimal import Decimal
from typing import Self

import strawberry

from gateway.model import reports, totals
from gateway.model.enums import AgeBucket, Direction, PaymentStatus
from gateway.model.records import Part
from gateway.schema.context import Info
from gateway.schema.customer import Customer
from gateway.schema.fields import MAY_CALL_PROVIDER, MaybeAwaitable, follow_link, then
from gateway.schema.money import Money
from gateway.schema.source_errors import SourceError

_GROUP = "The sums of one group, which is always of one currency and one direction."
_NULL_IF_UNKNOWN = "Null when it is unknown for an invoice in the group."
IS_COMPLETE = "False when `sourceErrors` has an entry, so the sums may lack something."
SOURCE_ERRORS = (
    "What is missing from the sums, and why. If not selected, they go into `extensions`."
)
AS_OF = "The oldest `syncedAt` of the sources read."


@strawberry.type(description=_GROUP)
class TotalsGroup:
    record: strawberry.Private[totals.TotalsGroup]

    @strawberry.field(description="The group's currency.")
    def currency(self) -> str:
        return self.record.key.currency

    @strawberry.field(description="Whether the group is owed to us or by us.")
    def direction(self) -> Direction:
        return self.record.key.direction

    @strawberry.field(description="Set when grouped by SOURCE.")
    def source(self) -> str | None:
        return self.record.key.source

    @strawberry.field(description="As 2026-06, when grouped by MONTH. Null for the undated.")
    def month(self) -> str | None:
        return self.record.key.month

    @strawberry.field(description="As 2026-Q2, when grouped by QUARTER. Null for the undated.")
    def quarter(self) -> str | None:
        return self.record.key.quarter

    @strawberry.field(description="Set when grouped by YEAR. Null for the undated.")
    def year(self) -> int | None:
        return self.record.key.year

    @strawberry.field(description="Set when grouped by PAYMENT_STATUS.")
    def payment_status(self) -> PaymentStatus | None:
        return self.record.key.payment_status

    @strawberry.field(description="Set when grouped by AGE, unless the age is unknown.")
    def age(self) -> AgeBucket | None:
        return self.record.key.age

    @strawberry.field(description="Set when grouped by SELLER. Null for invoices that have none.")
    def seller_name(self) -> str | None:
        return self.record.key.seller_name

    @strawberry.field(description="Set, in lower case, when grouped by CUSTOMER_EMAIL.")
    def customer_email(self) -> str | None:
        return self.record.key.customer_email

    @strawberry.field(
        description="Set when grouped by CUSTOMER. With CUSTOMER_EMAIL alone, it is the one with "
        "the newest invoice. Null for the invoices that have none.",
        metadata=MAY_CALL_PROVIDER,
    )
    def customer(self, info: Info) -> MaybeAwaitable[Customer | None]:
        loaded = follow_link(info, self.record.customer)
        return then(loaded, lambda found: None if found is None else Customer(record=found))

    @strawberry.field(description="How many invoices are in the group.")
    def count(self) -> int:
        return self.record.size

    @strawberry.field(description="The sum of their totals.")
    def total(self) -> Money:
        return Money(self.record.known(totals.TOTAL))

    @strawberry.field(description=f"The sum of their totals before tax. {_NULL_IF_UNKNOWN}")
    def net_total(self) -> Money | None:
        return Money.from_record(self.record.sum_of(Part.NET_TOTAL))

    @strawberry.field(description=f"The sum of their tax. {_NULL_IF_UNKNOWN}")
    def tax_total(self) -> Money | None:
        return Money.from_record(self.record.sum_of(Part.TAX_TOTAL))

    @strawberry.field(description=f"The sum of what was paid. {_NULL_IF_UNKNOWN}")
    def amount_paid(self) -> Money | None:
        return Money.from_record(self.record.sum_of(Part.AMOUNT_PAID))

    @strawberry.field(description=f"The sum of what is due. {_NULL_IF_UNKNOWN}")
    def amount_due(self) -> Money | None:
        return Money.from_record(self.record.sum_of(Part.AMOUNT_DUE))

    @strawberry.field(
        description="What is due on those of the group's invoices where that is known."
    )
    def known_amount_due(self) -> Money:
        return Money(self.record.known(Part.AMOUNT_DUE))

    @strawberry.field(description="How many of the group's invoices have an unknown amount due.")
    def unknown_due_count(self) -> int:
        return self.record.unknown_count(Part.AMOUNT_DUE)


@strawberry.type(description="Exact sums over the invoices that match.")
class Totals:
    report: strawberry.Private[reports.Report[totals.TotalsGroup]]
    groups: list[TotalsGroup] = strawberry.field(
        description="One for each combination that has an invoice."
    )
    is_complete: bool = strawberry.field(
        description="False when a source failed, a limit cut the scan short, or an invoice is "
        "UNDECIDED: it may or may not match. `sourceErrors` says which."
    )
    source_errors: list[SourceError] = strawberry.field(
        description="What is missing from the sums, and why. A source has one UNDECIDED entry for "
        "all its invoices that may or may not match. If not selected, they go into `extensions`."
    )
    as_of: datetime | None = strawberry.field(
        description="From the mirror, the oldest `syncedAt`. Live, when the oldest row that it "
        "counts was read."
    )

    @classmethod
    def from_report(cls, report: reports.Report[totals.TotalsGroup]) -> Self:
        return cls(
            report=report,
            groups=[TotalsGroup(record=group) for group in report.groups],
            is_complete=report.is_complete,
            source_errors=SourceError.from_records(report.source_errors),
            as_of=report.as_of,
        )


@strawberry.type(description=_GROUP)
class ActivityGroup:
    currency: str = strawberry.field(description="The group's currency.")
    direction: Direction = strawberry.field(
        description="Whether its invoices are owed to us or by us."
    )
    source: str | None = strawberry.field(description="Set when grouped by SOURCE.")
    month: str | None = strawberry.field(description="As 2026-06, when grouped by MONTH.")
    quarter: str | None = strawberry.field(description="As 2026-Q2, when grouped by QUARTER.")
    year: int | None = strawberry.field(description="Set when grouped by YEAR.")
    billed: Money = strawberry.field(description="Invoices, on their issue date, with tax.")
    credited: Money = strawberry.field(
        description="Credit notes and corrections that lower what was billed. Positive."
    )
    net_billed: Money = strawberry.field(description="Billed less credited.")
    received: Money = strawberry.field(description="Successful payments: each invoice's own share.")
    refunded: Money = strawberry.field(
        description="Money given back, counted once however many fields mention it. Positive."
    )
    charged_back: Money | None = strawberry.field(
        description="Lost disputes. Null if a source has them and the key may not read them."
    )

    @classmethod
    def from_record(cls, record: reports.ActivityGroup) -> Self:
        return cls(
            currency=record.key.currency,
            direction=record.key.direction,
            source=record.key.source,
            month=record.key.month,
            quarter=record.key.quarter,
            year=record.key.year,
            billed=Money(record.billed),
            credited=Money(record.credited),
            net_billed=Money(record.net_billed),
            received=Money(record.received),
            refunded=Money(record.refunded),
            charged_back=Money.from_record(record.charged_back),
        )


@strawberry.type(
    description="Sums of invoices, credits, payments and refunds.\n\n"
    "One whose amount or sign is unknown is left out, and reported as UNDECIDED. So is one without "
    "a date, if it may have happened on either side of a period's border."
)
class Activity:
    groups: list[ActivityGroup] = strawberry.field(
        description="One group for each combination that has an invoice, credit, payment or refund."
    )
    is_complete: bool = strawberry.field(description=IS_COMPLETE)
    source_errors: list[SourceError] = strawberry.field(description=SOURCE_ERRORS)
    as_of: datetime | None = strawberry.field(description=AS_OF)


@strawberry.type(description="The lines that are taxed alike, in one currency and one direction.")
class TaxGroup:
    record: strawberry.Private[reports.TaxGroup]

    @strawberry.field(description="The group's currency.")
    def currency(self) -> str:
        return self.record.key.currency

    @strawberry.field(description="Whether its invoices are owed to us or by us.")
    def direction(self) -> Direction:
        return self.record.key.direction

    @strawberry.field(description="Set when grouped by SOURCE.")
    def source(self) -> str | None:
        return self.record.key.source

    @strawberry.field(
        description="The bill-to country, when grouped by COUNTRY. Null for invoices without one."
    )
    def country(self) -> str | None:
        return self.record.key.country

    @strawberry.field(description="As 2026-06, when grouped by MONTH. Null for the undated.")
    def month(self) -> str | None:
        return self.record.key.month

    @strawberry.field(description="As 2026-Q2, when grouped by QUARTER. Null for the undated.")
    def quarter(self) -> str | None:
        return self.record.key.quarter

    @strawberry.field(description="Set when grouped by YEAR. Null for the undated.")
    def year(self) -> int | None:
        return self.record.key.year

    @strawberry.field(
        description="In percent. Null for lines without one, and for invoices whose lines do not "
        "explain their totals."
    )
    def rate(self) -> Decimal | None:
        return self.record.treatment.rate

    @strawberry.field(description="Whether the buyer owes the tax. Null where that is not said.")
    def is_reverse_charge(self) -> bool | None:
        return self.record.treatment.is_reverse_charge

    @strawberry.field(description="Whether the lines are exempt. Null where that is not said.")
    def is_tax_exempt(self) -> bool | None:
        return self.record.treatment.is_tax_exempt

    @strawberry.field(description="What the tax is on.")
    def net_amount(self) -> Money:
        return Money(self.record.taxed.net)

    @strawberry.field(description="The tax.")
    def tax_amount(self) -> Money:
        return Money(self.record.taxed.tax)


@strawberry.type(
    description="Tax by rate.\n\n"
    "Unless credits are subtracted, the groups of a currency and direction add up to the invoices' "
    "own netTotal and taxTotal."
)
class Taxes:
    groups: list[TaxGroup] = strawberry.field(
        description="One for each way in which something is taxed."
    )
    is_complete: bool = strawberry.field(description=IS_COMPLETE)
    source_errors: list[SourceError] = strawberry.field(description=SOURCE_ERRORS)
    as_of: datetime | None = strawberry.field(description=AS_OF)
