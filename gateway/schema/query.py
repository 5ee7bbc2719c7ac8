"""Defines the root types. Every resolver asks the viewer, which decides what the caller sees."""

from collections.abc import AsyncGenerator
from datetime import date
from functools import partial
from typing import Annotated, NamedTuple

import strawberry
from strawberry import UNSET, argument

from gateway.invoices import access, graph
from gateway.model.balances import AgeingRequest, BalanceRequest
from gateway.model.enums import (
    ActivityDimension,
    AgeingDimension,
    BalanceDimension,
    ExportFormat,
    ExportRows,
    Role,
    TaxDimension,
)
from gateway.model.errors import BadUserInput, GatewayError
from gateway.model.filters import RecordFilter
from gateway.model.folding import trim
from gateway.model.ids import parse_global_id, parse_native_id
from gateway.model.reports import ActivityRequest, ExportRequest, TaxRequest
from gateway.schema import inputs, node_lookup, reports
from gateway.schema.arguments import (
    DEFAULT_PAGE_SIZE,
    After,
    Before,
    First,
    Last,
    MaxAge,
    TotalsGroupBy,
    to_invoice_list,
    to_max_age,
    to_paging,
    to_record_list,
    to_totals,
)
from gateway.schema.balances import Ageing, AgeingGroup, BalanceGroup, Balances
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
    MAY_SCAN_INVOICES,
    PAGE_OF_RECORDS,
    SCAN_COST,
    Cost,
    MaybeAwaitable,
)
from gateway.schema.inputs import MAX_PAGE_SIZE, check_page_size, or_none
from gateway.schema.invoice import Invoice
from gateway.schema.money import decimal_mark_of
from gateway.schema.movement import Movement
from gateway.schema.node import Node
from gateway.schema.order import Order
from gateway.schema.source import Source
from gateway.schema.source_errors import SourceError
from gateway.schema.transaction import Transaction
from gateway.schema.values import Download

_GROUP_BY = argument(description="Further ways to split the sums.")
_From = Annotated[date | None, argument(name="from", description="The first day, inclusive.")]
_To = Annotated[date | None, argument(description="The last day, inclusive.")]
_parse_one_of_ids = partial(parse_global_id, node_lookup.NODE_TYPES, argument="ids")


@strawberry.type(description="What a credential grants.")
class Caller:
    role: Role = strawberry.field(description="Whose invoices it may see.")
    hint: str | None = strawberry.field(
        description="Why the token grants nothing: which claims were looked for, and what was "
        "wrong. Null otherwise."
    )


