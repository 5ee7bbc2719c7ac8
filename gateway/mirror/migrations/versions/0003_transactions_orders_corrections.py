"""Transactions, orders and corrections get rows, as do the references that a search finds.

The tables start empty. Sync fills them from the stored responses.
"""

from typing import Any

import sqlalchemy as sa
from alembic import op

revision = "3"
down_revision = "2"

ROW_ID = sa.BigInteger().with_variant(sa.Integer(), "sqlite")
BYTEWISE = sa.Text().with_variant(sa.Text(collation="C"), "postgresql")


def upgrade() -> None:
    _create_record_table(
        "mirror_transactions", sa.Column("status", BYTEWISE), sa.Column("is_refund", sa.Boolean())
    )
    _create_record_table("mirror_orders", sa.Column("status", BYTEWISE))
    op.create_index("mirror_orders_by_id", "mirror_orders", ["copy_id", "native_id"])
    _create_record_table(
        "mirror_corrections",
        *(sa.Column(name, BYTEWISE) for name in ("kind", "issued_to", "document_id")),
        sa.Column("is_standalone", sa.Boolean(), nullable=False),
        *(sa.Column(name, BYTEWISE) for name in ("related_kind", "related_key", "related_id")),
        sa.Column("currency", BYTEWISE),
    )
    op.create_index("mirror_corrections_by_id", "mirror_corrections", ["copy_id", "native_id"])
    op.create_index(
        "mirror_corrections_unattached",
        "mirror_corrections",
        ["copy_id", "related_kind", "related_key"],
        **_where("related_kind IS NOT NULL"),
    )
    op.create_table(
        "mirror_references",
        sa.Column("entry_id", ROW_ID, nullable=False),
        sa.Column("value", BYTEWISE, nullable=False),
        sa.Column("copy_id", sa.Integer(), nullable=False),
        sa.Column("is_staff_only", sa.Boolean(), nullable=False),
        sa.ForeignKeyConstraint(["entry_id"], ["mirror_entries.id"], ondelete="CASCADE"),
        sa.PrimaryKeyConstraint("entry_id", "value"),
        sqlite_with_rowid=False,
    )
    op.create_index("mirror_references_by_value", "mirror_references", ["value"])


def _create_record_table(name: str, *columns: sa.Column[Any]) -> None:
    op.create_table(
        name,
        sa.Column("id", ROW_ID, nullable=False),
        sa.Column("copy_id", sa.Integer(), nullable=False),
        sa.Column("entry_id", ROW_ID),
        sa.Column("customer_id", BYTEWISE),
        sa.Column("position", sa.BigInteger(), nullable=False),
        sa.Column("tie_breaker", sa.BigInteger(), nullable=False),
        sa.Column("native_id", BYTEWISE),
        sa.Column("number", sa.Integer()),
        sa.Column("is_unread", sa.Boolean(), nullable=False),
        *columns,
        sa.ForeignKeyConstraint(["copy_id"], ["mirror_copies.id"], ondelete="CASCADE"),
        sa.ForeignKeyConstraint(["entry_id"], ["mirror_entries.id"], ondelete="CASCADE"),
        sa.PrimaryKeyConstraint("id"),
    )
    order = ["position", "tie_breaker"]
    op.create_index(f"{name}_in_order", name, ["copy_id", *order])
    op.create_index(f"{name}_by_customer", name, ["copy_id", "customer_id", *order])
    op.create_index(f"{name}_by_entry", name, ["entry_id"])
    op.create_index(f"{name}_unread", name, ["copy_id", "customer_id"], **_where("is_unread"))


def _where(condition: str) -> dict[str, Any]:
    return {"sqlite_where": sa.text(condition), "postgresql_where": sa.text(condition)}
