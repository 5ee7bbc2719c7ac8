"""Defines the pages of each list, and of changes."""

from collections.abc import Callable
from datetime import datetime
from typing import Any, Generic, Self, TypeVar

import strawberry

from gateway.model import pages, records
from gateway.model.pages import ConnectionPage
from gateway.schema.correction import Correction
from gateway.schema.customer import Customer
from gateway.schema.fields import SCAN_COST, Cost
from gateway.schema.invoice import Invoice
from gateway.schema.movement import Movement
from gateway.schema.order import Order
from gateway.schema.source_errors import SourceError
from gateway.schema.transaction import Transaction
from gateway.sources.list_requests import InvoicePage
from gateway.sources.source import Snapshot

R = TypeVar("R")
T = TypeVar("T")


@strawberry.type(description="Where a page stands in the list.")
class PageInfo:
    page: strawberry.Private[ConnectionPage[Any, Any]]

    @strawberry.field(
        description="Whether more may follow. It stays true while a source fails, since its "
        "invoices are still to come. With `last`: whether this page was asked for with `before`."
    )
    def has_next_page(self) -> bool:
        return self.page.has_next_page

    @strawberry.field(
        description="Whether this page was asked for with `after`. With `last`: whether more come "
        "before it."
    )
    def has_previous_page(self) -> bool:
        return self.page.has_previous_page

    @strawberry.field(description="The first edge's cursor: the `before` for the previous page.")
    def start_cursor(self) -> str | None:
        return self.page.start_cursor

    @strawberry.field(description="The `after` for the next page. An empty page can have one too.")
    def end_cursor(self) -> str | None:
        return self.page.end_cursor


@strawberry.type(description="An invoice and its place in the list.")
class InvoiceEdge:
    edge: strawberry.Private[pages.Edge[Snapshot, Any]]

    @strawberry.field(
        description="Pass it as `after`, with the same filter, for what follows this invoice."
    )
    def cursor(self) -> str:
        return self.edge.cursor

    @strawberry.field(description="The invoice at this place.")
    def node(self) -> Invoice:
        return Invoice(self.edge.node)


@strawberry.type(description="A page of the merged list.")
class InvoiceConnection:
    page: strawberry.Private[InvoicePage[Any]]

    @strawberry.field(description="The invoices, each with its cursor.")
    def edges(self) -> list[InvoiceEdge]:
        return [InvoiceEdge(edge=edge) for edge in self.page.edges]

    @strawberry.field(description="The invoices alone.")
    def nodes(self) -> list[Invoice]:
        return [Invoice(node) for node in self.page.nodes]

    @strawberry.field(description="How to go on from here.")
    def page_info(self) -> PageInfo:
        return PageInfo(page=self.page)

    @strawberry.field(
        description="The sources and single invoices that are missing from this page. They are "
        "data rather than errors, so that clients keep the rest of the page. If not selected, "
        "they go into `extensions`."
    )
    def source_errors(self) -> list[SourceError]:
        return SourceError.from_records(self.page.source_errors)

    @strawberry.field(
        description="Needs the mirror. How many invoices paging to the end would give. It is "
        "counted only when it is selected.",
        metadata=Cost(per_page=SCAN_COST),
    )
    def total_count(self) -> int | None:
        return self.page.total_count

    @strawberry.field(
        description="The oldest `syncedAt` of the sources read. Null for an answer read live."
    )
    def as_of(self) -> datetime | None:
        return self.page.as_of


@strawberry.type(description="A customer and their place in the list.")
class CustomerEdge:
    edge: strawberry.Private[pages.Edge[records.Customer, Any]]

    @strawberry.field(description="Pass it as `after`, with the same search, for those who follow.")
    def cursor(self) -> str:
        return self.edge.cursor

    @strawberry.field(description="The customer at this place.")
    def node(self) -> Customer:
        return Customer(record=self.edge.node)