@strawberry.type(description="Reads invoices from every configured source.")
class Query:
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

    @strawberry.field(
        description="Needs the mirror. A link to a file of all the matching invoices that the "
        "caller may see, or of their lines or movements. It fails unless the mirror is current. If "
        "the file would lack a row that may match, the link comes with an INCOMPLETE error. `from` "
        "and `to` are only for MOVEMENTS, and `orderBy` is only for the other rows.",
        metadata=Cost(each=5 * SCAN_COST),
    )
    async def export(
        self,
        info: Info,
        filter: inputs.FilterArgument = UNSET,
        order_by: inputs.OrderArgument = UNSET,
        format: Annotated[
            ExportFormat | None, argument(description="The kind of file.")
        ] = ExportFormat.CSV,
        rows: Annotated[
            ExportRows | None, argument(description="What a row stands for.")
        ] = ExportRows.INVOICES,
        from_: _From = UNSET,
        to: _To = UNSET,
        locale: Annotated[
            str | None,
            argument(
                description="A locale such as de-DE, whose separator and decimal mark a CSV gets. "
                "By default they are a comma and a point."
            ),
        ] = UNSET,
    ) -> Download | None:
        days, locale = inputs.to_days(from_, to), inputs.to_text(locale)
        if rows is not ExportRows.MOVEMENTS and any(days):
            raise BadUserInput(
                "`from` and `to` are only for the rows MOVEMENTS. To pick invoices by their date, "
                "use `issuedFrom` and `issuedTo` in the filter."
            )
        if rows is ExportRows.MOVEMENTS and order_by:
            raise BadUserInput("`orderBy` is not for the rows MOVEMENTS, which come oldest first.")
        context = info.context
        export = ExportRequest(
            inputs.to_query(filter),
            inputs.to_order(order_by),
            format or ExportFormat.CSV,
            rows or ExportRows.INVOICES,
            RecordFilter(*days),
            decimal_mark_of(locale) if locale else ".",
        )
        link = await context.read_sources(info, lambda: context.viewer.export_link(export))
        url = f"{context.public_url()}/export/{link.token}"
        return Download(url=url, expires_at=link.expires_at)

    @strawberry.field(
        description="Sums of invoices, by currency and direction. Credits and refunds are not "
        "subtracted: see `activity` for those. It counts the kind INVOICE unless the filter names "
        "a kind, and the status ISSUED unless it names a status. An invoice that may or may not "
        "match is left out and reported as UNDECIDED. An incomplete sum comes with an INCOMPLETE "
        "error, unless `isComplete` or `sourceErrors` is selected. More than 10,000 groups give "
        "LIMIT_EXCEEDED.",
        metadata=MAY_SCAN_INVOICES,
    )
    async def totals(
        self,
        info: Info,
        filter: inputs.FilterArgument = UNSET,
        group_by: TotalsGroupBy = [],  # noqa: B006
        top: Annotated[
            inputs.TotalsTop | None, argument(description="By default, every group is given.")
        ] = UNSET,
    ) -> reports.Totals:
        read = partial(info.context.viewer.totals, *to_totals(info, filter, group_by, top))
        return reports.Totals.from_report(await info.context.read_sources(info, read))

    @strawberry.field(
        description="Needs the mirror. What was billed, credited, received and refunded, each on "
        "its own date in its source's time zone. `filter` picks the invoices, as for `totals`. So "
        "an invoice that KSeF rejected is left out, even if it was paid: its status is FAILED.",
        metadata=MAY_SCAN_INVOICES,
    )
    async def activity(
        self,
        info: Info,
        from_: _From = UNSET,
        to: _To = UNSET,
        filter: inputs.FilterArgument = UNSET,
        group_by: Annotated[list[ActivityDimension] | None, _GROUP_BY] = [],  # noqa: B006
    ) -> reports.Activity | None:
        context, query = info.context, inputs.to_query(filter)
        wants_charged_back = "chargedBack" in context.lookahead.field_names(
            info.field_nodes, ("groups",)
        )
        days = inputs.to_period(from_, to)
        request = ActivityRequest(*days, frozenset(group_by or ()), wants_charged_back)
        report = await context.read_sources(info, lambda: context.viewer.activity(query, request))
        return reports.Activity(
            groups=[reports.ActivityGroup.from_record(group) for group in report.groups],
            is_complete=report.is_complete,
            source_errors=SourceError.from_records(report.source_errors),
            as_of=report.as_of,
        )

    @strawberry.field(
        description="Needs the mirror. Tax by rate on the invoices that `totals` would count. An "
        "invoice whose lines do not explain its totals is counted in the group with a null rate. "
        "An invoice that KSeF rejected is left out, even if it was paid: its status is FAILED. "
        "With `from` and `to`, invoices count by their issue date.",
        metadata=MAY_SCAN_INVOICES,
    )
    async def taxes(
        self,
        info: Info,
        filter: inputs.FilterArgument = UNSET,
        from_: _From = UNSET,
        to: _To = UNSET,
        group_by: Annotated[list[TaxDimension] | None, _GROUP_BY] = [],  # noqa: B006
        net_of_credits: Annotated[
            bool | None, argument(description="Whether each credit is subtracted, on its own date.")
        ] = False,
    ) -> reports.Taxes | None:
        context, query = info.context, inputs.to_query(filter)
        days = inputs.to_period(from_, to)
        request = TaxRequest(*days, frozenset(group_by or ()), bool(net_of_credits))
        report = await context.read_sources(info, lambda: context.viewer.taxes(query, request))
        return reports.Taxes(
            groups=[reports.TaxGroup(record=group) for group in report.groups],
            is_complete=report.is_complete,
            source_errors=SourceError.from_records(report.source_errors),
            as_of=report.as_of,
        )

    @strawberry.field(
        description="Needs the mirror. From the opening to the closing balance of a period. "
        "Without `from` it opens at zero, and without `to` it closes now. It counts the invoices "
        "that `totals` would, and those voided on a known day. `filter` describes them as they are "
        "now.",
        metadata=MAY_SCAN_INVOICES,
    )
    async def balances(
        self,
        info: Info,
        from_: _From = UNSET,
        to: _To = UNSET,
        filter: inputs.FilterArgument = UNSET,
        group_by: Annotated[list[BalanceDimension] | None, _GROUP_BY] = [],  # noqa: B006
    ) -> Balances | None:
        context, query = info.context, inputs.to_query(filter)
        names_customers = "customer" in context.lookahead.field_names(info.field_nodes, ("groups",))
        days = inputs.to_period(from_, to)
        request = BalanceRequest(*days, frozenset(group_by or ()), names_customers)
        report = await context.read_sources(info, lambda: context.viewer.balances(query, request))
        return Balances(
            groups=[BalanceGroup(record=group) for group in report.groups],
            is_complete=report.is_complete,
            source_errors=SourceError.from_records(report.source_errors),
            as_of=report.as_of,
        )

    @strawberry.field(
        description="Needs the mirror. What was open at the end of a day, and how late it was "
        "then. It counts the same invoices as `balances`.",
        metadata=MAY_SCAN_INVOICES,
    )
    async def ageing(
        self,
        info: Info,
        on: Annotated[
            date | None, argument(description="The day, in each source's zone. By default, today.")
        ] = UNSET,
        filter: inputs.FilterArgument = UNSET,
        group_by: Annotated[list[AgeingDimension] | None, _GROUP_BY] = [],  # noqa: B006
        top: Annotated[
            int | None,
            argument(
                description="Keeps so many groups of each currency and direction, from 1 to "
                "10,000, with the largest `amountDue` first."
            ),
        ] = UNSET,
    ) -> Ageing | None:
        context, query = info.context, inputs.to_query(filter)
        names_customers = "customer" in context.lookahead.field_names(info.field_nodes, ("groups",))
        size = None if or_none(top) is None else inputs.check_top_size("top", top or 0)
        request = AgeingRequest(or_none(on), frozenset(group_by or ()), size, names_customers)
        report = await context.read_sources(info, lambda: context.viewer.ageing(query, request))
        return Ageing(
            groups=[AgeingGroup(record=group) for group in report.groups],
            is_complete=report.is_complete,
            source_errors=SourceError.from_records(report.source_errors),
            as_of=report.as_of,
        )

    @strawberry.field(description="The sources that the caller may read.")
    def sources(self, info: Info) -> list[Source]:
        return [Source(record=source) for source in info.context.viewer.sources()]

    @strawberry.field(description="What the credential grants.")
    def me(self, info: Info) -> Caller:
        caller = info.context.viewer.caller
        return Caller(role=caller.role, hint=caller.hint)


class SubscriptionEvent(NamedTuple):
    """Holds one event. The engine resolves the selection on `value` with the rights of `caller`."""

    source: str
    value: Invoice | GatewayError
    caller: access.Caller


@strawberry.type(description="Delivers changes to invoices as the gateway learns of them.")
class Subscription:
    @strawberry.subscription(
        description="The invoice, read afresh, each time a provider's webhook points at it "
        "or the mirror finds it changed.",
        graphql_type=Invoice,
    )
    async def invoice_changed(
        self, info: Info, sources: inputs.SourcesArgument = UNSET
    ) -> AsyncGenerator[SubscriptionEvent, None]:
        needs = info.context.lookahead.invoice_needs(info.field_nodes)
        with info.context.subscribe(inputs.to_source_names(sources), needs) as subscriber:
            while True:
                source, result, caller = await subscriber.next()
                value = result if isinstance(result, GatewayError) else Invoice(result)
                yield SubscriptionEvent(source, value, caller)
