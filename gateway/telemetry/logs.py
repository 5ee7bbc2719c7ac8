"""One JSON object a line on standard error, each with the id of the request behind it."""

import logging
import sys
import traceback
from contextvars import ContextVar
from datetime import UTC, datetime
from pathlib import PurePath
from typing import Any

import msgspec
import structlog
from structlog.typing import EventDict, FilteringBoundLogger

request_id: ContextVar[str | None] = ContextVar("request_id", default=None)

log: FilteringBoundLogger = structlog.get_logger()

_encode = msgspec.json.Encoder(enc_hook=str).encode


def describe(error: BaseException) -> dict[str, object]:
    """Where an exception came from. Its message is left out: it may quote an invoice or a key."""
    frames = traceback.extract_tb(error.__traceback__)
    stack = [f"{'/'.join(PurePath(f.filename).parts[-2:])}:{f.lineno} {f.name}" for f in frames]
    return {"exception": type(error).__name__, "stack": stack}


def configure(level: str) -> None:
    """For the command line. An application that mounts the gateway keeps its own set-up."""
    structlog.configure(
        processors=[_render],
        wrapper_class=structlog.make_filtering_bound_logger(level),
        logger_factory=structlog.BytesLoggerFactory(sys.stderr.buffer),
        cache_logger_on_first_use=True,
    )
    logging.basicConfig(handlers=[_LibraryHandler()], level=logging.WARNING, force=True)


def _render(_logger: Any, level: str, event: EventDict) -> bytes:
    stamp = {"time": datetime.now(UTC), "level": level, "request_id": request_id.get()}
    return _encode({**stamp, **event})


class _LibraryHandler(logging.Handler):
    """Brings the warnings of uvicorn, asyncio and the rest into the same format."""

    def emit(self, record: logging.LogRecord) -> None:
        error = record.exc_info[1] if record.exc_info else None
        # The template alone: its arguments may hold a path with a secret in it.
        message = str(record.msg).partition("\n")[0]
        details = describe(error) if error else {}
        log.log(record.levelno, message, logger=record.name, **details)
