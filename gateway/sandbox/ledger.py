"""Holds the truth behind a simulator, in no provider's format. Amounts are in minor units."""

from dataclasses import dataclass, field
from datetime import UTC, datetime
from decimal import Decimal
from typing import Literal

DIGITS = {"JPY": 0, "KWD": 3}

State = Literal["draft", "pending", "issued", "failed", "void"]


@dataclass(frozen=True, slots=True)
class Party:
    id: str
    first_name: str
    last_name: str
    company: str
    street: str
    postal_code: str
    city: str
    country: str
    country_3: str

    @property
    def name(self) -> str:
        return f"{self.first_name} {self.last_name}"

    @property
    def email(self) -> str:
        return f"{self.first_name}.{self.last_name}@example.com".lower()

    @property
    def tax_id(self) -> str:
        return f"{self.country}0000000000"


@dataclass(slots=True)
class Line:
    name: str
    quantity: int
    unit_price: int
    tax_percent: Decimal
    local_percent: Decimal = Decimal(0)
    """This much of `tax_percent` is a second tax on the same base."""

    @property
    def percents(self) -> list[Decimal]:
        """Returns the rate of each tax."""
        local = self.local_percent
        return [self.tax_percent - local, local] if local else [self.tax_percent]

    @property
    def taxes(self) -> list[int]:
        return [round(self.net * percent / 100) for percent in self.percents]

    @property
    def net(self) -> int:
        return self.quantity * self.unit_price

    @property
    def tax(self) -> int:
        return sum(self.taxes) if self.local_percent else round(self.net * self.tax_percent / 100)

    @property
    def gross(self) -> int:
        return self.net + self.tax


@dataclass(slots=True)
class Transfer:
    """Records a payment or a refund."""

    id: str
    amount: int
    at: datetime


@dataclass(frozen=True, slots=True)
class Credit:
    """Records a credit note against a part of one line."""

    id: str
    line: Line
    at: datetime
    applied: int
    """It lowered what was due by this much. The rest had been paid."""


@dataclass(slots=True)
class Bill:
    id: str
    serial: int
    customer: Party
    currency: str
    lines: list[Line]
    state: State
    created_at: datetime
    updated_at: datetime
    issued_at: datetime | None
    due_at: datetime | None
    payments: list[Transfer] = field(default_factory=list)
    refunds: list[Transfer] = field(default_factory=list)
    corrects: str | None = None
    # Only the simulators whose provider can tell of these show them.
    credits: tuple[Credit, ...] = ()
    shipping: Line | None = None
    marked_paid_at: datetime | None = None
    """It was then called paid, without a payment."""

    @property
    def charges(self) -> list[Line]:
        return [*self.lines, self.shipping] if self.shipping else self.lines

    @property
    def net(self) -> int:
        return sum(line.net for line in self.charges)

    @property
    def tax(self) -> int:
        return sum(line.tax for line in self.charges)

    @property
    def total(self) -> int:
        return self.net + self.tax

    @property
    def paid(self) -> int:
        return sum(payment.amount for payment in self.payments)

    @property
    def refunded(self) -> int:
        return sum(refund.amount for refund in self.refunds)

    @property
    def remaining(self) -> int:
        """This is negative after an overpayment."""
        credited = sum(credit.applied for credit in self.credits)
        return 0 if self.marked_paid_at else self.total - credited - self.paid

    @property
    def is_paid(self) -> bool:
        return bool(self.payments or self.credits or self.marked_paid_at) and self.remaining <= 0

    @property
    def is_late(self) -> bool:
        is_past = self.due_at is not None and self.due_at.date() < datetime.now(UTC).date()
        return self.state == "issued" and not self.is_paid and is_past

    @property
    def paid_at(self) -> datetime | None:
        if self.marked_paid_at or not self.is_paid:
            return self.marked_paid_at
        credited = [credit.at for credit in self.credits if credit.applied]
        return max([payment.at for payment in self.payments[-1:]] + credited, default=None)

    def major(self, minor: int) -> Decimal:
        return Decimal(minor).scaleb(-DIGITS.get(self.currency, 2))
