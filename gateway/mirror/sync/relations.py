"""Reads the records behind invoices' links, one key at a time."""

import asyncio
from collections.abc import Sequence

from sqlalchemy import ColumnElement, Table, select

from gateway.mirror.storage.entries import FailedRead, FullRead, InvoiceRead
from gateway.mirror.storage.related import RelatedRecord, RelatedWriter
from gateway.mirror.storage.responses import outdated_shared_records, sparse_list_outcomes
from gateway.mirror.storage.tables import links, related
from gateway.mirror.storage.writer import CopyWriter
from gateway.mirror.sync.context import LOOK_UP_BATCH, SyncContext, may_be_record_failure
from gateway.mirror.sync.data_loss import InvoicesMissing, account_seems_empty
from gateway.model.errors import ProviderBadResponse, ProviderError

RETRY_ROUNDS = 10
"""A key whose records could not be read is left alone for so many rounds."""


async def read_outdated_related(context: SyncContext) -> None:
    """Reads the records of changed invoices. An urgent read stops after one batch."""
    retry_from = context.now() - RETRY_ROUNDS * context.settings.interval_seconds
    is_due = links.c.failed_at.is_(None) | (links.c.failed_at < retry_from)
    is_due &= links.c.outdated_at.is_not(None) & (links.c.outdated_at <= context.now())
    is_listed = await context.database.read(lambda c: sparse_list_outcomes(c, context.copy))
    for kind, relation in context.copy.adapter.relations.items():
        if relation.is_sparse and not is_listed.get(kind):
            continue  # It would take a call for each key, nearly all of them for nothing.
        last = ""
        while True:
            async with context.outdated_links_lock:
                if keys := await first_keys(context, links, kind, is_due, links.c.key > last):
                    await read_related(context, kind, keys)
            if context.is_urgent or not keys:
                break
            last = keys[-1]
    await context.derive_all()


async def has_untried_sparse_lists(context: SyncContext) -> bool:
    """Tells whether a sparse kind is newer than the copy, as after an upgrade."""
    tried = await context.database.read(lambda c: sparse_list_outcomes(c, context.copy))
    relations = context.copy.adapter.relations
    return any(relations[kind].is_sparse for kind in relations.keys() - tried.keys())


async def read_customers_of(context: SyncContext, reads: list[InvoiceRead]) -> list[InvoiceRead]:
    """Reads the customers of new and changed invoices again, before those are stored.

    It returns the reads, with a failure in place of each whose customer could not be read.
    """
    copy = context.copy
    if not any(r.is_shared and not r.is_constant for r in copy.adapter.relations.values()):
        return reads
    outdated = await context.database.read(lambda c: outdated_shared_records(c, copy, reads))
    needed, failed = {record for records in outdated.values() for record in records}, set()
    for kind in {kind for kind, _ in needed}:
        keys = sorted(key for own_kind, key in needed if own_kind == kind)
        failed |= {(kind, key) for key in await read_related(context, kind, keys)}
    error = ProviderBadResponse(copy.adapter.source, "did not give an invoice's customer")
    return [
        FailedRead(read.native_id, read.began, error, read.invoice.customer_id)
        if isinstance(read, FullRead) and not failed.isdisjoint(outdated.get(read.native_id, ()))
        else read
        for read in reads
    ]


async def may_drop_related(context: SyncContext, kind: str, missing: ColumnElement[bool]) -> bool:
    """Tells whether records that a read lacked are gone, and the account is not failing."""
    drops_any = await first_keys(context, related, kind, missing)
    return not (drops_any and await account_seems_empty(context))


async def first_keys(
    context: SyncContext, table: Table, kind: str, *conditions: ColumnElement[bool]
) -> list[str]:
    """Returns a batch of the keys in `links` or `related` that meet the conditions, in order."""
    query = select(table.c.key).where(context.copy.owns(table, kind), *conditions).distinct()
    return await context.scalars(query.order_by(table.c.key).limit(LOOK_UP_BATCH))


async def read_related(context: SyncContext, kind: str, keys: Sequence[str]) -> set[str]:
    """Reads and stores the records of each key, and returns the keys for which that failed."""
    outcomes = await asyncio.gather(*(_read_key(context, kind, key) for key in keys))
    empty = [key for key, (_, records) in zip(keys, outcomes, strict=True) if records == []]
    if empty and not await may_drop_related(context, kind, related.c.key.in_(empty)):
        raise InvoicesMissing(context.source.name)

    def store(writer: CopyWriter) -> set[str]:
        related, failed = RelatedWriter(writer, kind), set()
        for key, (began, records) in zip(keys, outcomes, strict=True):
            if isinstance(records, list):
                try:
                    related.put(records, began)
                    related.finish(began, key)
                except ProviderBadResponse:
                    failed.add(key)
            elif may_be_record_failure(records):
                failed.add(key)
        for key in failed:
            related.fail(key)
        return failed

    failed = await context.write(store)
    for _, failure in outcomes:
        if isinstance(failure, ProviderError) and not may_be_record_failure(failure):
            raise failure
    return failed


async def _read_key(
    context: SyncContext, kind: str, key: str
) -> tuple[float, list[RelatedRecord] | ProviderError]:
    calls = context.pacer.new_read(is_urgent=context.is_urgent)
    try:
        found = await context.copy.adapter.relations[kind].fetch(calls.get, key)
    except ProviderError as failure:
        return calls.began, failure
    return calls.began, [
        RelatedRecord(key, record.id("id") or str(position), position, record.data)
        for position, record in enumerate(found)
    ]
