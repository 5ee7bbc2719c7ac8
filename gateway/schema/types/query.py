"""The ways in. Each resolver goes through the viewer, which decides what the caller sees."""

from collections.abc import AsyncGenerator
from typing import Annotated, Any

import strawberry

from gateway.invoices.subscriptions import Change
from gateway.model.errors import BadUserInput, GatewayError
from gateway.model.ids import check_native_id, parse_global_id
from gateway.schema.context import Info
from gateway.schema.types import lists, reports
from gateway.schema.types.caller import Caller
from gateway.schema.types.fields import CALL_COST, SCAN_COST, computed, described
from gateway.schema.types.inputs import MAX_PAGE_SIZE, about
from gateway.schema.types.invoice import Invoice, Node
from gateway.schema.types.source import Source


def _invoice(
    root: None,
    info: Info,
    source: Annotated[str, about("The source's name: see `sources`.")],
    native_id: Annotated[str, about("The provider's id for the invoice.")],
) -> Any:
    context = info.context
    needs = context.lookahead.needs(info.field_nodes)
    return context.loaders.invoice(source, check_native_id(native_id), needs)


def _node(root: None, info: Info, id: Annotated[strawberry.ID, about("An Invoice.id.")]) -> Any:
    return _invoice(root, info, *parse_global_id("Invoice", id))


def _nodes(
    root: None, info: Info, ids: Annotated[list[strawberry.ID], about("Invoice.id values.")]
) -> Any:
    if len(ids) > MAX_PAGE_SIZE:
        raise BadUserInput(f"`ids` takes at most {MAX_PAGE_SIZE} ids, not {len(ids)}.")
    context = info.context
    load, needs = context.loaders.invoice, context.lookahead.needs(info.field_nodes)
    found: list[object] = []
    for id_ in ids:
        try:
            source, native_id = parse_global_id("Invoice", id_)
            found.append(load(source, native_id, needs))
        except GatewayError as error:
            found.append(error)
    return found


def _sources(root: None, info: Info) -> Any:
    return info.context.viewer.sources()


def _me(root: None, info: Info) -> Any:
    return info.context.viewer.caller


@described
class Query:
    """Reads invoices from every configured source."""

    invoice: Invoice | None = computed(
        _invoice,
        "One invoice, by its source and its provider's id. Null, with no error, when it does not "
        "exist or the caller may not see it.",
        cost=CALL_COST,
    )
    node: Node | None = computed(
        _node,
        "One invoice, by its global id. It is null in the same cases as `invoice`.",
        cost=CALL_COST,
    )
    nodes: list[Node | None] = computed(
        _nodes,
        "Up to 100 invoices, by their global ids. One that fails is null, with an error at its "
        "own index, and the others still arrive.",
        cost=CALL_COST,
        sized_by=("ids",),
    )
    invoices: lists.InvoiceConnection = computed(
        lists.invoices,
        "The invoices of all sources in one list. By default the newest come first, by "
        "`issueDate` and then by time. With `last`, `first` is ignored.",
        cost=CALL_COST,
        sized_by=("last", "first"),
    )
    customers: lists.CustomerConnection | None = computed(
        lists.customers,
        "Needs the mirror. The customers who have an invoice that the caller may see, sorted by "
        "name.",
        cost=CALL_COST,
        sized_by=("first",),
    )
    changes: lists.InvoiceChanges | None = computed(
        lists.changes,
        "Needs the mirror. What has changed since a cursor, for a client that keeps its own "
        "copy. Without `since` it gives every invoice. It fails with CURSOR_EXPIRED if the "
        "cursor is too old, the mirror was rebuilt or the caller's rights have changed. The "
        "client must then start again.",
        cost=CALL_COST,
        sized_by=("first",),
    )
    export: lists.Download | None = computed(
        lists.export,
        "Needs the mirror. A link to a file of all the matching invoices that the caller may see. "
        "It fails unless the mirror is current. If the file would lack an invoice that may match, "
        "the link comes with an INCOMPLETE error.",
        cost=5 * SCAN_COST,
    )
    totals: reports.Totals = computed(
        reports.totals,
        "Sums of invoices, by currency and direction. Credits and refunds are not subtracted: "
        "see `activity` for those. It counts the kind INVOICE unless the filter names a kind, "
        "and the status ISSUED unless it names a status. An invoice that may or may not match "
        "is left out and reported as UNDECIDED. An incomplete sum comes with an INCOMPLETE "
        "error, unless `isComplete` or `sourceErrors` is selected. More than 10,000 groups give "
        "LIMIT_EXCEEDED.",
        cost=SCAN_COST,
    )
    activity: reports.Activity | None = computed(
        reports.activity,
        "Needs the mirror. What was billed, credited, received and refunded, each on its own date "
        "in its source's time zone. `filter` picks the invoices, as for `totals`.",
        cost=SCAN_COST,
    )
    taxes: reports.Taxes | None = computed(
        reports.taxes,
        "Needs the mirror. Tax by rate on the invoices that `totals` would count. An invoice "
        "whose lines do not explain its totals is counted in the group with a null rate. "
        "Credits are not subtracted.",
        cost=SCAN_COST,
    )
    sources: list[Source] = computed(_sources, "The sources that the caller may read.")
    me: Caller = computed(_me, "What the credential grants.")


@described
class Subscription:
    """Delivers changes to invoices as the gateway learns of them."""

    @strawberry.subscription(  # type: ignore[untyped-decorator]
        description="The invoice, read afresh, each time a provider's webhook points at it "
        "or the mirror finds it changed.",
        graphql_type=Invoice,
    )
    async def invoice_changed(
        self,
        info: Info,
        sources: Annotated[
            list[str] | None, about("Only the sources with these names. By default, all.")
        ] = strawberry.UNSET,
    ) -> AsyncGenerator[Change, None]:
        context = info.context
        needs = context.lookahead.needs(info.field_nodes)
        names = None if sources is strawberry.UNSET else sources
        context.viewer.sources(names)  # An unknown one is refused.
        # A new viewer each time, since what a customer may see depends on the day.
        with context.subscriptions.subscribed(
            context.viewer.caller,
            names,
            needs,
            lambda who, found: context.new_viewer(who).admit(found),
        ) as subscriber:
            while True:
                yield await subscriber.next()
