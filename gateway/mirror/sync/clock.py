"""Recovery from a clock that was ahead. Sync would otherwise rest until its times came round."""

from sqlalchemy import update

from gateway.mirror.storage.copies import CopyStatus
from gateway.mirror.storage.entries import MAX_CLOCK_SKEW_SECONDS
from gateway.mirror.storage.tables import copies, entries, links, related
from gateway.mirror.storage.writer import Writer
from gateway.mirror.sync.context import SyncContext
from gateway.mirror.sync.progress import SyncProgress

_TIMES = [
    entries.c.refresh_from,
    *(c for table in (copies, entries, links, related) for c in table.c if c.name.endswith("_at")),
]


def is_from_the_future(status: CopyStatus, now: float) -> bool:
    return (status.round_finished_at or 0) > now + MAX_CLOCK_SKEW_SECONDS


async def backdate(context: SyncContext, progress: SyncProgress) -> None:
    """Sets every time that has yet to come so far back that all it speaks of is due again."""
    now = context.now()
    long_ago = max(1, now - context.settings.full_pass_seconds)
    progress.current, progress.list_read_at, progress.round_began_at = None, long_ago, long_ago

    def write(writer: Writer) -> None:
        for column in _TIMES:
            table = column.table
            own = (table.c.id if table is copies else table.c.copy_id) == context.copy.id
            statement = update(table).where(own, column > now)
            writer.connection.execute(statement.values({column: long_ago}))

    await context.write(write, progress)
