"""Holds what a Stripe invoice can have beyond the common ledger. Amounts are in minor units."""

from dataclasses import dataclass, field
from datetime import datetime


@dataclass
class CreditNote:
    id: str
    amount: int
    at: datetime
    refunds: dict[str, int] = field(default_factory=dict)
    """It stands for this much of each refund. Without any, it lowers what is due."""
    is_void: bool = False


@dataclass
class Terms:
    discount: int = 0
    """This comes off each line's net amount, or off its price with tax if that is inclusive."""
    is_tax_inclusive: bool = False
    """If this is set, the ledger's prices include the tax."""
    starting_balance: int = 0
    is_uncollectible: bool = False
    credit_notes: list[CreditNote] | None = None
    """None means one credit note for each of the bill's refunds."""
    refund_status: str = "succeeded"
    charged: int | None = None
    """If the payments were attached by hand, this is what each one's charge came to."""
