"""Formats errors for clients. Each gets a code, and an unexpected one is masked."""

from collections.abc import Iterable
from typing import Any

from graphql import GraphQLError

from gateway.infra.telemetry.logs import describe_exception, log
from gateway.model.errors import BadUserInput, GatewayError

PARSE_FAILED = "GRAPHQL_PARSE_FAILED"
VALIDATION_FAILED = "GRAPHQL_VALIDATION_FAILED"
MAX_MESSAGE_LENGTH = 1_000
"""graphql-core's messages quote the document, which may be a megabyte long."""

Formatted = dict[str, Any]


class OperationRejected(Exception):
    """The operation never ran, so its response has no `data`."""

    def __init__(self, errors: Iterable[GraphQLError], code: str) -> None:
        self.errors = [_format(error, error.message, {"code": code}) for error in errors]


def format_request_error(error: Exception) -> list[Formatted]:
    """Formats an exception that was raised outside any field."""
    if isinstance(error, OperationRejected):
        return error.errors
    return [format_error(GraphQLError("", original_error=error))]


def format_error(error: GraphQLError) -> Formatted:
    cause = error.original_error or error
    if isinstance(cause, GatewayError):
        return _format(error, str(cause), cause.extensions())
    if isinstance(cause, GraphQLError) and cause.nodes:  # The document is at fault.
        return _format(error, cause.message, {"code": BadUserInput.code})
    log.error("internal error", **describe_exception(cause))
    return _format(error, "Internal server error.", {"code": GatewayError.code})


def _format(error: GraphQLError, message: str, extensions: dict[str, object]) -> Formatted:
    return {**error.formatted, "message": message[:MAX_MESSAGE_LENGTH], "extensions": extensions}
