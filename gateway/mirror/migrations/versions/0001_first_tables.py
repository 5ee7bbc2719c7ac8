"""The first tables."""

import secrets
from typing import Any

import sqlalchemy as sa
from alembic import op

revision = "1"
down_revision = None

ROW_ID = sa.BigInteger().with_variant(sa.Integer(), "sqlite")
BYTEWISE = sa.Text().with_variant(sa.Text(collation="C"), "postgresql")

_ONLY_IN_POSTGRESQL = (
    "CREATE EXTENSION IF NOT EXISTS pg_trgm",
    "CREATE INDEX mirror_search_numbers ON mirror_invoices USING gin (folded_number gin_trgm_ops)",
    "CREATE INDEX mirror_search_texts ON mirror_texts USING gin (text gin_trgm_ops)",
    # Without these, a sum seems to have so many groups that it is not made in parallel.
    """CREATE STATISTICS mirror_invoice_groups (ndistinct)
        ON copy_id, currency, issue_month, payment_status FROM mirror_invoices""",
    """CREATE STATISTICS mirror_age_groups (ndistinct)
        ON copy_id, currency, due_day, overdue_from, maybe_overdue_from FROM mirror_invoices""",
    """CREATE STATISTICS mirror_movement_groups (ndistinct)
        ON kind, currency, month, is_contested FROM mirror_movements""",
    """CREATE STATISTICS mirror_tax_groups (ndistinct)
        ON rate, is_reverse_charge, is_tax_exempt FROM mirror_taxes""",
)
_ONLY_IN_SQLITE = (
    """CREATE VIRTUAL TABLE mirror_search USING fts5(
        text, content='', columnsize=0, detail=none, tokenize='trigram case_sensitive 1'
    )""",
    """CREATE TRIGGER mirror_search_insert AFTER INSERT ON mirror_texts BEGIN
        INSERT INTO mirror_search (rowid, text)
        VALUES ((new.copy_id << 40) + new.entry_id, new.text);
    END""",
    """CREATE TRIGGER mirror_search_delete AFTER DELETE ON mirror_texts BEGIN
        INSERT INTO mirror_search (mirror_search, rowid, text)
        VALUES ('delete', (old.copy_id << 40) + old.entry_id, old.text);
    END""",
    # The statistics of a large mirror, so that the plans are right from the start and stay so.
    "ANALYZE sqlite_master",
    """INSERT INTO sqlite_stat1 VALUES
        ('mirror_invoices', 'mirror_invoices_in_order', '1000000 200000 1 1'),
        ('mirror_invoices', 'mirror_invoices_by_due_date', '1000000 200000 200 1'),
        ('mirror_invoices', 'mirror_invoices_by_total', '1000000 200000 10 1'),
        ('mirror_invoices', 'mirror_invoices_by_amount_due', '1000000 200000 100 1'),
        ('mirror_invoices', 'mirror_invoices_by_number', '1000000 200000 1 1'),
        ('mirror_invoices', 'mirror_invoices_by_name', '1000000 200000 20 1'),
        ('mirror_invoices', 'mirror_invoices_by_version', '1000000 200000 100 1'),
        ('mirror_invoices', 'mirror_invoices_by_customer', '1000000 200000 20 1 1'),
        ('mirror_invoices', 'mirror_invoices_by_month',
            '1000000 200000 5000 2000 2000 2000 100 1 1 1 1 1 1 noskipscan'),
        ('mirror_invoices', 'mirror_invoices_unknowns', '1000 200'),
        ('mirror_invoices', 'mirror_invoices_lacking_customer', '10 2'),
        ('mirror_texts', 'mirror_texts_by_email', '1000000 200000 20'),
        ('mirror_movements', 'mirror_movements_by_entry', '2000000 2'),
        ('mirror_movements', 'mirror_movements_amending', '1000 200'),
        ('mirror_movements', 'mirror_movements_unattached', '1000 200 200 1'),
        ('mirror_movements', 'mirror_movements_by_payment', '200000 200000 1')""",
    "ANALYZE sqlite_master",
)


def _where(condition: str) -> dict[str, Any]:
    return {"sqlite_where": sa.text(condition), "postgresql_where": sa.text(condition)}


