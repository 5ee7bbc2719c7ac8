"""Invoices name their seller, by whom totals can be grouped. No older invoice has one."""

import sqlalchemy as sa
from alembic import op

revision = "5"
down_revision = "4"

BYTEWISE = sa.Text().with_variant(sa.Text(collation="C"), "postgresql")


def upgrade() -> None:
    op.add_column("mirror_invoices", sa.Column("seller_name", BYTEWISE))
