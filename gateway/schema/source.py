"""Defines the Source type, and the state of a source's copy in the mirror."""

from datetime import datetime

import strawberry
from strawberry.utils.str_converters import to_camel_case

from gateway.model.enums import SyncState
from gateway.schema.context import Info
from gateway.schema.fields import IsStaff
from gateway.schema.scalars import Provider
from gateway.schema.source_errors import SourceError
from gateway.sources import source


@strawberry.type(description="The state of a source's copy in the mirror.")
class SyncStatus:
    state: SyncState = strawberry.field(
        description="Whether lists and totals come from it, and how fresh they are."
    )
    synced_at: datetime | None = strawberry.field(
        description="When the last finished round of syncing began. The mirror has every change "
        "made before then that a round looks for."
    )
    invoice_count: int | None = strawberry.field(
        description="Staff only. How many invoices it holds.", permission_classes=[IsStaff]
    )
    error: SourceError | None = strawberry.field(
        description="Staff only. Why the last round failed, if it did.",
        permission_classes=[IsStaff],
    )


@strawberry.type(description="One configured account. A provider may have several.")
class Source:
    record: strawberry.Private[source.Source]

    @strawberry.field(description="The name that the configuration gives it.")
    def name(self) -> str:
        return self.record.name

    @strawberry.field(description="The service that the account is with.")
    def provider(self) -> Provider:
        return Provider(self.record.adapter.name)

    @strawberry.field(
        description="The Invoice fields that this source can never fill, so a client can tell "
        "'none' from 'not offered'."
    )
    def unsupported_fields(self) -> list[str]:
        adapter = self.record.adapter
        is_supported = {
            "pdf": adapter.has_pdf,
            "seller": adapter.has_seller,
            "originalFile": adapter.has_original_file,
            "nativeStatus": adapter.has_native_status,
            "paymentUrl": adapter.has_payment_url or self.record.payment_url is not None,
        }
        unsupported = [name for name in is_supported if not is_supported[name]]
        return sorted([*unsupported, *map(to_camel_case, adapter.unsupported)])

    @strawberry.field(description="The state of its copy in the mirror. Null without a mirror.")
    def sync(self, info: Info) -> SyncStatus | None:
        if (status := info.context.viewer.sync_status(self.record)) is None:
            return None
        return SyncStatus(
            state=status.state,
            synced_at=status.synced_at,
            invoice_count=status.invoice_count,
            error=SourceError.from_records([status.error])[0] if status.error else None,
        )
