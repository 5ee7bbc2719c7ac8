"""Does at the start what would else delay the first question.

That is to open a connection, to have the database read its catalogue, and to have SQLAlchemy set
up its compiler. The questions are about a customer that cannot exist, so they read no invoice.
"""

from collections.abc import Iterable
from contextlib import suppress
from dataclasses import replace

from gateway.infra.http.budget import CallBudget
from gateway.mirror.queries.keyset import Range
from gateway.mirror.queries.pages import page_in
from gateway.mirror.queries.runner import QueryRunner, ReadTransaction
from gateway.mirror.queries.totals import groups_of
from gateway.model.enums import TotalsDimension
from gateway.model.errors import GatewayError, SourceErrors
from gateway.model.filters import InvoiceQuery
from gateway.model.pages import SortOrder
from gateway.model.records import NO_PARTS
from gateway.model.totals import TotalsRequest
from gateway.sources.requests import ListRequest
from gateway.sources.source import Source


async def warm_up(runner: QueryRunner, sources: Iterable[Source], now: float) -> None:
    nobodys = replace(InvoiceQuery().counted().conditions, customers=frozenset({"."}))
    wanted = tuple((source, nobodys) for source in sources)
    request = ListRequest(wanted, True, now, CallBudget.of(0), SourceErrors(True))
    with suppress(GatewayError):
        await runner.run(request, runner.scopes(request), _page_and_totals)


def _page_and_totals(transaction: ReadTransaction) -> None:
    page_in(transaction, SortOrder(), Range(1), NO_PARTS)
    groups_of(transaction, TotalsRequest(frozenset(TotalsDimension)))
