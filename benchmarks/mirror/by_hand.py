"""The best statements that we could write for each question whose time may grow.

Where more than one way seemed promising, all are here, and the benchmark takes the fastest.
"""

from collections.abc import Iterable
from datetime import UTC, datetime

_COUNTED = "mirror_invoices.kind = 'INVOICE' AND status = 'ISSUED'"
_SUMS = "count(*), sum(total), count(amount_due), sum(amount_due)"


def _by_direction(statement: str, is_sqlite: bool) -> list[str]:
    """A copy has one direction, so either may be the key. The plus keeps SQLite off an index."""
    keys = ("direction", f"{'+' if is_sqlite else ''}mirror_invoices.copy_id")
    return [statement.format(direction=key) for key in keys]


def also_by_id(statements: list[str], last_id: int, step: int) -> list[str]:
    """For SQLite: each also over one range of ids at a time. The parts are not even added up."""

    def over(statement: str, start: int) -> str:
        within = f"mirror_invoices.entry_id BETWEEN {start} AND {start + step - 1}"
        return statement.replace(f"WHERE {_COUNTED}", f"WHERE {within} AND {_COUNTED}")

    def in_ranges(statement: str) -> str:
        main, *rest = statement.split("UNION ALL")
        return " UNION ALL ".join([*(over(main, at) for at in range(1, last_id + 1, step)), *rest])

    return [*statements, *map(in_ranges, statements)]


def totals_by_month() -> list[str]:
    select = f"SELECT {_SUMS} FROM mirror_invoices WHERE {_COUNTED}"
    return [
        f"{select} GROUP BY copy_id, issue_month, currency",
        f"{select} GROUP BY issue_month, currency, direction",
    ]


def overdue_by_age(is_sqlite: bool) -> list[str]:
    today = datetime.now(UTC).toordinal()
    age = f"{'min' if is_sqlite else 'least'}(({today - 1} - due_day) / 30, 3)"
    return _by_direction(
        f"""SELECT {_SUMS} FROM mirror_invoices WHERE {_COUNTED} AND overdue_from <= {today}
            GROUP BY {age}, {{direction}}, currency""",
        is_sqlite,
    )


def who_owes_most(is_sqlite: bool) -> list[str]:
    copy_id = "+copy_id" if is_sqlite else "copy_id"
    statement = f"""SELECT * FROM (
        SELECT customer_id, sum(amount_due), row_number() OVER (
            PARTITION BY currency, direction ORDER BY sum(amount_due) DESC
        ) AS place
        FROM mirror_invoices WHERE {_COUNTED} AND is_open
        GROUP BY {copy_id}, customer_id, currency, direction
    ) AS ranked WHERE place <= 10"""
    by_copy = statement.replace("currency, direction ORDER", f"{copy_id}, currency ORDER")
    return [statement, by_copy.replace(", direction", "")]


def activity_by_month(is_sqlite: bool) -> list[str]:
    """A correcting invoice is a credit, unless the invoice that it amends is left out."""
    select = """SELECT count(*), count(amount), sum(amount)
        FROM mirror_invoices JOIN mirror_movements AS moved USING (entry_id)"""
    grouped = "GROUP BY month, {direction}, moved.currency, moved.kind"
    is_left_out = f"""EXISTS (
        SELECT 1 FROM mirror_entries JOIN mirror_invoices ON entry_id = id
        WHERE mirror_entries.copy_id = moved.copy_id AND native_id = amends AND NOT ({_COUNTED})
    )"""
    return _by_direction(
        f"""{select} WHERE {_COUNTED} AND is_activity {grouped} UNION ALL
            {select} WHERE amends IS NOT NULL AND status = 'ISSUED' AND NOT {is_left_out} {grouped}""",
        is_sqlite,
    )


def taxes(is_sqlite: bool) -> list[str]:
    return _by_direction(
        f"""SELECT count(*), count(net), sum(net), sum(tax)
            FROM mirror_invoices JOIN mirror_taxes USING (entry_id)
            WHERE {_COUNTED} AND credit_number IS NULL
            GROUP BY {{direction}}, currency, rate, is_reverse_charge, is_tax_exempt""",
        is_sqlite,
    )


def count() -> list[str]:
    return ["SELECT count(*) FROM mirror_invoices WHERE is_open"]


def search(word: str, copy_ids: Iterable[int], is_sqlite: bool) -> list[str]:
    """The first page of 20, and the count. It is even told which copies have the word."""
    has_it = f"mirror_texts.text LIKE '%{word}%'"
    counts = [f"SELECT count(*) FROM mirror_texts WHERE {has_it}"]
    if is_sqlite:
        trigrams = " AND ".join(f'"{word[at : at + 3]}"' for at in range(len(word) - 2))
        statement = f"""SELECT count(*) FROM mirror_search
            JOIN mirror_texts ON entry_id = mirror_search.rowid & {2**40 - 1}
            WHERE mirror_search MATCH '{trigrams}' AND {has_it}"""
        counts.append(statement)
    newest = " UNION ALL ".join(
        f"""SELECT * FROM (
            SELECT entry_id, position FROM mirror_invoices JOIN mirror_texts USING (entry_id)
            WHERE mirror_invoices.copy_id = {copy_id} AND {has_it} ORDER BY position LIMIT 21
        ) AS own"""
        for copy_id in copy_ids
    )
    page = f"({newest} ORDER BY position LIMIT 21) AS page JOIN mirror_responses USING (entry_id)"
    return [f"SELECT ({count}), summary FROM {page} ORDER BY position" for count in counts]
