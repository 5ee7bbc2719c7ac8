"""Large mirrors. Syncing a million invoices would take an hour, so a small one is multiplied in SQL.

Each new invoice has its own id, number, customer, place in time and word to be searched for. It
shares the stored answer, the amounts and the day of the one that it is made from.
"""

import asyncio
import subprocess
import sys
from collections.abc import AsyncIterator, Sequence
from contextlib import AsyncExitStack, asynccontextmanager
from pathlib import Path
from typing import Any, NamedTuple

from msgspec import msgpack
from sqlalchemy import Connection, Engine, Row, bindparam, create_engine, select, text

from benchmarks.mirror.databases import Kind
from benchmarks.mirror.setting import FIVE, READ_ONLY, accounts, settings, sync
from gateway.mirror.storage import tables
from gateway.mirror.storage.daily_sums import ADD, SUBTRACT, apply_movements
from gateway.mirror.storage.database import to_url
from gateway.mirror.storage.summaries import TAG_BYTES
from gateway.model.enums import SyncState
from gateway.sandbox import Sandbox
from tests.support.databases import execute
from tests.support.harness import Client

SYNCED = 10_000
SIZES = (100_000, 1_000_000)

_OWN_VALUES = {
    "id": "id + {shift}",
    "entry_id": "entry_id + {shift}",
    "native_id": "native_id || '-{shift}'",
    "customer_id": "customer_id || '-{shift}'",
    "whole_payment_id": "whole_payment_id || '-{shift}'",
    "tie_breaker": "tie_breaker + {shift}",
    "owner_id": "owner_id || '-{shift}'",
    "document_id": "document_id || '-{shift}'",
    "sort_key": "'{shift}-' || sort_key",
    "amends": "amends || '-{shift}'",
    "position": "CASE WHEN position = 0 THEN 0 ELSE position - {shift} END",
    "number_key": "CASE WHEN number_key = '' THEN '' ELSE number_key || '{shift}' END",
    "name_key": "name_key || '{shift}'",
    "email": "'{shift}' || email",
    "text": "text || ' ref' || (entry_id + {shift}) || 'x'",
}
_OWN_VALUES_BY_TABLE = {
    # A row is matched with its record in the shared summary by the native id.
    tables.transactions: {"native_id": "native_id"},
    tables.corrections: {"native_id": "native_id"},
    tables.references: {"value": "value || '-{shift}'"},
}
_TABLES = (
    *("entries", "responses", "links", "invoices"),
    *("transactions", "orders", "corrections", "references"),
    *("texts", "customers", "taxes", "movements", "open_spans"),
)


class LargeMirror(NamedTuple):
    configuration: dict[str, Any]
    sandbox: Sandbox
    engine: Engine

    def execute(self, statement: str) -> Sequence[Row[Any]]:
        with self.engine.connect() as connection:
            result = connection.execute(text(statement))
            return result.all() if result.returns_rows else []

    def change(self) -> None:
        """As a change to every source would, so that no answer is remembered."""
        self.execute("UPDATE mirror_copies SET version = version + 1")


