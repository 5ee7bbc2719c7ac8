from datetime import datetime

from gateway.model.enums import SyncState
from gateway.schema.types.fields import described, plain, staff_only
from gateway.schema.types.source_error import SourceError


@described
class SyncStatus:
    """The state of a source's copy in the mirror."""

    state: SyncState = plain("Whether lists and totals come from it, and how fresh they are.")
    synced_at: datetime | None = plain(
        "When the last finished round of syncing began. The mirror has every change made before "
        "then that a round looks for."
    )
    invoice_count: int | None = staff_only("invoice_count", "How many invoices it holds.")
    error: SourceError | None = staff_only("error", "Why the last round failed, if it did.")
