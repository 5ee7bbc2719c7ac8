"""Defines the root fields that look up and list records."""

from functools import partial
from typing import Annotated

import strawberry
from strawberry import UNSET, argument

from gateway.invoices import graph
from gateway.model.errors import BadUserInput, GatewayError
from gateway.model.folding import trim
from gateway.model.ids import parse_global_id, parse_native_id
from gateway.schema import inputs, node_lookup
from gateway.schema.arguments import (
    DEFAULT_PAGE_SIZE,
    After,
    Before,
    First,
    Last,
    MaxAge,
    to_invoice_list,
    to_max_age,
    to_paging,
    to_record_list,
)
from gateway.schema.connections import (
    CorrectionConnection,
    CustomerConnection,
    InvoiceChanges,
    InvoiceConnection,
    MovementConnection,
    OrderConnection,
    TransactionConnection,
)
from gateway.schema.context import Info
from gateway.schema.correction import Correction
from gateway.schema.customer import Customer
from gateway.schema.fields import (
    CALL_COST,
    MAY_CALL_PROVIDER,
    PAGE_OF_RECORDS,
    Cost,
    MaybeAwaitable,
)
from gateway.schema.inputs import MAX_PAGE_SIZE, check_page_size, or_none
from gateway.schema.invoice import Invoice
from gateway.schema.movement import Movement
from gateway.schema.node import Node
from gateway.schema.order import Order
from gateway.schema.source_errors import SourceError
from gateway.schema.transaction import Transaction

_parse_one_of_ids = partial(parse_global_id, node_lookup.NODE_TYPES, argument="ids")


