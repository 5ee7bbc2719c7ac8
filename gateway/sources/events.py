"""Defines the events that a source publishes to the rest of this process."""

from dataclasses import dataclass

from gateway.model.records import Invoice


@dataclass(frozen=True)
class Changed:
    """These invoices have changed. An event without ids stands for the whole source."""

    native_ids: tuple[str, ...]


class Invalidated(Changed):
    """These invoices have changed, and their cached copies are out of date."""


class WebhookReceived(Invalidated):
    """A webhook, which any replica may have received, says that these invoices have changed."""


@dataclass(frozen=True)
class LookedUp:
    """The provider has responded to a look-up. The invoice is None if it was not found."""

    native_id: str
    invoice: Invoice | None
    began: float


SourceEvent = Changed | LookedUp
