"""Holds a provider's response as plain data, which is all that an adapter sees of HTTP."""

import re
from collections.abc import Awaitable, Callable, Mapping
from dataclasses import dataclass

from gateway.infra.http.lenient_json import JSON_ERRORS, as_utf8, decode_json

_TRACE_ID = re.compile(r"[\w.:-]{1,128}", re.ASCII)


@dataclass(slots=True)
class Response:
    status: int
    body: bytes
    """It is in UTF-8 however it came, since a stored response is read without its headers."""
    headers: Mapping[str, str]

    def __post_init__(self) -> None:
        if not self.body.isascii() or b"\0" in self.body[:4]:  # UTF-16 can look like ASCII.
            self.body = as_utf8(self.body, self.headers.get("content-type", ""))

    @property
    def trace_id(self) -> str | None:
        """Returns the id that the provider's support would ask for, if the response names it."""
        try:
            in_body = decode_json(self.body)["error"]["trace_id"]
        except (*JSON_ERRORS, TypeError, KeyError):
            in_body = None
        found = (in_body, self.headers.get("x-request-id"), self.headers.get("request-id"))
        return next((one for one in found if type(one) is str and _TRACE_ID.fullmatch(one)), None)


Get = Callable[[str], Awaitable[Response]]
"""GETs a path and query below a source's base URL. It raises for timeouts, 429 and 5xx."""
