"""Defines what a page's cursor keeps of one listing, and how the position is found again.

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

from gateway.live.rows import FINGERPRINT_BYTES, ID_BYTES, RankedRow
from gateway.model.pages import MAX_RANK

RetryIds = tuple[tuple[str, int], ...]
"""Names the invoices that were skipped because their look-up failed, and counts the retries."""

MAX_ID_BYTES = 40
MAX_TRIES = 3


class SourceCursor(Struct, frozen=True, array_like=True):
    ceiling: int = MAX_RANK
    """No unread invoice ranks higher, and no read one lower."""
    page: int = 1
    """This is only a hint. The fingerprints decide."""
    behind: bytes = b""
    """These are the fingerprints of the last rows read, in order."""
    ahead: bytes | None = None
    """These are those of the next rows: empty at the list's end, and None if none was seen."""
    retry_ids: RetryIds = ()


def fingerprints(rows: Sequence[RankedRow]) -> bytes:
    return b"".join([row.fingerprint for row in rows])


def split(joined: bytes) -> list[bytes]:
    return [joined[at : at + FINGERPRINT_BYTES] for at in range(0, len(joined), FINGERPRINT_BYTES)]


def id_hashes(joined: bytes) -> set[bytes]:
    return {fingerprint[:ID_BYTES] for fingerprint in split(joined)}


def index_after(rows: Sequence[RankedRow], behind: bytes) -> int | None:
    """Returns the position after the most recently read row that is among these, if any is."""
    if not behind:
        return 0
    indexes = {row.fingerprint: index for index, row in enumerate(rows) if row.native_id}
    latest_first = reversed(split(behind))
    return next((indexes[one] + 1 for one in latest_first if one in indexes), None)


class LateArrivals:
    """Recognises the rows that were added above a cursor, and so belong to pages already read."""

    def __init__(self, cursor: SourceCursor) -> None:
        self._ceiling = cursor.ceiling
        self._expected = None if cursor.ahead is None else id_hashes(cursor.ahead)
        self.may_come = self._expected is not None
        """This turns False at the first row that belongs after the position."""

    def includes(self, row: RankedRow, rank: int | None) -> bool:
        if row.id_hash not in (self._expected or ()):
            if rank is None:
                return False
            if rank > self._ceiling:
                return True
        self.may_come = False
        return False


class RetryQueue:
    """Tracks the invoices that a stream has skipped. Its cursor carries them to the next page."""

    def __init__(self, retry_ids: RetryIds, capacity: int) -> None:
        self.ids = retry_ids
        self.due = len(retry_ids)
        """This page has yet to try so many, from the front."""
        self._capacity = capacity
        self._failed_again: set[str] = set()

    def offer(self, native_id: str) -> bool:
        """Queues an invoice, and returns False if the cursor has no room for it."""
        if len(self.ids) >= self._capacity or len(native_id.encode()) > MAX_ID_BYTES:
            return False
        self.ids += ((native_id, 0),)
        return True

    @property
    def first(self) -> str:
        return self.ids[0][0]

    def tried_first(self, has_failed: bool) -> None:
        if has_failed:
            self._failed_again.add(self.first)
        self.ids = self.ids[1:] + (self.ids[:1] if has_failed else ())
        self.due -= 1

    def for_cursor(self, retry_ids: RetryIds, counts_tries: bool) -> RetryIds:
        """Adds this page's tries to an earlier value of `ids`, and drops those that had enough."""
        tried = ((id_, n + (counts_tries and id_ in self._failed_again)) for id_, n in retry_ids)
        return tuple((id_, tries) for id_, tries in tried if tries < MAX_TRIES)
