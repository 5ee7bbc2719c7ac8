"""What a page's cursor keeps of one listing, and how the position is found again.

Providers page by position and break ties in their own way, so neither an offset nor a date can
say where a reader stopped. The cursor names the rows around its position instead.

Say a provider sends three rows a page, and a client has been given A, B, C and D:

    page 1    page 2    page 3
    A B C     D | E F   G H          page = 2, behind = B C D, ahead = E, ceiling = D's rank

Before the client goes on, X and Y are added at the top, and D is deleted:

    page 1    page 2    page 3
    X Y A     B C | E   F G H

The reader opens page 2, the hint. D is not there, so it tries the row before: C is, and the
position is right after it. Had the page held none of B, C and D, the reader would have tried the
pages around it. Had all three gone, it would have started at E; and with E gone too, at the first
row that ranks below the ceiling.
"""

from collections.abc import Sequence

from msgspec import Struct

from gateway.live.ranking import FINGERPRINT_BYTES, ID_BYTES, RankedRow
from gateway.model.pages import MAX_RANK

RetryIds = tuple[tuple[str, int], ...]
"""Invoices passed over because their look-up failed, and how often each was tried again."""


class SourceCursor(Struct, frozen=True, array_like=True):
    ceiling: int = MAX_RANK
    """No unread invoice ranks higher, and no read one lower."""
    page: int = 1
    """A hint. The fingerprints decide."""
    behind: bytes = b""
    """The fingerprints of the last rows read, in order."""
    ahead: bytes | None = None
    """The fingerprints of the next rows. Empty at the list's end; None if they were not seen."""
    retry_ids: RetryIds = ()


def fingerprints(rows: Sequence[RankedRow]) -> bytes:
    return b"".join([row.fingerprint for row in rows])


def split(joined: bytes) -> list[bytes]:
    return [joined[at : at + FINGERPRINT_BYTES] for at in range(0, len(joined), FINGERPRINT_BYTES)]


def id_hashes(joined: bytes) -> set[bytes]:
    return {fingerprint[:ID_BYTES] for fingerprint in split(joined)}


def index_after(rows: Sequence[RankedRow], behind: bytes) -> int | None:
    """The position after the most recently read row that is among these. None if none is."""
    if not behind:
        return 0
    indexes = {row.fingerprint: index for index, row in enumerate(rows) if row.native_id}
    latest_first = reversed(split(behind))
    return next((indexes[one] + 1 for one in latest_first if one in indexes), None)


class LateArrivals:
    """Tells the rows that were added above a cursor, and so belong to pages already read."""

    def __init__(self, cursor: SourceCursor) -> None:
        self._ceiling = cursor.ceiling
        self._expected = None if cursor.ahead is None else id_hashes(cursor.ahead)
        self.may_come = self._expected is not None
        """False from the first row that belongs after the position."""

    def includes(self, row: RankedRow, rank: int | None) -> bool:
        if row.id_hash not in (self._expected or ()):
            if rank is None:
                return False
            if rank > self._ceiling:
                return True
        self.may_come = False
        return False
