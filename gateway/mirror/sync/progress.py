"""Where sync stands. It is stored as JSON, in the transaction that stores what it speaks of."""

from decimal import Decimal

import msgspec

from gateway.model.records import Invoice
from gateway.sources.scan import Bookmark


class FullSyncProgress(msgspec.Struct):
    started_at: float
    is_full: bool
    """False for a pass over the list alone, made because a round found that list changed."""
    step: int = 0
    step_started_at: float = 0
    bookmark: Bookmark | None = None
    last_key: str = ""
    is_list_whole: bool = True
    """Of the related records being listed."""
    gap: str | None = None
    count: int = 0
    """How many invoices the provider says that its list has."""


class DataLoss(msgspec.Struct):
    """Most of a source's invoices went missing at once."""

    since: float
    native_ids: list[str]
    """Some of the missing invoices, by which to tell that they are back."""
    is_confirmed: bool = False
    """Whether they stayed missing for so long that they were deleted."""


class Expectation(msgspec.Struct):
    """What an event says that a look-up of its invoice must show."""

    rounds_left: int
    is_deleted: bool
    past_statuses: frozenset[str]
    max_amount_due: Decimal | None

    def is_met_by(self, invoice: Invoice) -> bool:
        due, limit = invoice.amount_due, self.max_amount_due
        owes_more = due is not None and limit is not None and due.amount > limit
        return not (self.is_deleted or owes_more or invoice.native_status in self.past_statuses)


class SyncProgress(msgspec.Struct):
    passes: int = 0
    """How many have begun."""
    current: FullSyncProgress | None = None
    list_read_at: float = 0
    """When the last pass that finished began."""
    round_began_at: float = 0
    """Of the last round that finished. The copy's `synced_at` may be earlier."""
    is_list_due: bool = False
    is_full_pass_due: bool = False
    lacks_invoices: bool = False
    """The provider's list is not what the mirror has, so no round is finished until a pass is."""
    feed_bookmarks: list[str] = []
    """Of the last two rounds. The next starts from the older, for changes that showed up late."""
    is_feed_idle: bool = False
    is_list_in_doubt: bool = False
    """A list lacked most invoices since this round began, so it may have hidden new ones."""
    event_bookmark: str | None = None
    """Where the provider's event log was left, if it has one."""
    count_difference: int = 0
    """Between the provider's count and ours, as last seen. Only another calls for a pass."""
    passes_with_gap: int = 0
    """In a row."""

    loss: DataLoss | None = None
    contradicted: dict[str, Expectation] = {}
    """The invoices whose look-up has yet to agree with their event, by their ids."""

    @property
    def suspects_loss(self) -> bool:
        return self.loss is not None and not self.loss.is_confirmed

    def encode(self) -> str:
        return msgspec.json.encode(self).decode()

    @staticmethod
    def decode(text: str) -> "SyncProgress":
        return msgspec.json.decode(text, type=SyncProgress)
