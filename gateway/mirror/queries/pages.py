"""Turns a request's cursors into the bounds of a page, and the rows within those into the page."""

from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any, TypeVar

from gateway.mirror.queries.completeness import Completeness
from gateway.mirror.queries.keyset import PageBounds, SortKey
from gateway.model.pages import ConnectionPage, Paging
from gateway.sources.list_requests import ListRequest, fingerprint, open_cursor
from gateway.sources.sealing import Sealer

P = TypeVar("P", bound=ConnectionPage[Any, SortKey])


class PageBuilder:
    """A cursor opens only the list with the same name, filters, rights and `arguments`."""

    def __init__(
        self,
        sealer: Sealer,
        name: str,
        request: ListRequest,
        paging: Paging,
        arguments: Sequence[object],
    ) -> None:
        self._sealer = sealer
        self._name = name
        self._request = request
        self._paging = paging
        self._arguments = arguments

    @cached_property
    def _purpose(self) -> bytes:
        return f"{self._name} cursor ".encode() + fingerprint(
            self._request.filters, self._arguments
        )

    def bounds(self) -> PageBounds:
        """Asks for one row more than the page has, which tells whether another page follows."""
        paging = self._paging
        after = open_cursor(self._sealer, paging.after, self._purpose, SortKey)
        before = open_cursor(self._sealer, paging.before, self._purpose, SortKey)
        ends = (before, after) if paging.is_backward else (after, before)
        return PageBounds(paging.size + 1, *ends, paging.is_backward)

    def build(
        self,
        page_type: Callable[..., P],
        rows: Sequence[tuple[SortKey, object]],
        count: int | None,
        completeness: Completeness,
    ) -> P:
        """`rows` has what the bounds found, in order. One whose node is None is passed over."""
        paging = self._paging
        has_more, rows = len(rows) > paging.size, rows[: paging.size]
        if paging.is_backward:
            rows = rows[::-1]
        as_of = completeness.add_source_errors()
        return page_type(
            nodes=[node for _, node in rows if node is not None],
            checkpoints=[key for key, node in rows if node is not None],
            end=rows[-1][0] if rows else None,
            seal=lambda key: self._sealer.seal(key, self._purpose),
            has_next_page=paging.before is not None if paging.is_backward else has_more,
            has_previous_page=has_more if paging.is_backward else paging.after is not None,
            source_errors=self._request.errors.listed(),
            as_of=as_of,
            count=count,
        )
