"""Defines the results of `balances` and `ageing`."""

from datetime import datetime

import strawberry

from gateway.model import balances
from gateway.model.enums import AgeBucket, Direction
from gateway.model.movements import MovementKind
from gateway.schema.context import Info
from gateway.schema.customer import Customer
from gateway.schema.fields import MAY_CALL_PROVIDER, MaybeAwaitable, follow_link, then
from gateway.schema.money import Money
from gateway.schema.reports import AS_OF, IS_COMPLETE, SOURCE_ERRORS
from gateway.schema.source_errors import SourceError


@strawberry.type
class _DebtorGroup:
    """Holds the fields that say whose sums a group has. It is not in the schema itself."""

    record: strawberry.Private[balances.BalanceGroup | balances.AgeingGroup]

    @strawberry.field(description="The group's currency.")
    def currency(self) -> str:
        return self.record.key.currency

    @strawberry.field(description="Whether the group is owed to us or by us.")
    def direction(self) -> Direction:
        return self.record.key.direction

    @strawberry.field(description="Set when grouped by SOURCE.")
    def source(self) -> str | None:
        return self.record.key.source

    @strawberry.field(
        description="Set when grouped by CUSTOMER. By CUSTOMER_EMAIL, it is the one with the "
        "newest invoice. Null for the invoices that have none.",
        metadata=MAY_CALL_PROVIDER,
    )
    def customer(self, info: Info) -> MaybeAwaitable[Customer | None]:
        loaded = follow_link(info, self.record.customer)
        return then(loaded, lambda found: None if found is None else Customer(record=found))

    @strawberry.field(description="Set when grouped by CUSTOMER_EMAIL, if the customer has one.")
    def customer_email(self) -> str | None:
        return self.record.key.customer_email


@strawberry.type(
    description="closing = opening + billed - creditsApplied - paymentsApplied - writtenOff - "
    "voided + adjusted. A period with a balance and no movement has a group too."
)
class BalanceGroup(_DebtorGroup):
    record: strawberry.Private[balances.BalanceGroup]

    @strawberry.field(description="As 2026-06, when grouped by MONTH.")
    def month(self) -> str | None:
        return self.record.month

    @strawberry.field(description="As 2026-Q2, when grouped by QUARTER.")
    def quarter(self) -> str | None:
        return self.record.quarter

    @strawberry.field(description="Set when grouped by YEAR.")
    def year(self) -> int | None:
        return self.record.year

    @strawberry.field(description="What was due at the end of the day before the period.")
    def opening(self) -> Money:
        return Money(self.record.opening)

    @strawberry.field(description="The totals of the invoices that were issued, with tax.")
    def billed(self) -> Money:
        return Money(self.record.raised_by(MovementKind.BILLED))

    @strawberry.field(description="Credits, as far as they lowered an amount due.")
    def credits_applied(self) -> Money:
        return Money(self.record.lowered_by(MovementKind.CREDITED))

    @strawberry.field(description="Payments, as far as they lowered an amount due.")
    def payments_applied(self) -> Money:
        return Money(self.record.lowered_by(MovementKind.RECEIVED))

    @strawberry.field(description="What was written off, less what a later payment recovered.")
    def written_off(self) -> Money:
        return Money(self.record.lowered_by(MovementKind.WRITTEN_OFF))

    @strawberry.field(description="What was still due on invoices when they were voided.")
    def voided(self) -> Money:
        return Money(self.record.lowered_by(MovementKind.VOIDED))

    @strawberry.field(
        description="Any other change, such as a customer's balance that was used, or an invoice "
        "that was marked as paid. Negative lowers the balance."
    )
    def adjusted(self) -> Money:
        return Money(self.record.raised_by(MovementKind.ADJUSTED))

    @strawberry.field(description="What was due at the end of the period.")
    def closing(self) -> Money:
        return Money(self.record.closing)


@strawberry.type(description="What was due at the start and the end of a period, and why.")
class Balances:
    groups: list[BalanceGroup] = strawberry.field(
        description="One for each combination that has a balance, or a change to it."
    )
    is_complete: bool = strawberry.field(description=IS_COMPLETE)
    source_errors: list[SourceError] = strawberry.field(description=SOURCE_ERRORS)
    as_of: datetime | None = strawberry.field(description=AS_OF)


@strawberry.type(description="The invoices of a group that were about equally late.")
class AgeingBucket:
    age: AgeBucket = strawberry.field(description="How late they were on that day.")
    count: int = strawberry.field(description="How many there were.")
    amount_due: Money = strawberry.field(description="What was due on them.")


@strawberry.type(description="What was open in one group, of one currency and one direction.")
class AgeingGroup(_DebtorGroup):
    record: strawberry.Private[balances.AgeingGroup]

    @strawberry.field(description="How many invoices were open.")
    def count(self) -> int:
        return self.record.size

    @strawberry.field(description="What was due on them.")
    def amount_due(self) -> Money:
        return Money(self.record.amount_due)

    @strawberry.field(description="All five, in the order of AgeBucket.")
    def buckets(self) -> list[AgeingBucket]:
        parts = ((age, self.record.of_age(age)) for age in AgeBucket)
        return [
            AgeingBucket(age=age, count=part.size, amount_due=Money(part.amount_due))
            for age, part in parts
        ]


@strawberry.type(description="What was open at the end of a day, by how late it was then.")
class Ageing:
    groups: list[AgeingGroup] = strawberry.field(
        description="One for each combination that had an open invoice."
    )
    is_complete: bool = strawberry.field(description=IS_COMPLETE)
    source_errors: list[SourceError] = strawberry.field(description=SOURCE_ERRORS)
    as_of: datetime | None = strawberry.field(description=AS_OF)
