"""Lists what the business sells through each provider, and what it buys through one."""

from typing import Literal, NamedTuple

EdgeCase = Literal["JPY", "KWD", "draft", "pending", "void", "failed"]
Reversal = Literal["refund", "correction"]


class Product(NamedTuple):
    name: str
    price: int
    """The price is in cents, without tax."""
    max_quantity: int
    """A customer of ordinary size takes at most this quantity."""


class Channel(NamedTuple):
    share: int
    """The provider issues this many of every 20 invoices."""
    currencies: tuple[str, ...]
    products: tuple[Product, ...]
    terms: tuple[int, ...]
    """A customer gets one of these numbers of days to pay. With none, they pay at a checkout."""
    edge_cases: tuple[EdgeCase, ...]
    reversal: Reversal | None = None
    takes_part_payments: bool = False
    is_supplier: bool = False


# Each has only the reversals and part payments that its provider dates, so reports are complete.
CHANNELS = {
    "stripe": Channel(
        share=6,
        currencies=("EUR", "USD", "EUR"),
        products=(
            Product("Team plan", 490_00, 2),
            Product("Extra seats", 29_00, 25),
            Product("Storage, per terabyte", 45_00, 8),
            Product("Onboarding", 750_00, 1),
        ),
        terms=(14, 30),
        edge_cases=("JPY", "draft", "KWD", "void"),
        reversal="refund",
        takes_part_payments=True,
    ),
    "tamio": Channel(
        share=4,
        currencies=("EUR",),
        products=(
            Product("Enamel mug", 12_50, 48),
            Product("Linen apron", 34_00, 20),
            Product("Cast-iron pan", 79_00, 10),
            Product("Recipe cards", 8_90, 30),
        ),
        terms=(14, 30),
        edge_cases=("KWD", "void", "JPY", "pending"),
        reversal="refund",
    ),
    "hyfin": Channel(
        share=4,
        currencies=("USD",),
        products=(
            Product("Boiler service", 380_00, 3),
            Product("Call-out fee", 95_00, 1),
            Product("Copper pipe, 2 m", 27_50, 14),
            Product("Labour, 1 hour", 85_00, 12),
        ),
        terms=(30,),
        edge_cases=("void",),
        reversal="refund",
        takes_part_payments=True,
    ),
    "alguna": Channel(
        share=3,
        currencies=("USD", "EUR"),
        products=(
            Product("Platform fee", 1200_00, 1),
            Product("Seats", 39_00, 30),
            Product("API calls, per million", 18_00, 40),
            Product("Priority support", 450_00, 1),
        ),
        terms=(30,),
        edge_cases=("JPY", "draft", "KWD", "void", "pending"),
        reversal="refund",
        takes_part_payments=True,
    ),
    "easytools": Channel(
        share=2,
        currencies=("PLN",),
        products=(
            Product("Sourdough course", 649_00, 4),
            Product("Watercolour e-book", 89_00, 3),
            Product("Yearly membership", 1190_00, 2),
            Product("Live workshop", 420_00, 5),
        ),
        terms=(),
        edge_cases=("failed",),
        reversal="correction",
    ),
    "aitronos": Channel(
        share=1,
        currencies=("EUR",),
        products=(
            Product("Large model, input", 3_00, 120),
            Product("Large model, output", 15_00, 40),
            Product("Small model, input", 40, 300),
            Product("Embeddings", 10, 500),
        ),
        terms=(30,),
        edge_cases=("void", "draft"),
        is_supplier=True,
    ),
}