@asynccontextmanager
async def large_mirror(
    kind: Kind, size: int, checkout: Path | None = None
) -> AsyncIterator[LargeMirror]:
    """With `checkout`, that other release syncs and multiplies it."""
    async with accounts(SYNCED // len(FIVE)) as sandbox:
        if checkout:
            name = await _made_by(checkout, kind, size, sandbox)
        else:
            name = await _made(kind, size, sandbox)
        engine = create_engine(to_url(kind.url(name)), isolation_level="AUTOCOMMIT")
        yield LargeMirror(_configuration(sandbox, kind.url(name)), sandbox, engine)
        engine.dispose()


async def large_mirrors(
    stack: AsyncExitStack, kind: Kind, sizes: Sequence[int]
) -> list[LargeMirror]:
    """Makes them all before any is served, since PostgreSQL copies no database that is in use."""
    return [await stack.enter_async_context(large_mirror(kind, size)) for size in sizes]


def _configuration(sandbox: Sandbox, url: str) -> dict[str, Any]:
    """A copy is tied to its address, so that is fixed, and each simulator is its own proxy."""
    configuration = settings(sandbox, url, **READ_ONLY)
    for name, simulator in sandbox.items():
        address = f"http://{name}.example{simulator.base_path}"
        configuration["sources"][name] |= {"base_url": address, "proxy": simulator.origin}
    return configuration


async def _made(kind: Kind, size: int, sandbox: Sandbox) -> str:
    """Its name. One that an earlier run left is used again, if this code would derive the same."""
    name = f"invoices_{size}"
    if kind.exists(name) and await _current_count(_configuration(sandbox, kind.url(name))) == size:
        return name
    if size == SYNCED:
        await sync(_configuration(sandbox, kind.new(name)))
    else:
        smaller = await _made(kind, size // 10, sandbox)
        await asyncio.to_thread(_grow, kind.new(name, like=smaller))
    return name


async def _made_by(checkout: Path, kind: Kind, size: int, sandbox: Sandbox) -> str:
    """This code must not open such a mirror, since it would migrate it."""
    name, count = f"baseline_{size}", "SELECT sum(invoice_count) FROM mirror_copies"
    if kind.exists(name) and execute(kind.url(name), count) == [(size,)]:
        return name
    if size == SYNCED:
        await sync(_configuration(sandbox, kind.new(name)), checkout)
    else:
        url = kind.new(name, like=await _made_by(checkout, kind, size // 10, sandbox))
        grow = "import sys; from benchmarks.mirror.large import _grow; _grow(sys.argv[1])"
        command = [sys.executable, "-c", grow, url]
        await asyncio.to_thread(subprocess.run, command, cwd=checkout, check=True)
    return name


async def _current_count(configuration: dict[str, Any]) -> int:
    client = Client(configuration)
    await client.gateway.start()
    found = [client.runtime.mirror.status(name) for name in configuration["sources"]]
    await client.close()
    return sum(one.invoice_count for one in found if one.state is SyncState.CURRENT)


def _grow(url: str) -> None:
    engine = create_engine(to_url(url))
    with engine.begin() as connection:
        _multiply_by_ten(connection)
        _give_customers_their_ids(connection)
    if engine.dialect.name == "postgresql":  # As autovacuum would have by the end of a first copy.
        with engine.connect().execution_options(isolation_level="AUTOCOMMIT") as connection:
            connection.execute(text("VACUUM ANALYZE"))
            connection.execute(text("CHECKPOINT"))
    engine.dispose()


def _give_customers_their_ids(connection: Connection) -> None:
    """A customer's record is in the summary of their newest invoice, which must name them."""
    customers, responses = tables.customers, tables.responses
    query = customers.join(responses, responses.c.entry_id == customers.c.entry_id).select()

    def renamed(value: Any, old: str, new: str) -> Any:
        if isinstance(value, list):
            return [renamed(item, old, new) for item in value]
        return new if value == old else value

    rows = []
    for row in connection.execute(query.with_only_columns(customers, responses.c.summary)):
        tag, content = row.summary[:TAG_BYTES], msgpack.decode(row.summary[TAG_BYTES:])
        old = next(
            v
            for v in content[0]
            if isinstance(v, str) and len(v) > 3 and row.customer_id.startswith(v)
        )
        summary = tag + msgpack.encode(renamed(content, old, row.customer_id))
        rows.append({"own_id": row.entry_id, "summary": summary})
    connection.execute(responses.update().where(responses.c.entry_id == bindparam("own_id")), rows)


def _multiply_by_ten(connection: Connection) -> None:
    size = connection.scalar(text("SELECT max(id) FROM mirror_entries"))
    is_postgres = connection.dialect.name == "postgresql"
    if not is_postgres:
        connection.execute(text("PRAGMA cache_size = -1000000"))  # In KiB.
    for table in (getattr(tables, name) for name in _TABLES):
        names = [c.name for c in table.c if c.name != "id" or table is tables.entries]
        own = "id" if table is tables.entries else "entry_id"
        if is_postgres:  # Skips the foreign keys' checks, which would take most of the time.
            connection.execute(text("SET LOCAL session_replication_role = replica"))
        for shift in range(size, 10 * size, size):
            own_values = _OWN_VALUES | _OWN_VALUES_BY_TABLE.get(table, {})
            values = ", ".join(own_values.get(name, name).format(shift=shift) for name in names)
            order = "copy_id, entry_id" if table is tables.texts else own
            query = f"SELECT {values} FROM {table.name} WHERE {own} <= {size} ORDER BY {order}"
            connection.execute(text(f"INSERT INTO {table.name} ({', '.join(names)}) {query}"))
    _multiply_daily_sums(connection)
    connection.execute(text("UPDATE mirror_copies SET invoice_count = invoice_count * 10"))


def _multiply_daily_sums(connection: Connection) -> None:
    """The movements that belong to no invoice are not multiplied, and so neither is their share."""
    movements, sums = tables.movements.c, tables.daily_sums
    query = select(movements.copy_id, movements.id).where(movements.related_kind.is_not(None))
    unattached = connection.execute(query).all()
    for copy_id, movement_id in unattached:
        apply_movements(connection, copy_id, [movement_id], SUBTRACT)
    summed = (c for c in sums.c if c.name.endswith(("size", "_high", "_low")))
    connection.execute(sums.update().values({column: column * 10 for column in summed}))
    for copy_id, movement_id in unattached:
        apply_movements(connection, copy_id, [movement_id], ADD)
