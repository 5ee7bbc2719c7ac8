"""An index finds the few correcting invoices that are not in force."""

import sqlalchemy as sa
from alembic import op

revision = "6"
down_revision = "5"


def upgrade() -> None:
    where = sa.text("kind = 'CORRECTION' AND status <> 'ISSUED' AND status <> 'UNKNOWN'")
    op.create_index(
        "mirror_invoices_refused_corrections",
        "mirror_invoices",
        ["copy_id"],
        sqlite_where=where,
        postgresql_where=where,
    )
