"""SQLite sums a whole table fastest in the order of its ids, one range of them at a time.

It groups rows by sorting them, and many small sorts take far less time than one large one. A range
also keeps it from walking some index, and looking up each row at random.
"""

from sqlalchemy import Connection, bindparam, func, select

from gateway.mirror.queries.conditions import Where
from gateway.mirror.storage.amounts import Parameters
from gateway.mirror.storage.reuse import cached_statement
from gateway.mirror.storage.tables import invoices

IDS_PER_RANGE = 20_000

_ID = invoices.c.entry_id
_ENDS = select(select(func.min(_ID)).scalar_subquery(), select(func.max(_ID)).scalar_subquery())


@cached_statement
def in_a_range(matches: Where) -> Where:
    """Without parameters, the range has every id."""
    return matches & _ID.between(bindparam("first_id", 0), bindparam("last_id", 2**63 - 1))


def id_ranges(connection: Connection) -> list[Parameters]:
    """Together they have each invoice once."""
    lowest, highest = connection.execute(_ENDS).one()
    starts = () if lowest is None else range(lowest, highest + 1, IDS_PER_RANGE)
    return [{"first_id": start, "last_id": start + IDS_PER_RANGE - 1} for start in starts]
