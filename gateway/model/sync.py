"""How a source's copy in the mirror stands."""

from datetime import datetime
from typing import NamedTuple

from gateway.model.enums import SyncState
from gateway.model.source_errors import SourceError


class SyncStatus(NamedTuple):
    state: SyncState
    synced_at: datetime | None
    invoice_count: int
    error: SourceError | None
