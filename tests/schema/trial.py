"""A schema with fields that fail, wait or recur on demand, which the real one lacks."""

import asyncio

import strawberry

from gateway.execution import engine
from gateway.model.errors import BadUserInput
from gateway.model.filters import InvoiceQuery
from gateway.model.pages import Paging
from gateway.providers import PROVIDERS
from gateway.schema.connections import InvoiceConnection
from gateway.schema.context import Info
from gateway.schema.definition import Schema
from gateway.schema.fields import CALL_COST, Cost
from gateway.schema.node import Node
from gateway.schema.query import Query


@strawberry.type
class Receipt(Node):
    customer: str


@strawberry.type
class Account:
    source: strawberry.Private[str]
    native_id: str

    @strawberry.field(metadata=Cost(each=CALL_COST, sized_by=("last", "first")))
    async def invoices(
        self, info: Info, first: int | None = 20, last: int | None = None
    ) -> InvoiceConnection:
        context, paging = info.context, Paging(last or first or 20)
        query = InvoiceQuery(customers=frozenset({(self.source, self.native_id)}))
        needs = context.lookahead.invoice_needs(info.field_nodes, ("nodes",))
        page = await context.read_sources(info, lambda: context.viewer.page(query, paging, needs))
        return InvoiceConnection(page=page)

    @strawberry.field
    def broken(self) -> str | None:
        raise BadUserInput("This field always fails.")

    @strawberry.field
    async def shouted_id(self) -> str:
        await asyncio.sleep(0)
        return self.native_id.upper()

    @strawberry.field(metadata=Cost(each=1, sized_by=("first",)))
    def neighbours(self, first: int = 1) -> "list[Account]":
        return [self] * first


@strawberry.type(name="Query")
class TrialQuery(Query):
    @strawberry.field(metadata=Cost(each=1, sized_by=("first",)))
    def accounts(self, source: str, ids: list[str], first: int = 100) -> list[Account]:
        return [Account(source=source, native_id=id_) for id_ in ids[:first]]


def use_trial_schema(monkeypatch):
    monkeypatch.setattr(engine, "schema_of", lambda _: _SCHEMA)


_SCHEMA = Schema(PROVIDERS, TrialQuery, types=[Receipt])
