"""Movements say what they did to the balance, and reports get daily sums and open spans."""

from typing import Any

import sqlalchemy as sa
from alembic import op

revision = "4"
down_revision = "3"

ROW_ID = sa.BigInteger().with_variant(sa.Integer(), "sqlite")
BYTEWISE = sa.Text().with_variant(sa.Text(collation="C"), "postgresql")

_AMOUNTS = (
    *("total", "net_total", "tax_total", "amount_paid", "amount_due"),
    *("amount", "balance_change", "net", "tax"),
)
_ONLY_IN_POSTGRESQL = (
    """CREATE STATISTICS mirror_balance_groups (ndistinct)
        ON kind, first_month, last_month, is_contested FROM mirror_movements""",
)
# The statistics of a large mirror, so that the plans are right from the start and stay so.
_ONLY_IN_SQLITE = (
    """INSERT INTO sqlite_stat1 VALUES
        ('mirror_invoices', 'mirror_invoices_open', '100000 20000 3 2 2 2 2 1 1 1'),
        ('mirror_invoices', 'mirror_invoices_unknown_status', '100 20'),
        ('mirror_movements', 'mirror_movements_amending', '1000 200 1'),
        ('mirror_movements', 'mirror_movements_in_order', '2000000 400000 500 1'),
        ('mirror_movements', 'mirror_movements_by_owner', '2000000 400000 40 1 1'),
        ('mirror_open_spans', 'mirror_open_spans', '1000000 1 1'),
        ('mirror_open_spans', 'mirror_open_spans_by_bin',
            '1000000 200000 200 20 2 1 1 1 1 1 1 1 1 1')""",
    "ANALYZE sqlite_master",
)
# No stored row has a ledger yet, whichever version derived it.
_DERIVE_AGAIN = """
    UPDATE mirror_copies SET derivation = replace(derivation, '.2.', '.1.'),
        rows_version = CASE WHEN rows_version > 1 THEN 1 ELSE rows_version END"""


def upgrade() -> None:
    _extend_invoices_and_taxes()
    _extend_movements()
    _create_open_spans()
    _create_daily_sums()
    op.execute(_DERIVE_AGAIN)
    is_sqlite = op.get_bind().dialect.name == "sqlite"
    for statement in _ONLY_IN_SQLITE if is_sqlite else _ONLY_IN_POSTGRESQL:
        op.execute(statement)


def _where(condition: str) -> dict[str, Any]:
    return {"sqlite_where": sa.text(condition), "postgresql_where": sa.text(condition)}


def _extend_invoices_and_taxes() -> None:
    op.add_column(
        "mirror_invoices",
        sa.Column("is_summed", sa.Boolean(), nullable=False, server_default=sa.false()),
    )
    op.create_index(
        "mirror_invoices_open",
        "mirror_invoices",
        [
            *("copy_id", "customer_id", "currency", "kind", "status", "is_open"),
            *("total", "amount_due", "odd_amounts"),
        ],
        **_where("is_open"),
    )
    op.create_index(
        "mirror_invoices_unknown_status",
        "mirror_invoices",
        ["copy_id"],
        **_where("status = 'UNKNOWN'"),
    )
    op.add_column("mirror_taxes", sa.Column("credit_number", sa.Integer()))
    op.add_column("mirror_taxes", sa.Column("country", BYTEWISE))