@strawberry.type
class RecordFields:
    @strawberry.field(
        description="One invoice, by its source and its provider's id. Null, with no error, when "
        "it does not exist or the caller may not see it.",
        metadata=MAY_CALL_PROVIDER,
    )
    def invoice(
        self,
        info: Info,
        source: Annotated[str, argument(description="The source's name: see `sources`.")],
        native_id: Annotated[str, argument(description="The provider's id for the invoice.")],
        max_age_seconds: MaxAge = UNSET,
    ) -> MaybeAwaitable[Invoice | None]:
        key, context = (trim(source), parse_native_id(native_id)), info.context
        context.viewer.check_source("source", key[0])
        needs = context.lookahead.invoice_needs(info.field_nodes)
        return context.loaders.invoice(key, needs, to_max_age(max_age_seconds))

    @strawberry.field(
        description="One invoice, transaction, order or correction, by its global id. Null, with "
        "no error, when it does not exist or the caller may not see its invoice.",
        graphql_type=Node | None,
        metadata=MAY_CALL_PROVIDER,
    )
    def node(
        self,
        info: Info,
        id: Annotated[strawberry.ID, argument(description="The `id` of any Node.")],
        max_age_seconds: Annotated[
            int | None,
            argument(
                description="As for `nodes`.",
                deprecation_reason="Use `nodes`. Relay requires that `node` take only an id, so "
                "the printed schema leaves this out, as introspection does by default.",
            ),
        ] = UNSET,
    ) -> node_lookup.Found:
        id_ = parse_global_id(node_lookup.NODE_TYPES, id)
        info.context.viewer.check_source("id", id_.key[0])
        return node_lookup.find(info, id_, to_max_age(max_age_seconds))

    @strawberry.field(
        description="Up to 100 nodes, by their global ids. One that fails is null, with an error "
        "at its own index, and the others still arrive.",
        graphql_type=list[Node | None],
        metadata=Cost(each=CALL_COST, sized_by=("ids",)),
    )
    def nodes(
        self,
        info: Info,
        ids: Annotated[list[strawberry.ID], argument(description="The `id` of each Node.")],
        max_age_seconds: MaxAge = UNSET,
    ) -> list[node_lookup.Found | GatewayError]:
        if len(ids) > MAX_PAGE_SIZE:
            raise BadUserInput(f"`ids` takes at most {MAX_PAGE_SIZE} ids, not {len(ids)}.")
        return node_lookup.find_many(
            info, "ids", ids, _parse_one_of_ids, to_max_age(max_age_seconds)
        )

    @strawberry.field(
        description="The invoices of all sources in one list. By default the newest come first, "
        "by `issueDate` and then by time.",
        metadata=Cost(each=CALL_COST, sized_by=("last", "first")),
    )
    async def invoices(
        self,
        info: Info,
        first: First = DEFAULT_PAGE_SIZE,
        after: After = UNSET,
        last: Last = UNSET,
        before: Before = UNSET,
        filter: inputs.FilterArgument = UNSET,
        order_by: inputs.OrderArgument = UNSET,
    ) -> InvoiceConnection:
        arguments = to_invoice_list(
            info, to_paging(info, first, after, last, before), filter, order_by
        )
        read = partial(info.context.viewer.page, *arguments)
        return InvoiceConnection(page=await info.context.read_sources(info, read))

    @strawberry.field(
        description="Needs the mirror. The payments toward invoices of every status, newest first. "
        "Those without a date come last.",
        metadata=PAGE_OF_RECORDS,
    )
    async def transactions(
        self,
        info: Info,
        first: First = DEFAULT_PAGE_SIZE,
        after: After = UNSET,
        last: Last = UNSET,
        before: Before = UNSET,
        filter: inputs.TransactionFilterArgument = UNSET,
    ) -> TransactionConnection | None:
        arguments = to_record_list(to_paging(info, first, after, last, before), filter)
        read = partial(info.context.loaders.graph.records, graph.TRANSACTIONS, *arguments)
        return TransactionConnection.of(
            await info.context.read_sources(info, read), Transaction.from_list
        )

    @strawberry.field(
        description="Needs the mirror. Each order once, by its newest invoice, newest first.",
        metadata=PAGE_OF_RECORDS,
    )
    async def orders(
        self,
        info: Info,
        first: First = DEFAULT_PAGE_SIZE,
        after: After = UNSET,
        last: Last = UNSET,
        before: Before = UNSET,
        filter: inputs.OrderFilterArgument = UNSET,
    ) -> OrderConnection | None:
        arguments = to_record_list(to_paging(info, first, after, last, before), filter)
        read = partial(info.context.loaders.graph.records, graph.ORDERS, *arguments)
        return OrderConnection.of(await info.context.read_sources(info, read), Order.from_list)

    @strawberry.field(
        description="Needs the mirror. Correcting invoices, credit notes and refunds, also those "
        "that name no invoice, newest first. Those without a date come last.",
        metadata=PAGE_OF_RECORDS,
    )
    async def corrections(
        self,
        info: Info,
        first: First = DEFAULT_PAGE_SIZE,
        after: After = UNSET,
        last: Last = UNSET,
        before: Before = UNSET,
        filter: inputs.CorrectionFilterArgument = UNSET,
    ) -> CorrectionConnection | None:
        arguments = to_record_list(to_paging(info, first, after, last, before), filter)
        read = partial(info.context.loaders.graph.records, graph.CORRECTIONS, *arguments)
        return CorrectionConnection.of(
            await info.context.read_sources(info, read), Correction.from_list
        )

    @strawberry.field(
        description="Needs the mirror. A statement or a journal: the movements of the invoices "
        "that `balances` counts, and the credits that name no invoice. The oldest come first, and "
        "an invoice's on one day are in the order in which they apply.",
        metadata=PAGE_OF_RECORDS,
    )
    async def movements(
        self,
        info: Info,
        first: First = DEFAULT_PAGE_SIZE,
        after: After = UNSET,
        last: Last = UNSET,
        before: Before = UNSET,
        filter: inputs.MovementFilterArgument = UNSET,
    ) -> MovementConnection | None:
        arguments = to_record_list(to_paging(info, first, after, last, before), filter)
        read = partial(info.context.viewer.movements, *arguments)
        return MovementConnection.of(
            await info.context.read_sources(info, read), Movement.from_list
        )

    @strawberry.field(
        description="One customer. Null, with no error, unless the caller may see one of their "
        "invoices.",
        metadata=MAY_CALL_PROVIDER,
    )
    async def customer(
        self, info: Info, id: Annotated[strawberry.ID, argument(description="A Customer.id.")]
    ) -> Customer | None:
        source, native_id = parse_global_id(("Customer",), id).key
        info.context.viewer.check_source("id", source)
        return await info.context.loaders.customer_by_key.load(None, (source, native_id))

    @strawberry.field(
        description="Needs the mirror. The customers who have an invoice that the caller may see, "
        "sorted by name.",
        metadata=Cost(each=CALL_COST, sized_by=("first",)),
    )
    async def customers(
        self,
        info: Info,
        first: First = DEFAULT_PAGE_SIZE,
        after: After = UNSET,
        search: Annotated[
            str | None,
            argument(
                description="Each word must occur within the name or the email, as in "
                "InvoiceFilter."
            ),
        ] = UNSET,
        sources: inputs.SourcesArgument = UNSET,
    ) -> CustomerConnection | None:
        context, words = info.context, inputs.to_search_words(search)
        paging = to_paging(info, first, after)
        read = partial(context.viewer.customers, inputs.to_source_names(sources), words, paging)
        return CustomerConnection(page=await context.read_sources(info, read))

    @strawberry.field(
        description="Needs the mirror. What has changed since a cursor, for a client that keeps "
        "its own copy. Without `since` it gives every invoice. It fails with CURSOR_EXPIRED if the "
        "cursor is too old, the mirror was rebuilt or the caller's rights have changed. The "
        "client must then start again.",
        metadata=Cost(each=CALL_COST, sized_by=("first",)),
    )
    async def changes(
        self,
        info: Info,
        since: Annotated[
            str | None, argument(description="The `cursor` of the last answer that was applied.")
        ] = UNSET,
        first: Annotated[
            int | None,
            argument(description="The most changes and removals together, from 1 to 100."),
        ] = MAX_PAGE_SIZE,
    ) -> InvoiceChanges | None:
        context = info.context
        size = check_page_size("first", MAX_PAGE_SIZE if first is None else first)
        needs = context.lookahead.invoice_needs(info.field_nodes, ("changed",))
        read = partial(context.viewer.changes, or_none(since), size, needs)
        changes = await context.read_sources(info, read)
        return InvoiceChanges(
            changed=[Invoice(snapshot) for snapshot in changes.changed],
            removed_ids=[strawberry.ID(id_) for id_ in changes.removed_ids],
            cursor=changes.cursor,
            has_more=changes.has_more,
            source_errors=SourceError.from_records(changes.source_errors),
        )
