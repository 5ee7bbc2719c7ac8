"""Defines the root fields that sum or export invoices."""

from datetime import date
from functools import partial
from typing import Annotated

import strawberry
from strawberry import UNSET, argument

from gateway.model.balances import AgeingRequest, BalanceRequest
from gateway.model.enums import (
    ActivityDimension,
    AgeingDimension,
    BalanceDimension,
    ExportFormat,
    ExportRows,
    TaxDimension,
)
from gateway.model.errors import BadUserInput
from gateway.model.filters import RecordFilter
from gateway.model.reports import ActivityRequest, ExportRequest, TaxRequest
from gateway.schema import inputs, reports
from gateway.schema.arguments import (
    TotalsGroupBy,
    to_totals,
)
from gateway.schema.balances import Ageing, AgeingGroup, BalanceGroup, Balances
from gateway.schema.context import Info
from gateway.schema.fields import (
    MAY_SCAN_INVOICES,
    SCAN_COST,
    Cost,
)
from gateway.schema.inputs import or_none
from gateway.schema.money import decimal_mark_of
from gateway.schema.source_errors import SourceError
from gateway.schema.values import Download

_GROUP_BY = argument(description="Further ways to split the sums.")
_From = Annotated[date | None, argument(name="from", description="The first day, inclusive.")]
_To = Annotated[date | None, argument(description="The last day, inclusive.")]


@strawberry.type
class ReportFields:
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