def _extend_movements() -> None:
    columns: list[sa.Column[Any]] = [
        sa.Column("key", BYTEWISE),
        sa.Column("number", sa.Integer()),
        sa.Column("sort_key", BYTEWISE),
        sa.Column("owner_id", BYTEWISE),
        sa.Column("transaction_id", BYTEWISE),
        sa.Column("correction_id", BYTEWISE),
        sa.Column("document_id", BYTEWISE),
        sa.Column("is_activity", sa.Boolean(), nullable=False, server_default=sa.true()),
        sa.Column("counted_currency", BYTEWISE),
        sa.Column("changes_balance", sa.Boolean(), nullable=False, server_default=sa.false()),
        # An older row without a date may be of any day.
        sa.Column("first_day", sa.Integer(), nullable=False, server_default="1"),
        sa.Column("first_month", sa.Integer(), nullable=False, server_default="12"),
        sa.Column("last_day", sa.Integer(), nullable=False, server_default="3652060"),
        sa.Column("last_month", sa.Integer()),
        sa.Column("balance_change", sa.BigInteger()),
    ]
    for column in columns:
        op.add_column("mirror_movements", column)
    op.drop_index("mirror_movements_amending")
    op.create_index(
        "mirror_movements_amending",
        "mirror_movements",
        ["copy_id", "amends"],
        **_where("amends IS NOT NULL"),
    )
    op.create_index(
        "mirror_movements_in_order",
        "mirror_movements",
        ["copy_id", "last_day", "sort_key"],
        **_where("sort_key IS NOT NULL"),
    )
    op.create_index(
        "mirror_movements_by_owner",
        "mirror_movements",
        ["copy_id", "owner_id", "last_day", "sort_key"],
        **_where("sort_key IS NOT NULL"),
    )


def _create_open_spans() -> None:
    op.create_table(
        "mirror_open_spans",
        sa.Column("entry_id", ROW_ID, nullable=False),
        sa.Column("first_day", sa.Integer(), nullable=False),
        sa.Column("last_day", sa.Integer(), nullable=False),
        sa.Column("copy_id", sa.Integer(), nullable=False),
        sa.Column("bin", sa.Integer(), nullable=False),
        sa.Column("is_dated", sa.Boolean(), nullable=False),
        sa.Column("is_counted", sa.Boolean(), nullable=False),
        sa.Column("currency", BYTEWISE, nullable=False),
        sa.Column("customer_id", BYTEWISE),
        sa.Column("due_day", sa.Integer()),
        sa.Column("overdue_from", sa.Integer(), nullable=False),
        sa.Column("amount_due", sa.BigInteger()),
        sa.Column("odd_amounts", BYTEWISE),
        sa.ForeignKeyConstraint(["entry_id"], ["mirror_entries.id"], ondelete="CASCADE"),
        sa.PrimaryKeyConstraint("entry_id", "first_day"),
        sqlite_with_rowid=False,
    )
    op.create_index(
        "mirror_open_spans_by_bin",
        "mirror_open_spans",
        [
            *("copy_id", "bin", "first_day", "last_day", "entry_id", "is_dated", "is_counted"),
            *("currency", "customer_id", "due_day", "overdue_from", "amount_due", "odd_amounts"),
        ],
    )


def _create_daily_sums() -> None:
    op.create_table(
        "mirror_daily_sums",
        sa.Column("copy_id", sa.Integer(), nullable=False),
        sa.Column("series", BYTEWISE, nullable=False),
        sa.Column("key", BYTEWISE, nullable=False),
        sa.Column("day", sa.Integer()),
        sa.Column("month", sa.Integer()),
        sa.Column("last_day", sa.Integer()),
        sa.Column("last_month", sa.Integer()),
        sa.Column("currency", BYTEWISE),
        sa.Column("counted_currency", BYTEWISE),
        sa.Column("kind", BYTEWISE),
        sa.Column("is_contested", sa.Boolean()),
        sa.Column("rate", BYTEWISE),
        sa.Column("is_reverse_charge", sa.Boolean()),
        sa.Column("is_tax_exempt", sa.Boolean()),
        sa.Column("country", BYTEWISE),
        sa.Column("odd_amounts", BYTEWISE),
        sa.Column("size", sa.Integer(), nullable=False),
        *(
            sa.Column(f"{name}_{part}", sa.BigInteger())
            for name in _AMOUNTS
            for part in ("high", "low")
        ),
        sa.ForeignKeyConstraint(["copy_id"], ["mirror_copies.id"], ondelete="CASCADE"),
        sa.PrimaryKeyConstraint("copy_id", "series", "key"),
        sqlite_with_rowid=False,
    )
