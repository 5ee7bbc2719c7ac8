"""Tells a caller what a page or a report lacks, whether or not they selected `sourceErrors`."""

from collections.abc import Collection, Iterable, Sequence
from typing import NamedTuple, Protocol, Self

import strawberry
from graphql import FieldNode, GraphQLError

from gateway.model import errors
from gateway.model.errors import GatewayError
from gateway.model.reports import ExportLink

ResponsePath = tuple[str | int, ...]


@strawberry.type(description="Why a source, or one of its invoices, is missing.")
class SourceError:
    source: str = strawberry.field(description="The source's name.")
    native_id: str | None = strawberry.field(
        description="Set when one invoice is meant and the caller is staff."
    )
    code: str = strawberry.field(
        description="One of the codes that errors have in `extensions.code`."
    )
    message: str = strawberry.field(description="What went wrong, for a person to read.")

    @classmethod
    def from_records(cls, errors: Iterable[errors.SourceError]) -> list[Self]:
        return [
            cls(source=e.source, native_id=e.native_id, code=e.code, message=e.message)
            for e in errors
        ]


class PartialResult(Protocol):
    """Such a result may lack something. A report or an export also has `is_complete`."""

    @property
    def source_errors(self) -> Sequence[errors.SourceError]: ...


class Incomplete(GatewayError):
    code = "INCOMPLETE"

    def __init__(self, result: PartialResult) -> None:
        messages = dict.fromkeys(cause.message for cause in result.source_errors)
        subject = "The file is" if isinstance(result, ExportLink) else "The sums are"
        super().__init__(" ".join([f"{subject} incomplete.", *messages]))
        self._causes = dict.fromkeys((cause.source, cause.code) for cause in result.source_errors)

    def extensions(self) -> dict[str, object]:
        causes = [{"source": source, "code": code} for source, code in self._causes]
        return {"code": self.code, "causes": causes}


class UnselectedErrors(NamedTuple):
    """Holds what is added to the response's `errors` and `extensions` for one field."""

    error: GraphQLError | None
    source_errors: list[dict[str, object]]

    @classmethod
    def find(
        cls,
        result: PartialResult,
        path: ResponsePath,
        nodes: Sequence[FieldNode],
        selected: Collection[str],
    ) -> Self | None:
        """Returns None if nothing is missing, or if the selected fields already say what is."""
        is_complete = getattr(result, "is_complete", True)
        if "sourceErrors" in selected or (is_complete and not result.source_errors):
            return None
        error = None
        if not is_complete and "isComplete" not in selected:
            cause = Incomplete(result)
            error = GraphQLError(str(cause), nodes, path=path, original_error=cause)
        entries = [
            {"source": e.source, "nativeId": e.native_id, "code": e.code, "message": e.message}
            for e in result.source_errors
        ]
        return cls(error, [{**entry, "path": list(path)} for entry in entries])