@strawberry.type(
    description="A page of customers. Someone who is known to several sources is one for each."
)
class CustomerConnection:
    page: strawberry.Private[ConnectionPage[records.Customer, Any]]

    @strawberry.field(description="The customers, each with their cursor.")
    def edges(self) -> list[CustomerEdge]:
        return [CustomerEdge(edge=edge) for edge in self.page.edges]

    @strawberry.field(description="The customers alone.")
    def nodes(self) -> list[Customer]:
        return [Customer(record=node) for node in self.page.nodes]

    @strawberry.field(description="How to go on from here.")
    def page_info(self) -> PageInfo:
        return PageInfo(page=self.page)

    @strawberry.field(
        description="How many customers paging to the end would give.",
        metadata=Cost(per_page=SCAN_COST),
    )
    def total_count(self) -> int | None:
        return self.page.total_count

    @strawberry.field(
        description="Why customers may be missing. If not selected, they go into `extensions`."
    )
    def source_errors(self) -> list[SourceError]:
        return SourceError.from_records(self.page.source_errors)


@strawberry.type(description="A record and its place in the list.")
class Edge(Generic[T]):
    edge: strawberry.Private[pages.Edge[T, Any]]

    @strawberry.field(description="Pass it as `after`, with the same filter, for what follows.")
    def cursor(self) -> str:
        return self.edge.cursor

    @strawberry.field(description="The record at this place.")
    def node(self) -> T:
        return self.edge.node


@strawberry.type
class Connection(Generic[T]):
    """This is a page of one of the lists that only the mirror has."""

    page: strawberry.Private[ConnectionPage[T, Any]]

    @classmethod
    def of(cls, page: ConnectionPage[R, Any], to_node: Callable[[R], T]) -> Self:
        return cls(page=page.with_nodes(list(map(to_node, page.nodes))))

    @strawberry.field(description="The records, each with its cursor.")
    def edges(self) -> list[Edge[T]]:
        return [Edge(edge=edge) for edge in self.page.edges]

    @strawberry.field(description="The records alone.")
    def nodes(self) -> list[T]:
        return self.page.nodes

    @strawberry.field(description="How to go on from here.")
    def page_info(self) -> PageInfo:
        return PageInfo(page=self.page)

    @strawberry.field(
        description="How many records paging to the end would give.",
        metadata=Cost(per_page=SCAN_COST),
    )
    def total_count(self) -> int | None:
        return self.page.total_count

    @strawberry.field(
        description="Why records may be missing. If not selected, they go into `extensions`."
    )
    def source_errors(self) -> list[SourceError]:
        return SourceError.from_records(self.page.source_errors)

    @strawberry.field(description="The oldest `syncedAt` of the sources read.")
    def as_of(self) -> datetime | None:
        return self.page.as_of


@strawberry.type(description="A page of transactions.")
class TransactionConnection(Connection[Transaction]):
    pass


@strawberry.type(description="A page of orders.")
class OrderConnection(Connection[Order]):
    pass


@strawberry.type(description="A page of corrections.")
class CorrectionConnection(Connection[Correction]):
    pass


@strawberry.type(description="A page of movements.")
class MovementConnection(Connection[Movement]):
    pass


@strawberry.type(
    description="A batch of changes. Applying each batch in turn gives what `invoices` would list."
)
class InvoiceChanges:
    changed: list[Invoice] = strawberry.field(
        description="New and changed invoices. Each replaces the stored invoice with its `id`."
    )
    removed_ids: list[strawberry.ID] = strawberry.field(
        description="Invoice.id values that the caller could see and no longer can."
    )
    cursor: str = strawberry.field(
        description="The next `since`. It outlasts restarts and upgrades, for 90 days."
    )
    has_more: bool = strawberry.field(description="Whether to ask again at once.")
    source_errors: list[SourceError] = strawberry.field(
        description="Why changes may be missing for now. If not selected, they go into "
        "`extensions`."
    )
