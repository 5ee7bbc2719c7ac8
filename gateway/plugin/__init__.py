"""Exports all that an adapter, built in or not, imports of the gateway. These are stable.

docs/plugins.md describes them. Helpers are methods of the adapter, of `Fields` and of `Money`.
"""

from gateway.infra.http.response import Get, Response
from gateway.model.details import BigInt, Details, Json, PublicField, StaffField
from gateway.model.enums import (
    CorrectionKind,
    Direction,
    InvoiceKind,
    InvoiceStatus,
    KsefStatus,
    OrderStatus,
    PaymentStatus,
    TransactionStatus,
    WarningCode,
)
from gateway.model.errors import (
    ProviderAuthFailed,
    ProviderBadResponse,
    ProviderError,
    ProviderNotEnabled,
    ProviderRateLimited,
)
from gateway.model.filters import Filter
from gateway.model.money import Money
from gateway.model.movements import Movement, MovementKind
from gateway.model.records import (
    ALL_PARTS,
    Address,
    BillingDetails,
    Correction,
    Customer,
    Invoice,
    Ksef,
    LineItem,
    Link,
    Order,
    Part,
    Parts,
    Period,
    Repayment,
    Shipment,
    TaxSubtotal,
    Transaction,
)
from gateway.model.settlement import is_closed
from gateway.plugin.account import Setting
from gateway.plugin.adapter import (
    Authentic,
    CursorAdapter,
    DetailTypes,
    FeedAdapter,
    OffsetAdapter,
    PdfLocation,
    SortedAdapter,
)
from gateway.plugin.fields import Fields
from gateway.plugin.listing import Batch, Changes, Listing, Page, Relation, Row, Span

Answer = Response
"""The earlier name of `Response`."""

__all__ = [
    "ALL_PARTS",
    "Address",
    "Answer",
    "Authentic",
    "Batch",
    "BigInt",
    "BillingDetails",
    "Changes",
    "Correction",
    "CorrectionKind",
    "CursorAdapter",
    "Customer",
    "DetailTypes",
    "Details",
    "Direction",
    "FeedAdapter",
    "Fields",
    "Filter",
    "Get",
    "Invoice",
    "InvoiceKind",
    "InvoiceStatus",
    "Json",
    "Ksef",
    "KsefStatus",
    "LineItem",
    "Link",
    "Listing",
    "Money",
    "Movement",
    "MovementKind",
    "OffsetAdapter",
    "Order",
    "OrderStatus",
    "Page",
    "Part",
    "Parts",
    "PaymentStatus",
    "PdfLocation",
    "Period",
    "ProviderAuthFailed",
    "ProviderBadResponse",
    "ProviderError",
    "ProviderNotEnabled",
    "ProviderRateLimited",
    "PublicField",
    "Relation",
    "Repayment",
    "Response",
    "Row",
    "Setting",
    "Shipment",
    "SortedAdapter",
    "Span",
    "StaffField",
    "TaxSubtotal",
    "Transaction",
    "TransactionStatus",
    "WarningCode",
    "is_closed",
]
