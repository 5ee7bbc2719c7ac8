"""Lists of invoices and of customers, and the resolvers that give them."""

from datetime import datetime
from typing import Annotated, Any

import strawberry

from gateway.model.enums import ExportFormat, ExportRows
from gateway.model.exports import Export, ExportLink
from gateway.model.ordering import Paging
from gateway.schema.context import Info
from gateway.schema.types.fields import SCAN_COST, computed, described, plain
from gateway.schema.types.inputs import (
    FilterArgument,
    OrderArgument,
    about,
    given,
    page_size,
    to_order,
    to_query,
    to_words,
)
from gateway.schema.types.invoice import Invoice
from gateway.schema.types.relations import Customer
from gateway.schema.types.source_error import SourceError

UNSET: Any = strawberry.UNSET
_INVOICES_IN_A_PAGE = (("nodes",), ("edges", "node"))


def _itself(root: Any) -> Any:
    return root


def _total_count(root: Any) -> Any:
    return root.total_count


@described
class PageInfo:
    """Where a page stands in the list."""

    has_next_page: bool = plain(
        "Whether more may follow. It stays true while a source fails, since its invoices are "
        "still to come. With `last`: whether this page was asked for with `before`."
    )
    has_previous_page: bool = plain(
        "Whether this page was asked for with `after`. With `last`: whether more come before it."
    )
    start_cursor: str | None = plain("The first edge's cursor: the `before` for the previous page.")
    end_cursor: str | None = plain("The `after` for the next page. An empty page can have one too.")


# Invoices


@described
class InvoiceEdge:
    """An invoice and its place in the list."""

    cursor: str = plain("Pass it as `after`, with the same filter, for what follows this invoice.")
    node: Invoice = plain("The invoice at this place.")


@described
class InvoiceConnection:
    """A page of the merged list."""

    edges: list[InvoiceEdge] = plain("The invoices, each with its cursor.")
    nodes: list[Invoice] = plain("The invoices alone.")
    page_info: PageInfo = computed(_itself, "How to go on from here.")
    source_errors: list[SourceError] = plain(
        "The sources and single invoices that are missing from this page. They are data rather "
        "than errors, so that clients keep the rest of the page. If not selected, they go into "
        "`extensions`."
    )
    total_count: int | None = computed(
        _total_count,
        "Needs the mirror. How many invoices paging to the end would give. It is counted only "
        "when it is selected.",
        cost_once=SCAN_COST,
    )
    as_of: datetime | None = plain(
        "The oldest `syncedAt` of the sources read. Null for an answer read live."
    )


def invoices(
    root: None,
    info: Info,
    first: Annotated[int, about("How many invoices, from 1 to 100.")] = 20,
    after: Annotated[str | None, about("A cursor from a page with the same filter.")] = UNSET,
    last: Annotated[
        int | None,
        about(
            "Needs the mirror. How many invoices to take from the end of the list, or just ahead "
            "of `before`, from 1 to 100."
        ),
    ] = UNSET,
    before: Annotated[
        str | None, about("Needs the mirror. A cursor from a page with the same filter.")
    ] = UNSET,
    filter: FilterArgument = UNSET,
    order_by: OrderArgument = UNSET,
) -> Any:
    context, nodes, last = info.context, info.field_nodes, given(last)
    size = page_size("first", first) if last is None else page_size("last", last)
    selected = context.lookahead.names(nodes)
    paging = Paging(
        size,
        given(after),
        given(before),
        is_backward=last is not None,
        order=to_order(order_by),
        counts="totalCount" in selected,
        has_rows=not selected.isdisjoint({"nodes", "edges", "pageInfo"}),
    )
    query, needs = to_query(filter), context.lookahead.needs(nodes, _INVOICES_IN_A_PAGE)
    return context.across_sources(nodes, lambda: context.viewer.page(query, paging, needs))


# Customers


@described
class CustomerEdge:
    """A customer and their place in the list."""

    cursor: str = plain("Pass it as `after`, with the same search, for those who follow.")
    node: Customer = plain("The customer at this place.")


@described
class CustomerConnection:
    """A page of customers. Someone who is known to several sources is one for each."""

    edges: list[CustomerEdge] = plain("The customers, each with their cursor.")
    nodes: list[Customer] = plain("The customers alone.")
    page_info: PageInfo = computed(_itself, "How to go on from here.")
    total_count: int | None = computed(
        _total_count, "How many customers paging to the end would give.", cost_once=SCAN_COST
    )
    source_errors: list[SourceError] = plain(
        "Why customers may be missing. If not selected, they go into `extensions`."
    )


def customers(
    root: None,
    info: Info,
    first: Annotated[int, about("How many customers, from 1 to 100.")] = 20,
    after: Annotated[str | None, about("A cursor from a page with the same search.")] = UNSET,
    search: Annotated[
        str | None, about("Each word must occur within the name or the email, as in InvoiceFilter.")
    ] = UNSET,
    sources: Annotated[
        list[str] | None, about("Only the sources with these names. By default, all.")
    ] = UNSET,
) -> Any:
    context, nodes, words = info.context, info.field_nodes, to_words(search)
    counts = "totalCount" in context.lookahead.names(nodes)
    paging = Paging(page_size("first", first), given(after), counts=counts)
    return context.across_sources(
        nodes, lambda: context.viewer.customers(given(sources), words, paging)
    )


# Changes


@described
class InvoiceChanges:
    """A batch of changes. Applying each batch in turn gives what `invoices` would list."""

    changed: list[Invoice] = plain(
        "New and changed invoices. Each replaces the stored invoice with its `id`."
    )
    removed_ids: list[strawberry.ID] = plain(
        "Invoice.id values that the caller could see and no longer can."
    )
    cursor: str = plain("The next `since`. It outlasts restarts and upgrades, for 90 days.")
    has_more: bool = plain("Whether to ask again at once.")
    source_errors: list[SourceError] = plain(
        "Why changes may be missing for now. If not selected, they go into `extensions`."
    )


def changes(
    root: None,
    info: Info,
    since: Annotated[
        str | None, about("The `cursor` of the last answer that was applied.")
    ] = UNSET,
    first: Annotated[int, about("The most changes and removals together, from 1 to 100.")] = 100,
) -> Any:
    context, nodes, size = info.context, info.field_nodes, page_size("first", first)
    needs = context.lookahead.needs(nodes, (("changed",),))
    return context.across_sources(nodes, lambda: context.viewer.changes(given(since), size, needs))


# Exports


def _url(root: ExportLink, info: Info) -> str:
    return f"{info.context.public_url()}/export/{root.token}"


@described
class Download:
    """A link that needs no Authorization header, holds the caller's rights and lasts 10 minutes."""

    url: str = computed(_url, "The file is made when this is fetched.")
    expires_at: datetime = plain("Until when the download may begin.")


def export(
    root: None,
    info: Info,
    filter: FilterArgument = UNSET,
    order_by: OrderArgument = UNSET,
    format: Annotated[ExportFormat, about("The kind of file.")] = ExportFormat.CSV,
    rows: Annotated[ExportRows, about("What a row stands for.")] = ExportRows.INVOICES,
) -> Any:
    context, asked = info.context, Export(to_query(filter), to_order(order_by), format, rows)
    return context.across_sources(info.field_nodes, lambda: context.viewer.export_link(asked))
