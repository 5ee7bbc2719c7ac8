"""The scan's rarer turns: faults that come together, what they cost, and going on later."""

from datetime import timedelta

import pytest

from gateway.infra.http.budget import CallBudget
from gateway.model.errors import ProviderBadResponse
from gateway.plugin.listing import Listing
from gateway.sandbox.wire import json_response
from tests.sources import test_scan
from tests.sources.test_scan import add_beside, each_paged, each_provider, script, serials
from tests.support import lists
from tests.support.harness import exact, rewrite

sandbox, provider, scan = test_scan.sandbox, test_scan.provider, test_scan.scan

COUNTS = {
    "easytools": "pagination",
    "tamio": "total_results",
    "alguna": "pagination",
}
CALLS_AT_REST = {"easytools": 8, "hyfin": 5, "tamio": 7, "aitronos": 5, "alguna": 6}


def without_counts(provider):
    """On top of whatever else the provider has been told to do."""
    earlier = provider.intercept

    async def intercept(request):
        data = exact((await earlier(request) if earlier else provider.respond(request)).body)
        del data[COUNTS[provider.name]]
        return json_response(data)

    provider.intercept = intercept


def newest(provider):
    return max(provider.bills.values(), key=lambda bill: bill.created_at)


def oldest_first(provider):
    return sorted(provider.bills.values(), key=lambda bill: bill.created_at)


@pytest.mark.parametrize("name", ["easytools", "tamio", "alguna"])
@pytest.mark.parametrize("row", [4, 24], ids=["first page", "third page"])
async def test_new_invoices_do_not_make_up_for_a_row_dropped_all_through_a_pass(
    provider, scan, name, row
):
    hidden, second_pass = oldest_first(provider)[-row].id, CALLS_AT_REST[name] + 1

    def hide(number, rows):
        if number < second_pass:
            rows[:] = [one for one in rows if lists.id_of(one) != hidden]

    def add_a_page(_):
        for _ in range(10):
            add_beside(provider, newest(provider))

    before = serials(provider)
    script(provider, {second_pass: add_a_page}, hide)
    assert await scan() >= before


@pytest.mark.parametrize("name", ["hyfin"])
async def test_a_new_invoice_does_not_make_up_for_a_short_first_page(provider, scan):
    before = serials(provider)
    add = {3: lambda _: add_beside(provider, newest(provider))}
    script(provider, add, lambda number, rows: number == 1 and rows.pop(4))
    assert await scan() >= before


@pytest.mark.parametrize("name", ["tamio"])
async def test_a_row_that_moves_within_its_day_is_no_proof_of_a_join(provider, scan):
    noon = newest(provider).issued_at.replace(hour=12, minute=0)
    for bill in provider.bills.values():
        bill.created_at = bill.issued_at = noon + timedelta(minutes=bill.serial)

    def move_the_last_row_and_close_the_gap(answers):
        answers[0][-1].issued_at -= timedelta(seconds=90)
        provider.remove(answers[0][0])
        add_beside(provider, oldest_first(provider)[0])

    before = serials(provider)
    script(provider, {2: move_the_last_row_and_close_the_gap})
    assert await scan() >= serials(provider) & before


@pytest.mark.parametrize("name", ["hyfin"])
@pytest.mark.parametrize("has_count", [True, False])
async def test_ties_that_a_feed_cannot_pass_are_reported_after_one_pass(provider, scan, has_count):
    for bill in oldest_first(provider)[:15]:
        bill.updated_at = oldest_first(provider)[0].created_at
    if not has_count:
        rewrite(provider, lambda data: data.update(records_matched=None, limit=10))
    assert await scan() is None
    assert len(provider.calls) < 10


@pytest.mark.parametrize("name", ["tamio", "alguna"])
async def test_without_counts_a_short_page_is_not_the_end(provider, scan):
    script(provider, edit_rows=lambda number, rows: number == 1 and rows.pop())
    without_counts(provider)
    assert await scan() == serials(provider)


@pytest.mark.parametrize("name", ["easytools", "alguna"])
async def test_a_list_that_never_ends_is_given_up(provider, scan):
    async def first_page(request):
        start = {k: v for k, v in {"page": 1, "offset": 0}.items() if k in request.query}
        return provider.respond(request.clone(rel_url=request.rel_url.update_query(start)))

    provider.intercept = first_page
    without_counts(provider)
    assert await scan() is None
    assert len(provider.calls) < 60


