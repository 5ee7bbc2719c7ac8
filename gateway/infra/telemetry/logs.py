"""Logs one JSON object a line to standard error, each with the id of its request."""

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

_LEVELS = {name.lower(): level for name, level in logging.getLevelNamesMapping().items()}
_encode = msgspec.json.Encoder(enc_hook=str).encode


class _StandardError:
    threshold = logging.INFO

    def write(self, line: str) -> None:
        sys.stderr.write(line)

    debug = info = warning = error = critical = write


def _render(sink: Any, level: str, event: EventDict) -> str:
    if _LEVELS[level] < sink.threshold:
        raise structlog.DropEvent
    line = {"time": datetime.now(UTC), "level": level, "request_id": request_id.get(), **event}
    return _encode(line).decode() + "\n"


_sink = _StandardError()

# This logger is private, so an application that mounts the gateway keeps its structlog settings.
log: FilteringBoundLogger = structlog.wrap_logger(
    _sink, [_render], structlog.make_filtering_bound_logger(logging.DEBUG), dict
).bind()


def log_request(level: str, route: str, status: int, seconds: float) -> None:
    """Writes what `log` would, without structlog's layers, since every request pays for this."""
    if _LEVELS[level] >= _sink.threshold:
        ms = round(seconds * 1000, 2)
        event = {"route": route, "status": status, "ms": ms, "event": "request"}
        _sink.write(_render(_sink, level, event))


def set_level(level: str) -> None:
    _sink.threshold = _LEVELS[level]


def describe_exception(error: BaseException) -> dict[str, object]:
    """Returns the type and stack, but not the message, which may quote an invoice or a key."""
    frames = traceback.extract_tb(error.__traceback__)
    stack = [f"{'/'.join(PurePath(f.filename).parts[-2:])}:{f.lineno} {f.name}" for f in frames]
    return {"exception": type(error).__name__, "stack": stack}


def configure(level: str) -> None:
    """Sets logging up for the command line, including the warnings of uvicorn and asyncio."""
    set_level(level)
    logging.basicConfig(handlers=[_LibraryHandler()], level=logging.WARNING, force=True)
    logging.captureWarnings(True)
    # It warns of each flaw that it gets past, and one file from an outsider can have thousands.
    logging.getLogger("pypdf").setLevel(logging.CRITICAL)


class _LibraryHandler(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        error = record.exc_info[1] if record.exc_info else None
        # Only the template is logged, since its arguments may contain a path with a secret.
        message = str(record.msg).partition("\n")[0]
        write = log.error if record.levelno >= logging.ERROR else log.warning
        write(message, logger=record.name, **(describe_exception(error) if error else {}))
