"""Finds a record by its global id. All but a customer are found through an invoice."""

from collections.abc import Callable, Iterable
from typing import TypeVar

from strawberry.utils.await_maybe import await_maybe

from gateway.model.enums import InvoiceKind
from gateway.model.errors import GatewayError
from gateway.model.ids import GlobalId, is_native_id
from gateway.model.records import CORRECTION_PARTS, Needs, Part, Parts
from gateway.schema.context import Info
from gateway.schema.correction import Correction
from gateway.schema.customer import Customer
from gateway.schema.fields import MaybeAwaitable, follow_link
from gateway.schema.invoice import Invoice
from gateway.schema.order import Order
from gateway.schema.transaction import Transaction

T = TypeVar("T")

NODE_TYPES = ("Invoice", "Transaction", "Order", "Correction")

Found = MaybeAwaitable[Invoice | Transaction | Order | Correction | Customer | None]


def find_many(
    info: Info,
    argument: str,
    references: Iterable[T],
    parse: Callable[[T], GlobalId],
    max_age_seconds: int | None,
) -> list[Found | GatewayError]:
    """GraphQL reports an exception in a list as an error at that index, so the others arrive."""
    context, results = info.context, list[Found | GatewayError]()
    invoices, needs = (
        context.loaders.invoice_by_key,
        context.lookahead.invoice_needs(info.field_nodes),
    )
    for reference in references:
        try:
            id_ = parse(reference)
            context.viewer.check_source(argument, id_.key[0])
            if id_.type_name == "Invoice" and max_age_seconds is None:
                results.append(invoices.load_one_of_many(id_.key, needs))
            else:
                results.append(find(info, id_, max_age_seconds))
        except GatewayError as error:
            results.append(error)
    context.viewer.report_cache_hits()
    return results


def find(info: Info, id_: GlobalId, max_age_seconds: int | None) -> Found:
    context = info.context
    if not context.viewer.sources([id_.key[0]]):
        return None
    match id_.type_name:
        case "Invoice":
            needs = context.lookahead.invoice_needs(info.field_nodes)
            return context.loaders.invoice(id_.key, needs, max_age_seconds)
        case "Transaction":
            return _NodeLookup(info, id_, max_age_seconds).transaction()
        case "Order":
            return _NodeLookup(info, id_, max_age_seconds).order()
        case "Correction":
            return _NodeLookup(info, id_, max_age_seconds).correction()
    return context.loaders.customer_by_key.load(None, id_.key)


class _NodeLookup:
    def __init__(self, info: Info, id_: GlobalId, max_age_seconds: int | None) -> None:
        self._info = info
        self._context = info.context
        self._id = id_
        self._source, self._native_id = id_.key
        self._max_age_seconds = max_age_seconds

    async def transaction(self) -> Transaction | None:
        if invoice := await self._invoice(
            self._native_id, frozenset({Part.TRANSACTIONS}), "invoice"
        ):
            for record in (
                await await_maybe(follow_link(self._info, invoice.record.transactions)) or ()
            ):
                if record.id == self._id.text:
                    return Transaction(record=record, is_mirrored=invoice.snapshot.is_mirrored)
        return None

    async def order(self) -> Order | None:
        for native_id in await self._context.loaders.invoice_ids_by_order.load(None, self._id.key):
            invoice = await self._invoice(native_id, frozenset({Part.ORDER}), "invoices")
            if invoice and (order := invoice.record.order) and order.key == self._id.key:
                return Order.of(order, invoice.snapshot)
        return None

    async def correction(self) -> Correction | None:
        """It is one that its invoice lists, or a correcting invoice, or a credit on its own."""
        viewer, invoice = self._context.viewer, None
        if self._native_id:
            invoice = await self._invoice(self._native_id, frozenset({Part.CORRECTIONS}), "invoice")
        if invoice:
            for correction in await await_maybe(invoice.load_corrections(self._info)) or ():
                if correction.record.id == self._id.text:
                    return correction
        if not is_native_id(own_id := self._id.child_id):
            return None
        (source,) = viewer.sources([self._source])
        if InvoiceKind.CORRECTION in source.adapter.kinds and not self._native_id:
            document = await self._invoice(own_id, CORRECTION_PARTS, "document")
            if document and document.record.kind is InvoiceKind.CORRECTION:
                record, is_mirrored = document.record.as_correction(), document.snapshot.is_mirrored
                if record.id == self._id.text:
                    return Correction(record=record, is_mirrored=is_mirrored)
        may_be_unattached = any(r.unattached_movements for r in source.adapter.relations.values())
        if may_be_unattached and (viewer.sync_status(source) or not self._native_id):
            for record in await self._context.loaders.graph.standalone_corrections(
                source.name, own_id
            ):
                if record.id == self._id.text:
                    return Correction(record=record, is_mirrored=True)
        return None

    async def _invoice(self, native_id: str, parts: Parts, field_name: str) -> Invoice | None:
        """The same call also brings what is selected of the invoice under that field."""
        selected = self._context.lookahead.invoice_needs(self._info.field_nodes, (field_name,))
        key, needs = (self._source, native_id), selected.merged(Needs(parts))
        return await await_maybe(self._context.loaders.invoice(key, needs, self._max_age_seconds))
