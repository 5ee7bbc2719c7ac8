"""The invoices that a stream passed over because their look-up failed. Its cursor carries them."""

from gateway.live.cursor import RetryIds

MAX_ID_BYTES = 40
MAX_TRIES = 3


class RetryQueue:
    def __init__(self, retry_ids: RetryIds, capacity: int) -> None:
        self.ids = retry_ids
        self.due = len(retry_ids)
        """How many, from the front, this page has yet to try."""
        self._capacity = capacity
        self._failed_again: set[str] = set()

    def offer(self, native_id: str) -> bool:
        """False if the cursor has no room for it."""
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
        """An earlier value of `ids`, with this page's tries added and the hopeless left out."""
        tried = ((id_, n + (counts_tries and id_ in self._failed_again)) for id_, n in retry_ids)
        return tuple((id_, tries) for id_, tries in tried if tries < MAX_TRIES)
