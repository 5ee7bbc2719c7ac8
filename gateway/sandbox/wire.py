"""Provides the helpers that the providers' wire formats share."""

import uuid
from collections.abc import Mapping, Sequence
from datetime import datetime
from typing import Any

import msgspec
from aiohttp import web

to_json = msgspec.json.Encoder(decimal_format="number").encode

_ID_KINDS = ("invoice", "customer", "payment", "refund", "order", "line")


def json_response(data: object, status: int = 200, headers: Mapping[str, str] = {}) -> web.Response:
    return web.Response(
        body=to_json(data), status=status, headers=headers, content_type="application/json"
    )


def serial_uuid(kind: str, serial: int) -> str:
    """Makes a UUID that is easy to type and to recognise: the first invoice's ends in 1."""
    return str(uuid.UUID(int=_ID_KINDS.index(kind) << 96 | serial, version=4))


def iso(moment: datetime | None, timespec: str = "seconds") -> str | None:
    return moment.isoformat(timespec=timespec).replace("+00:00", "Z") if moment else None


def unix(moment: datetime | None) -> int | None:
    return int(moment.timestamp()) if moment else None


def page_of(items: Sequence[Any], start: int, size: int) -> Sequence[Any]:
    if start < 0 or size < 1:
        raise ValueError("no such page")
    return items[start : start + size]
