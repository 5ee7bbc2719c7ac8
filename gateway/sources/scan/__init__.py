"""The strict scan yields every row of a listing once, or says why it could not.

Live totals, the index of an unsorted source and the mirror all depend on it. It shares nothing with
interactive paging, which prefers a quick page to a proven one.
"""

from gateway.sources.scan.base import Bookmark, Call, Chunk, Fetch, IdSet, Scan

__all__ = ["Bookmark", "Call", "Chunk", "Fetch", "IdSet", "Scan"]