@pytest.mark.parametrize("name", ["aitronos"])
async def test_a_list_that_never_stands_still_says_so(start, provider):
    async def add_and_shorten(request):
        if request.query["skip"] != "0":
            return None
        add_beside(provider, newest(provider))
        return lists.edited(provider, request, list.pop)

    provider.intercept = add_and_shorten
    (error,) = (await start().totals(sums=""))["sourceErrors"]
    assert "kept changing its list" in error["message"]


@pytest.mark.parametrize("name", ["easytools"])
async def test_a_failed_second_reading_ends_the_scan_with_its_own_error(start, provider):
    async def refuse_the_second_reading(request):
        is_first_page = request.query["page"] == "1"
        return provider._error(401, "No") if is_first_page and len(provider.calls) > 1 else None

    provider.intercept = refuse_the_second_reading
    (error,) = (await start().totals(sums=""))["sourceErrors"]
    assert error["code"] == "PROVIDER_AUTH_FAILED"
    assert [call.query["page"] for call in provider.calls].count("1") == 2


@pytest.mark.parametrize("name", ["alguna"])
async def test_a_response_is_not_taken_for_the_failed_one_before_it(start, provider):
    async def refuse(request):
        return provider._error(400, "No") if request.query["offset"] == "18" else None

    provider.intercept = refuse
    totals = await start().totals(sums="")
    assert (totals["isComplete"], totals["groups"][0]["count"]) == (False, 19)
    assert [call.query["offset"] for call in provider.calls].count("18") == 1


class TestCost:
    @pytest.mark.parametrize("name", ["easytools", "tamio", "aitronos", "alguna"])
    async def test_pages_are_read_side_by_side(self, provider, scan):
        provider.latency = 0.02
        await scan()
        assert provider.most_in_flight >= 3

    @pytest.mark.parametrize("name", ["aitronos", "alguna"])
    async def test_a_cap_is_learnt_from_two_pages(self, provider, scan):
        async def cap(request):
            limit = min(4, int(request.query["limit"]))
            return provider.respond(
                request.clone(rel_url=request.rel_url.update_query(limit=limit))
            )

        provider.intercept = cap
        await scan()
        limits = [call.query["limit"] for call in provider.calls]
        assert limits[:4] == ["10", "10", "4", "4"]

    @pytest.mark.parametrize("name", ["aitronos", "alguna"])
    @pytest.mark.parametrize("length", [0, 4])
    async def test_one_short_page_is_no_cap(self, provider, scan, length):
        def cut(number, rows):
            if number == 1 or (number == 2 and not length):
                del rows[length:]

        script(provider, edit_rows=cut)
        assert await scan() == serials(provider)
        assert {call.query["limit"] for call in provider.calls} <= {"10", "1"}

    @pytest.mark.parametrize("name", ["aitronos"])
    async def test_pages_read_ahead_of_a_short_one_are_dropped(self, provider, scan):
        script(provider, edit_rows=lambda number, rows: number == 3 and rows.pop())
        assert await scan() == serials(provider)
        assert provider.calls[5].query["skip"] == "26"  # The last row that it had.

    @pytest.mark.parametrize("name", ["aitronos"])
    async def test_pages_that_cannot_overlap_are_not_read_ahead(self, provider, scan):
        async def cap(request):
            return provider.respond(request.clone(rel_url=request.rel_url.update_query(limit=1)))

        provider.intercept = cap
        await scan()
        assert provider.most_in_flight == 1
        assert len(provider.calls) <= 4 * 45  # Two passes, since the first had a short page.

    @pytest.mark.parametrize("name", ["stripe"])
    async def test_a_deleted_draft_gives_way_to_the_row_before_it(self, provider, scan):
        before, draft = oldest_first(provider)[-19], oldest_first(provider)[-20]
        draft.state, draft.issued_at = "draft", None
        script(provider, {3: lambda _: draft.id in provider.bills and provider.remove(draft)})
        assert await scan() == serials(provider)
        followed = [call.query.get("starting_after") for call in lists.list_calls(provider)]
        assert followed[2:4] == [draft.id, before.id]

    @pytest.mark.parametrize("name", ["aitronos"])
    async def test_a_scan_reads_one_page_at_a_time_after_a_setback(self, provider, scan):
        script(provider, {2: lambda answers: [provider.remove(one) for one in answers[0][:7]]})
        await scan()
        assert [call.query["skip"] for call in provider.calls][5:7] == ["4", "0"]


