"""A provider's answer as plain data: all that an adapter sees of HTTP."""

import re
from collections.abc import Awaitable, Callable, Mapping
from typing import NamedTuple

import msgspec

_TRACE_ID = re.compile(r"[\w.:-]{1,128}", re.ASCII)


class Answer(NamedTuple):
    status: int
    body: bytes
    headers: Mapping[str, str]

    @property
    def trace_id(self) -> str | None:
        """What the provider's support would ask for, if the answer names it."""
        try:
            found = msgspec.json.decode(self.body)["error"]["trace_id"]
        except (ValueError, TypeError, KeyError, RecursionError):
            found = self.headers.get("x-request-id")
        return found if isinstance(found, str) and _TRACE_ID.fullmatch(found) else None


Get = Callable[[str], Awaitable[Answer]]
"""GETs a path and query below a source's base URL. It raises for timeouts, 429 and 5xx."""
