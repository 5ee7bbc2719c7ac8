"""Errors as clients get them: each with a code, and none with more than was meant for them."""

from collections.abc import Iterable
from typing import Any

from graphql import GraphQLError

from gateway.model.errors import BadUserInput, GatewayError
from gateway.telemetry.logs import describe_exception, log

PARSE_FAILED = "GRAPHQL_PARSE_FAILED"
VALIDATION_FAILED = "GRAPHQL_VALIDATION_FAILED"
MAX_MESSAGE_LENGTH = 1_000
"""graphql-core's messages quote the document, which may be a megabyte long."""

Formatted = dict[str, Any]


class Rejected(Exception):
    """The operation never ran, so its response has no `data`."""

    def __init__(self, errors: Iterable[GraphQLError], code: str) -> None:
        self.errors = [_with(error, error.message, {"code": code}) for error in errors]


def format_refusal(error: Exception) -> list[Formatted]:
    """For an exception from outside any field."""
    if isinstance(error, Rejected):
        return error.errors
    return [format_error(GraphQLError("", original_error=error))]


def format_error(error: GraphQLError) -> Formatted:
    cause = error.original_error or error
    if isinstance(cause, GatewayError):
        return _with(error, str(cause), cause.extensions())
    if isinstance(cause, GraphQLError) and cause.nodes:  # About the document, such as an argument.
        return _with(error, cause.message, {"code": BadUserInput.code})
    log.error("internal error", **describe_exception(cause))
    return _with(error, "Internal server error.", {"code": GatewayError.code})


def _with(error: GraphQLError, message: str, extensions: dict[str, object]) -> Formatted:
    return {**error.formatted, "message": message[:MAX_MESSAGE_LENGTH], "extensions": extensions}
