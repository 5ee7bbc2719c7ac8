"""An export: what is asked for, and what is given."""

from collections.abc import AsyncGenerator, Callable
from datetime import datetime
from typing import NamedTuple

from gateway.model.enums import ExportFormat, ExportRows
from gateway.model.filters import Query
from gateway.model.ordering import SortOrder
from gateway.model.source_errors import SourceError

Progress = Callable[[int, int], None]
"""Is told how many invoices are done, and of how many."""


class Export(NamedTuple):
    query: Query
    order: SortOrder
    format: ExportFormat
    rows: ExportRows


class ExportLink(NamedTuple):
    token: str
    expires_at: datetime
    source_errors: list[SourceError]

    @property
    def is_complete(self) -> bool:
        return not self.source_errors


class ExportFile(NamedTuple):
    chunks: AsyncGenerator[bytes, None]
    size: int | None
    """None if it is made as it is read."""
    source_errors: list[SourceError]
    """What it lacks. Its last row then says so too."""
