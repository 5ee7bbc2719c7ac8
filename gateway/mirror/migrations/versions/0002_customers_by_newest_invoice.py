"""Customers point at their newest invoice, and sync notes more about stale reads and upgrades."""

import time

import sqlalchemy as sa
from alembic import op

revision = "2"
down_revision = "1"

ROW_ID = sa.BigInteger().with_variant(sa.Integer(), "sqlite")
BYTEWISE = sa.Text().with_variant(sa.Text(collation="C"), "postgresql")

_NEWEST_INVOICES = """(
    SELECT i.entry_id, i.copy_id, i.customer_id, i.name_key, t.customer_text, t.email
    FROM mirror_invoices i JOIN mirror_texts t ON t.entry_id = i.entry_id
    WHERE i.entry_id IN (
        SELECT (
            SELECT own.entry_id
            FROM mirror_invoices own JOIN mirror_entries e ON e.id = own.entry_id
            WHERE own.copy_id = c.copy_id AND own.customer_id = c.customer_id
            ORDER BY own.status <> 'ISSUED', own.position, e.native_id DESC LIMIT 1
        ) FROM mirror_customers c
    )
) AS newest"""
# Either address may be the outdated one, so neither grants access until the invoice is read again.
_READ_CONTRADICTED_AGAIN = f"""
    UPDATE mirror_entries SET is_email_unconfirmed = TRUE, requested_at = :now WHERE id IN (
        SELECT newest.entry_id FROM {_NEWEST_INVOICES} JOIN mirror_customers old
        ON old.copy_id = newest.copy_id AND old.customer_id = newest.customer_id
        WHERE coalesce(old.email, '') <> coalesce(newest.email, '')
    )"""


def upgrade() -> None:
    op.add_column("mirror_entries", sa.Column("provider_timestamp", sa.Double()))
    op.add_column("mirror_copies", sa.Column("derived_up_to", sa.BigInteger()))
    op.add_column(
        "mirror_copies", sa.Column("rows_version", sa.Integer(), nullable=False, server_default="0")
    )
    op.create_table(
        "mirror_version_gaps",
        sa.Column("copy_id", sa.Integer(), nullable=False),
        sa.Column("next_version", sa.BigInteger(), nullable=False),
        sa.Column("previous_version", sa.BigInteger(), nullable=False),
        sa.ForeignKeyConstraint(["copy_id"], ["mirror_copies.id"], ondelete="CASCADE"),
        sa.PrimaryKeyConstraint("copy_id", "next_version"),
    )
    op.create_table(
        "mirror_rechecks",
        sa.Column("copy_id", sa.Integer(), nullable=False),
        sa.Column("kind", BYTEWISE, nullable=False),
        sa.Column("key", BYTEWISE, nullable=False),
        sa.Column("due_at", sa.Double(), nullable=False),
        sa.Column("repeats", sa.Integer(), nullable=False),
        sa.ForeignKeyConstraint(["copy_id"], ["mirror_copies.id"], ondelete="CASCADE"),
        sa.PrimaryKeyConstraint("copy_id", "kind", "key"),
    )
    for suffix in ("requested_at", "answered_at"):
        op.execute(
            f"ALTER TABLE mirror_copies RENAME COLUMN glance_{suffix} TO quick_sync_{suffix}"
        )
    op.rename_table("mirror_answers", "mirror_responses")
    op.rename_table("mirror_departures", "mirror_removals")
    op.drop_table("mirror_particulars")
    _rebuild_customers()


def _rebuild_customers() -> None:
    op.add_column(
        "mirror_entries",
        sa.Column("is_email_unconfirmed", sa.Boolean(), nullable=False, server_default=sa.false()),
    )
    op.execute(sa.text(_READ_CONTRADICTED_AGAIN).bindparams(now=time.time()))

    columns = "entry_id, copy_id, customer_id, name_key, customer_text"
    op.execute(f"CREATE TABLE mirror_customers_kept AS SELECT {columns} FROM {_NEWEST_INVOICES}")
    op.drop_table("mirror_customers")
    op.create_table(
        "mirror_customers",
        sa.Column("entry_id", ROW_ID, nullable=False),
        sa.Column("copy_id", sa.Integer(), nullable=False),
        sa.Column("customer_id", BYTEWISE, nullable=False),
        sa.Column("name_key", BYTEWISE, nullable=False),
        sa.Column("customer_text", BYTEWISE, nullable=False),
        sa.ForeignKeyConstraint(["entry_id"], ["mirror_entries.id"], ondelete="CASCADE"),
        sa.PrimaryKeyConstraint("entry_id"),
    )
    op.execute(
        f"INSERT INTO mirror_customers ({columns}) SELECT {columns} FROM mirror_customers_kept"
    )
    op.drop_table("mirror_customers_kept")
    op.create_index(
        "mirror_customers_by_id", "mirror_customers", ["copy_id", "customer_id"], unique=True
    )
    op.create_index(
        "mirror_customers_by_name", "mirror_customers", ["copy_id", "name_key", "customer_id"]
    )
