"""The proof that numbered pages join, with a change before each call in turn."""

from contextlib import aclosing
from itertools import product

import pytest

from gateway.infra.cache.memory import CacheEntry
from gateway.plugin.listing import Listing, Page, Row
from gateway.sources.scan.paged import PageNumberScan
from tests.sources import test_scan
from tests.sources.test_scan import add_beside, script, serials
from tests.support.harness import Clock

sandbox, provider, scan = test_scan.sandbox, test_scan.provider, test_scan.scan

SIZE = 2


class Shelf:
    """A list of numbers in pages of two. Unlike a simulator, it takes thousands of scans."""

    source = "shelf"

    def __init__(self, rows, changes=None):
        self.rows, self.changes, self.calls = list(range(rows)), changes or {}, []

    async def page(self, get, listing, number):
        change = self.changes.get(len(self.calls), ())
        self.calls.append(number)
        if isinstance(change, Exception):
            raise change
        self.rows = sorted({*self.rows} ^ {*change})
        rows = [Row(str(row), None) for row in self.rows[(number - 1) * SIZE :][:SIZE]]
        pages = -(-len(self.rows) // SIZE)
        return Page(rows, number >= pages, pages=pages)

    async def read(self, pages_at_once, bookmark=None, pages=None):
        """The rows given, and the scan."""
        scan, given = PageNumberScan(self, Listing(), pages_at_once), []
        if bookmark:
            scan.resume(bookmark)
        async with aclosing(scan.read(fetch)) as chunks:
            async for chunk in chunks:
                given += map(float, chunk.rows)
                if len(given) == (pages or -1) * SIZE:
                    break
        return given, scan


async def fetch(key, call):
    return CacheEntry(value=await call(None), fetched_at=0, expires_at=0, started_at=0)


@pytest.mark.parametrize("pages_at_once", [1, 8])
@pytest.mark.parametrize(("pages", "calls"), [(1, 2), (2, 4), (3, 5), (4, 7), (39, 59), (40, 61)])
async def test_every_second_page_and_the_last_are_read_twice(pages_at_once, pages, calls):
    shelf = Shelf(pages * SIZE)
    given, _ = await shelf.read(pages_at_once)
    assert (given, len(shelf.calls)) == (shelf.rows, calls)


@pytest.mark.parametrize("pages_at_once", [1, 2])
@pytest.mark.parametrize("stop", [None, 3], ids=["at one go", "resumed"])
async def test_no_removal_with_an_addition_loses_a_row(monkeypatch, pages_at_once, stop):
    """Not even without the count of rows, which is only a second line of defence."""
    monkeypatch.setattr(PageNumberScan, "_count_in", lambda self, visit: None)
    for call, removed, distance in product(range(1, 12), range(0, 13, 3), (-20, -2.5, 2.5, 20)):
        shelf = Shelf(13, {call: (removed, removed + distance)})
        given, scan = await shelf.read(pages_at_once, pages=stop)
        if stop:
            rest, scan = await shelf.read(pages_at_once, scan.bookmark())
            given += rest
        assert not scan.gaps
        assert {*range(13)} - {removed} <= {*given}, (call, removed, distance, shelf.calls)


async def test_a_removal_costs_a_few_calls_and_not_the_saving():
    shelf = Shelf(40 * SIZE, {5: (0,)})
    await shelf.read(1)
    assert len(shelf.calls) <= 61 + 8


async def test_a_bookmark_far_down_costs_a_step_back():
    shelf = Shelf(40 * SIZE)
    _, scan = await shelf.read(1, pages=30)
    shelf.calls.clear()
    await shelf.read(1, scan.bookmark())
    assert min(shelf.calls) == 30


async def test_a_failed_scan_resumes_from_the_last_page_that_it_gave():
    shelf = Shelf(9 * SIZE, {3: TimeoutError()})
    scan = PageNumberScan(shelf, Listing(), pages_at_once=1)
    with pytest.raises(TimeoutError):
        _ = [chunk async for chunk in scan.read(fetch)]
    assert sum([len(chunk.rows) async for chunk in scan.read(fetch)]) == 8 * SIZE
    assert shelf.calls[:7] == [1, 3, 2, 1, 3, 2, 1]


@pytest.mark.parametrize("name", ["easytools"])
async def test_the_last_page_is_read_until_it_is_the_same_twice(provider, scan):
    provider.page_size, lengths = 12, [2, 3]

    def cut(_, rows):
        if len(rows) == 9 and lengths:
            del rows[lengths.pop(0) :]

    script(provider, edit_rows=cut)
    assert await scan() == serials(provider)


@pytest.mark.parametrize("name", ["easytools"])
async def test_a_clock_that_stands_still_spares_no_second_reading(provider, scan, monkeypatch):
    monkeypatch.setattr(Clock, "__call__", lambda _: 1.8e9)
    provider.page_size = 25
    await scan()
    assert [call.query["page"] for call in provider.calls] == ["1", "2", "1", "2"]


@pytest.mark.parametrize("name", ["easytools"])
async def test_a_repeated_scan_takes_no_cached_page_after_one_that_was_read_anew(
    start, provider, scan, name
):
    client = start(cache={"ttl_seconds": 30})
    script(provider, {2: lambda _: client.clock.skip(20)})
    await scan(client)
    client.clock.skip(20)  # Only the first page has expired.
    bills = sorted(provider.bills.values(), key=lambda bill: bill.issued_at)
    provider.remove(bills[-1])
    add_beside(provider, bills[0])
    provider.calls.clear()
    assert await scan(client) == serials(provider)
    assert len(provider.calls) == 8