class TestResuming:
    """As the mirror uses a scan."""

    @pytest.fixture
    def source(self, start, name):
        return start().runtime.sources[name]

    @pytest.fixture
    def fetch(self, source):
        return source.uncached_fetch(CallBudget.of(100))

    @pytest.fixture
    def new_scan(self, source):
        return lambda: source.pager.scan(Listing(), pages_at_once=1)

    async def read(self, scan, fetch, answers=100):
        ids = set()
        async for chunk in scan.read(fetch):
            ids |= chunk.rows.keys()
            if (answers := answers - 1) == 0:
                break
        return ids

    @each_provider
    @pytest.mark.parametrize("answers", [0, 2])
    async def test_a_bookmark_spares_what_was_read(self, provider, new_scan, fetch, answers):
        earlier, later = new_scan(), new_scan()
        ids = await self.read(earlier, fetch, answers) if answers else set()
        later.resume(earlier.bookmark())
        rest = await self.read(later, fetch)
        assert (ids | rest, later.gaps) == (provider.bills.keys(), [])
        assert len(ids & rest) <= 10

    @each_paged
    async def test_a_row_dropped_before_the_bookmark_is_made_good(self, provider, new_scan, fetch):
        script(provider, edit_rows=lambda number, rows: number == 1 and rows.pop(4))
        earlier, later = new_scan(), new_scan()
        ids = await self.read(earlier, fetch, 2)
        later.resume(earlier.bookmark())
        ids |= await self.read(later, fetch)
        assert (ids, later.gaps, later.given) == (provider.bills.keys(), [], 45)

    @pytest.mark.parametrize("name", ["stripe"])
    async def test_a_row_dropped_before_the_bookmark_is_found_even_if_no_row_follows(
        self, provider, new_scan, fetch
    ):
        script(provider, edit_rows=lambda number, rows: number == 2 and rows.pop(4))
        earlier, later = new_scan(), new_scan()
        ids = await self.read(earlier, fetch, 4)
        for bill in oldest_first(provider)[:5]:
            provider.remove(bill)
        later.resume(earlier.bookmark())
        assert ids | await self.read(later, fetch) == provider.bills.keys()

    @pytest.mark.parametrize("name", ["hyfin"])
    async def test_a_second_pass_does_not_set_a_feed_back(self, provider, new_scan, fetch):
        script(provider, edit_rows=lambda number, rows: number == 1 and rows.pop(4))
        scan = new_scan()
        await self.read(scan, fetch, 5)
        end = scan.change_bookmark
        await self.read(scan, fetch, 1)
        assert (len(provider.calls), scan.change_bookmark) == (6, end)

    @pytest.mark.parametrize("name", ["aitronos"])
    async def test_a_second_pass_has_no_bookmark(self, provider, new_scan, fetch):
        script(provider, edit_rows=lambda number, rows: number == 1 and rows.pop(4))
        scan = new_scan()
        await self.read(scan, fetch, 6)
        assert scan.bookmark() is None

    @pytest.mark.parametrize(
        ("name", "calls"), [("easytools", 1), ("tamio", 0), ("aitronos", 0), ("alguna", 1)]
    )
    async def test_the_count_takes_a_call_at_most(self, provider, new_scan, fetch, calls):
        scan = new_scan()
        assert await scan.provider_count(fetch) is None
        await self.read(scan, fetch, 1)
        assert (await scan.provider_count(fetch), len(provider.calls)) == (45, 1 + calls)
        await self.read(scan, fetch)
        provider.calls.clear()
        assert (await scan.provider_count(fetch), len(provider.calls)) == (45, 0)

    @pytest.mark.parametrize("name", ["easytools", "alguna"])
    async def test_a_count_that_cannot_be_read_is_never_guessed(self, provider, new_scan, fetch):
        counted, uncounted = new_scan(), new_scan()
        await self.read(counted, fetch, 1)
        without_counts(provider)
        await self.read(uncounted, fetch, 1)
        assert (await uncounted.provider_count(fetch), len(provider.calls)) == (None, 2)
        provider.intercept = None
        provider.fail(400)
        with pytest.raises(ProviderBadResponse):
            await counted.provider_count(fetch)