def upgrade() -> None:
    op.create_table(
        "mirror_copies",
        sa.Column("id", sa.Integer(), nullable=False),
        sa.Column("source", BYTEWISE, nullable=False),
        sa.Column("location", BYTEWISE, nullable=False),
        sa.Column("derivation", BYTEWISE, nullable=False),
        sa.Column("is_deriving", sa.Boolean(), nullable=False),
        sa.Column("version", sa.BigInteger(), nullable=False),
        sa.Column("invoice_count", sa.BigInteger(), nullable=False),
        sa.Column("synced_at", sa.Double()),
        sa.Column("round_finished_at", sa.Double()),
        sa.Column("round_seconds", sa.Double()),
        sa.Column("full_pass_started_at", sa.Double()),
        sa.Column("gap", sa.Text()),
        sa.Column("error_code", sa.Text()),
        sa.Column("error_message", sa.Text()),
        sa.Column("failed_at", sa.Double()),
        sa.Column("progress", sa.Text(), nullable=False),
        sa.Column("calls", sa.Text(), nullable=False),
        sa.Column("lease_owner", sa.Text()),
        sa.Column("lease_until", sa.Double(), nullable=False),
        sa.Column("invoices_requested_at", sa.Double(), nullable=False),
        sa.Column("glance_requested_at", sa.Double(), nullable=False),
        sa.Column("round_requested_at", sa.Double(), nullable=False),
        sa.Column("full_pass_requested_at", sa.Double(), nullable=False),
        sa.Column("glance_answered_at", sa.Double(), nullable=False),
        sa.Column("round_answered_at", sa.Double(), nullable=False),
        sa.Column("full_pass_answered_at", sa.Double(), nullable=False),
        sa.PrimaryKeyConstraint("id"),
        sqlite_autoincrement=True,
    )
    op.create_table(
        "mirror_identity",
        sa.Column("secret", sa.LargeBinary(), nullable=False),
        sa.PrimaryKeyConstraint("secret"),
    )
    op.create_table(
        "mirror_customers",
        sa.Column("copy_id", sa.Integer(), nullable=False),
        sa.Column("customer_id", BYTEWISE, nullable=False),
        sa.Column("entry_id", sa.BigInteger(), nullable=False),
        sa.Column("position", sa.BigInteger(), nullable=False),
        sa.Column("name_key", BYTEWISE, nullable=False),
        sa.Column("customer_text", BYTEWISE, nullable=False),
        sa.Column("email", BYTEWISE),
        sa.ForeignKeyConstraint(["copy_id"], ["mirror_copies.id"], ondelete="CASCADE"),
        sa.PrimaryKeyConstraint("copy_id", "customer_id"),
    )
    op.create_index("mirror_customers_by_email", "mirror_customers", ["copy_id", "email"])
    op.create_index(
        "mirror_customers_by_name", "mirror_customers", ["copy_id", "name_key", "customer_id"]
    )
    op.create_table(
        "mirror_departures",
        sa.Column("id", ROW_ID, nullable=False),
        sa.Column("copy_id", sa.Integer(), nullable=False),
        sa.Column("version", sa.BigInteger(), nullable=False),
        sa.Column("entry_id", sa.BigInteger(), nullable=False),
        sa.Column("native_id", BYTEWISE, nullable=False),
        sa.Column("customer_id", BYTEWISE),
        sa.ForeignKeyConstraint(["copy_id"], ["mirror_copies.id"], ondelete="CASCADE"),
        sa.PrimaryKeyConstraint("id"),
    )
    op.create_index(
        "mirror_departures_in_order", "mirror_departures", ["copy_id", "version", "entry_id"]
    )
    op.create_table(
        "mirror_entries",
        sa.Column("id", ROW_ID, nullable=False),
        sa.Column("copy_id", sa.Integer(), nullable=False),
        sa.Column("native_id", BYTEWISE, nullable=False),
        sa.Column("read_at", sa.Double(), nullable=False),
        sa.Column("refresh_from", sa.Double(), nullable=False),
        sa.Column("listed_in", sa.Integer(), nullable=False),
        sa.Column("needs_look_up", sa.Boolean(), nullable=False),
        sa.Column("row_digest", sa.LargeBinary()),
        sa.Column("content_digest", sa.LargeBinary()),
        sa.Column("changed_in", sa.BigInteger(), nullable=False),
        sa.Column("customer_id", BYTEWISE),
        sa.Column("is_unsettled", sa.Boolean(), nullable=False),
        sa.Column("needs_deriving", sa.Boolean(), nullable=False),
        sa.Column("requested_at", sa.Double()),
        sa.Column("problem_code", sa.Text()),
        sa.Column("problem_message", sa.Text()),
        sa.Column("failures", sa.Integer(), nullable=False),
        sa.Column("failed_at", sa.Double()),
        sa.Column("not_found_at", sa.Double()),
        sa.Column("is_deleted", sa.Boolean(), nullable=False),
        sa.ForeignKeyConstraint(["copy_id"], ["mirror_copies.id"], ondelete="CASCADE"),
        sa.PrimaryKeyConstraint("id"),
        sqlite_autoincrement=True,
    )
    op.create_index("mirror_entries_by_id", "mirror_entries", ["copy_id", "native_id"], unique=True)
    op.create_index("mirror_entries_changed", "mirror_entries", ["copy_id", "changed_in"])
    op.create_index(
        "mirror_entries_problems",
        "mirror_entries",
        ["copy_id"],
        **_where("problem_code IS NOT NULL"),
    )
    op.create_index(
        "mirror_entries_refresh",
        "mirror_entries",
        ["copy_id", "refresh_from"],
        **_where("needs_look_up"),
    )
    op.create_index(
        "mirror_entries_requested",
        "mirror_entries",
        ["copy_id"],
        **_where("requested_at IS NOT NULL"),
    )
    op.create_index(
        "mirror_entries_underived", "mirror_entries", ["copy_id"], **_where("needs_deriving")
    )
    op.create_index(
        "mirror_entries_unsettled",
        "mirror_entries",
        ["copy_id", "read_at"],
        **_where("is_unsettled"),
    )
    op.create_table(
        "mirror_keys",
        sa.Column("digest", BYTEWISE, nullable=False),
        sa.Column("copy_id", sa.Integer(), nullable=False),
        sa.ForeignKeyConstraint(["copy_id"], ["mirror_copies.id"], ondelete="CASCADE"),
        sa.PrimaryKeyConstraint("digest"),
    )
    op.create_table(
        "mirror_related",
        sa.Column("copy_id", sa.Integer(), nullable=False),
        sa.Column("kind", BYTEWISE, nullable=False),
        sa.Column("key", BYTEWISE, nullable=False),
        sa.Column("record_id", BYTEWISE, nullable=False),
        sa.Column("position", sa.BigInteger(), nullable=False),
        sa.Column("read_at", sa.Double(), nullable=False),
        sa.Column("body", sa.LargeBinary(), nullable=False),
        sa.ForeignKeyConstraint(["copy_id"], ["mirror_copies.id"], ondelete="CASCADE"),
        sa.PrimaryKeyConstraint("copy_id", "kind", "key", "record_id"),
    )
    op.create_table(
        "mirror_answers",
        sa.Column("entry_id", ROW_ID, nullable=False),
        sa.Column("summary", sa.LargeBinary()),
        sa.Column("body", sa.LargeBinary(), nullable=False),
        sa.ForeignKeyConstraint(["entry_id"], ["mirror_entries.id"], ondelete="CASCADE"),
        sa.PrimaryKeyConstraint("entry_id"),
    )
    op.create_table(
        "mirror_invoices",
        sa.Column("entry_id", ROW_ID, nullable=False),
        sa.Column("copy_id", sa.Integer(), nullable=False),
        sa.Column("version", sa.BigInteger(), nullable=False),
        sa.Column("position", sa.BigInteger(), nullable=False),
        sa.Column("due_date_key", sa.Integer(), nullable=False),
        sa.Column("total_key", BYTEWISE, nullable=False),
        sa.Column("amount_due_key", BYTEWISE, nullable=False),
        sa.Column("number_key", BYTEWISE, nullable=False),
        sa.Column("name_key", BYTEWISE, nullable=False),
        sa.Column("direction", BYTEWISE, nullable=False),
        sa.Column("kind", BYTEWISE, nullable=False),
        sa.Column("status", BYTEWISE, nullable=False),
        sa.Column("payment_status", BYTEWISE, nullable=False),
        sa.Column("is_open", sa.Boolean()),
        sa.Column("currency", BYTEWISE, nullable=False),
        sa.Column("issue_day", sa.Integer()),
        sa.Column("due_day", sa.Integer()),
        sa.Column("overdue_from", sa.Integer(), nullable=False),
        sa.Column("maybe_overdue_from", sa.Integer(), nullable=False),
        sa.Column("shown_from", sa.Integer(), nullable=False),
        sa.Column("customer_id", BYTEWISE),
        sa.Column("folded_number", BYTEWISE),
        sa.Column("lacks_customer", sa.Boolean(), nullable=False),
        sa.Column("has_unknowns", sa.Boolean(), nullable=False),
        sa.Column("issue_month", sa.Integer()),
        sa.Column("total", sa.BigInteger(), nullable=False),
        sa.Column("net_total", sa.BigInteger()),
        sa.Column("tax_total", sa.BigInteger()),
        sa.Column("amount_paid", sa.BigInteger()),
        sa.Column("amount_due", sa.BigInteger()),
        sa.Column("odd_amounts", BYTEWISE),
        sa.ForeignKeyConstraint(["entry_id"], ["mirror_entries.id"], ondelete="CASCADE"),
        sa.PrimaryKeyConstraint("entry_id"),
    )
    op.create_index(
        "mirror_invoices_by_amount_due",
        "mirror_invoices",
        ["copy_id", "amount_due_key", "entry_id"],
    )
    op.create_index(
        "mirror_invoices_by_customer",
        "mirror_invoices",
        ["copy_id", "customer_id", "position", "entry_id"],
    )
    op.create_index(
        "mirror_invoices_by_due_date", "mirror_invoices", ["copy_id", "due_date_key", "entry_id"]
    )
    op.create_index(
        "mirror_invoices_by_month",
        "mirror_invoices",
        [
            *("copy_id", "issue_month", "currency", "kind", "status", "issue_day"),
            *("total", "net_total", "tax_total", "amount_paid", "amount_due", "odd_amounts"),
        ],
    )
    op.create_index(
        "mirror_invoices_by_name", "mirror_invoices", ["copy_id", "name_key", "entry_id"]
    )
    op.create_index(
        "mirror_invoices_by_number", "mirror_invoices", ["copy_id", "number_key", "entry_id"]
    )
    op.create_index(
        "mirror_invoices_by_total", "mirror_invoices", ["copy_id", "total_key", "entry_id"]
    )
    op.create_index(
        "mirror_invoices_by_version", "mirror_invoices", ["copy_id", "version", "entry_id"]
    )
    op.create_index(
        "mirror_invoices_in_order", "mirror_invoices", ["copy_id", "position", "entry_id"]
    )
    op.create_index(
        "mirror_invoices_lacking_customer",
        "mirror_invoices",
        ["copy_id"],
        **_where("lacks_customer"),
    )
    op.create_index(
        "mirror_invoices_unknowns", "mirror_invoices", ["copy_id"], **_where("has_unknowns")
    )
    op.create_table(
        "mirror_links",
        sa.Column("entry_id", ROW_ID, nullable=False),
        sa.Column("kind", BYTEWISE, nullable=False),
        sa.Column("key", BYTEWISE, nullable=False),
        sa.Column("copy_id", sa.Integer(), nullable=False),
        sa.Column("outdated_at", sa.Double()),
        sa.Column("failed_at", sa.Double()),
        sa.ForeignKeyConstraint(["copy_id"], ["mirror_copies.id"], ondelete="CASCADE"),
        sa.ForeignKeyConstraint(["entry_id"], ["mirror_entries.id"], ondelete="CASCADE"),
        sa.PrimaryKeyConstraint("entry_id", "kind", "key"),
    )
    op.create_index("mirror_links_by_key", "mirror_links", ["copy_id", "kind", "key"])
    op.create_index(
        "mirror_links_outdated", "mirror_links", ["copy_id"], **_where("outdated_at IS NOT NULL")
    )
    op.create_table(
        "mirror_movements",
        sa.Column("id", ROW_ID, nullable=False),
        sa.Column("copy_id", sa.Integer(), nullable=False),
        sa.Column("entry_id", ROW_ID),
        sa.Column("related_kind", BYTEWISE),
        sa.Column("related_key", BYTEWISE),
        sa.Column("amends", BYTEWISE),
        sa.Column("customer_id", BYTEWISE),
        sa.Column("whole_payment_id", BYTEWISE),
        sa.Column("is_contested", sa.Boolean(), nullable=False),
        sa.Column("kind", BYTEWISE, nullable=False),
        sa.Column("day", sa.Integer()),
        sa.Column("month", sa.Integer()),
        sa.Column("currency", BYTEWISE),
        sa.Column("amount", sa.BigInteger()),
        sa.Column("odd_amounts", BYTEWISE),
        sa.ForeignKeyConstraint(["copy_id"], ["mirror_copies.id"], ondelete="CASCADE"),
        sa.ForeignKeyConstraint(["entry_id"], ["mirror_entries.id"], ondelete="CASCADE"),
        sa.PrimaryKeyConstraint("id"),
    )
    op.create_index(
        "mirror_movements_amending", "mirror_movements", ["copy_id"], **_where("amends IS NOT NULL")
    )
    op.create_index("mirror_movements_by_entry", "mirror_movements", ["entry_id"])
    op.create_index(
        "mirror_movements_by_payment",
        "mirror_movements",
        ["copy_id", "whole_payment_id"],
        **_where("whole_payment_id IS NOT NULL"),
    )
    op.create_index(
        "mirror_movements_unattached",
        "mirror_movements",
        ["copy_id", "related_kind", "related_key"],
        **_where("related_kind IS NOT NULL"),
    )
    op.create_table(
        "mirror_particulars",
        sa.Column("entry_id", ROW_ID, nullable=False),
        sa.Column("packed", sa.LargeBinary()),
        sa.ForeignKeyConstraint(["entry_id"], ["mirror_entries.id"], ondelete="CASCADE"),
        sa.PrimaryKeyConstraint("entry_id"),
    )
    op.create_table(
        "mirror_taxes",
        sa.Column("entry_id", ROW_ID, nullable=False),
        sa.Column("number", sa.Integer(), nullable=False),
        sa.Column("rate", BYTEWISE),
        sa.Column("is_reverse_charge", sa.Boolean()),
        sa.Column("is_tax_exempt", sa.Boolean()),
        sa.Column("net", sa.BigInteger()),
        sa.Column("tax", sa.BigInteger()),
        sa.Column("odd_amounts", BYTEWISE),
        sa.ForeignKeyConstraint(["entry_id"], ["mirror_entries.id"], ondelete="CASCADE"),
        sa.PrimaryKeyConstraint("entry_id", "number"),
        sqlite_with_rowid=False,
    )
    op.create_table(
        "mirror_texts",
        sa.Column("entry_id", ROW_ID, nullable=False),
        sa.Column("copy_id", sa.Integer(), nullable=False),
        sa.Column("email", BYTEWISE),
        sa.Column("customer_text", BYTEWISE, nullable=False),
        sa.Column("text", BYTEWISE, nullable=False),
        sa.ForeignKeyConstraint(["entry_id"], ["mirror_entries.id"], ondelete="CASCADE"),
        sa.PrimaryKeyConstraint("entry_id"),
    )
    op.create_index("mirror_texts_by_email", "mirror_texts", ["copy_id", "email"])

    identity = sa.table("mirror_identity", sa.column("secret", sa.LargeBinary))
    op.execute(identity.insert().values(secret=secrets.token_bytes(32)))
    is_sqlite = op.get_bind().dialect.name == "sqlite"
    for statement in _ONLY_IN_SQLITE if is_sqlite else _ONLY_IN_POSTGRESQL:
        op.execute(statement)
