"""Defines the root type. Every resolver asks the viewer, which decides what the caller sees."""

import strawberry

from gateway.model.enums import (
    Role,
)
from gateway.schema.context import Info
from gateway.schema.record_fields import RecordFields
from gateway.schema.report_fields import ReportFields
from gateway.schema.source import Source


@strawberry.type(description="What a credential grants.")
class Caller:
    role: Role = strawberry.field(description="Whose invoices it may see.")
    hint: str | None = strawberry.field(
        description="Why the token grants nothing: which claims were looked for, and what was "
        "wrong. Null otherwise."
    )


@strawberry.type(description="Reads invoices from every configured source.")
class Query(RecordFields, ReportFields):
    @strawberry.field(description="The sources that the caller may read.")
    def sources(self, info: Info) -> list[Source]:
        return [Source(record=source) for source in info.context.viewer.sources()]

    @strawberry.field(description="What the credential grants.")
    def me(self, info: Info) -> Caller:
        caller = info.context.viewer.caller
        return Caller(role=caller.role, hint=caller.hint)
