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

    @property
    def net(self) -> int:
        return self.quantity * self.unit_price

    @property
    def tax(self) -> int:
        return round(self.net * self.tax_percent / 100)

    @property
    def gross(self) -> int:
        return self.net + self.tax


@dataclass(slots=True)
class Transfer:
    """Records a payment or a refund."""

    id: str
    amount: int
    at: datetime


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

    @property
    def net(self) -> int:
        return sum(line.net for line in self.lines)

    @property
    def tax(self) -> int:
        return sum(line.tax for line in self.lines)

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
    def is_paid(self) -> bool:
        return bool(self.payments) and self.paid >= self.total

    @property
    def is_late(self) -> bool:
        is_past = self.due_at is not None and self.due_at.date() < datetime.now(UTC).date()
        return self.state == "issued" and not self.is_paid and is_past

    @property
    def paid_at(self) -> datetime | None:
        return self.payments[-1].at if self.is_paid else None

    def major(self, minor: int) -> Decimal:
        return Decimal(minor).scaleb(-DIGITS.get(self.currency, 2))
