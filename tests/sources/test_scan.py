"""The strict scan, seen through totals: each test has the provider do one thing to its list."""

from datetime import timedelta

import pytest

from gateway.sandbox import Sandbox
from tests.support import lists
from tests.support.harness import PROVIDERS

each_provider = pytest.mark.parametrize("name", PROVIDERS)
each_paged = pytest.mark.parametrize("name", [name for name in PROVIDERS if name != "hyfin"])
SIZE = 10


@pytest.fixture
async def sandbox(name, monkeypatch):
    async with Sandbox(45, only=[name]) as sandbox:
        lists.set_page_size(sandbox, monkeypatch, SIZE)
        lists.price_in_bits(sandbox[name])
        for bill in sandbox[name].bills.values():
            bill.state, bill.issued_at = "issued", bill.created_at
        yield sandbox


@pytest.fixture
def provider(sandbox, name):
    return sandbox[name]


@pytest.fixture
def scan(start):
    async def scan(client=None):
        """The serial numbers that a sum counts, or None if it is incomplete."""
        totals = await (client or start()).totals(sums="total { minorUnits }")
        (group,) = totals["groups"] or [{"count": 0, "total": {"minorUnits": 0}}]
        serials = lists.serials_in(group["total"])
        assert len(serials) == group["count"]
        return serials if totals["isComplete"] else None

    return scan


def serials(provider):
    return {bill.serial for bill in provider.bills.values()}


def script(provider, before=None, edit_rows=None):
    """Runs `before[n]` ahead of the nth call. It gets the bills of each earlier answer."""
    answers = []

    def record(rows):
        if edit_rows:
            edit_rows(len(answers) + 1, rows)
        answers.append([provider.bills[lists.id_of(row)] for row in rows])

    async def intercept(request):
        (before or {}).get(len(answers) + 1, lambda _: None)(answers)
        return lists.edited(provider, request, record)

    provider.intercept = intercept


def add_beside(provider, bill):
    """A new bill, listed next to that one."""
    at = bill.created_at + timedelta(seconds=1)
    added = provider.add(bill, created_at=at, issued_at=at)
    return lists.touch_apart(provider, lists.set_bit(added))


@pytest.mark.parametrize(
    ("name", "calls"),
    # 45 rows: five pages of 10, three of them read twice; a feed; spans that Tamio can start; five
    # that overlap by a row; and those five with one call for the count; and five that follow an id.
    [("easytools", 8), ("hyfin", 5), ("tamio", 7), ("aitronos", 5), ("alguna", 6), ("stripe", 5)],
)
async def test_a_scan_of_an_idle_list_costs_its_proof_and_then_nothing(
    start, provider, scan, calls
):
    client = start()
    assert await scan(client) == await scan(client) == serials(provider)
    assert len(provider.calls) == calls


@each_provider
async def test_an_empty_account_is_complete_after_two_calls_at_most(provider, scan):
    provider.bills.clear()
    assert await scan() == set()
    assert len(provider.calls) <= 2


@each_provider
@pytest.mark.parametrize("call", [2, 3, 4])
@pytest.mark.parametrize("removed", [1, 3])
async def test_removing_rows_that_were_read_loses_no_other(provider, scan, call, removed):
    def remove(answers):
        for bill in answers[0][:removed]:
            provider.remove(bill)

    script(provider, {call: remove})
    assert await scan() >= serials(provider)


@each_paged
async def test_a_removal_is_seen_though_an_addition_keeps_the_count(provider, scan):
    unread = list(provider.bills.values())[2]

    def swap(answers):
        provider.remove(answers[0][0])
        add_beside(provider, unread)

    before = serials(provider)
    script(provider, {2: swap})
    assert await scan() >= serials(provider) & before


@each_provider
@pytest.mark.parametrize("added", [1, 25])
async def test_additions_count_nothing_twice(provider, scan, added):
    before = serials(provider)
    script(
        provider, {2: lambda answers: [add_beside(provider, answers[0][0]) for _ in range(added)]}
    )
    assert before <= await scan() <= serials(provider)


@pytest.mark.parametrize("name", ["easytools", "tamio", "alguna"])
async def test_a_new_invoice_at_the_top_costs_no_second_reading_of_the_list(provider, scan):
    await scan()
    at_rest = len(provider.calls)
    provider.calls.clear()
    script(provider, {2: lambda answers: add_beside(provider, answers[0][0])})
    assert await scan() == serials(provider)
    assert len(provider.calls) <= at_rest + 3


@pytest.mark.parametrize("name", ["tamio"])
async def test_a_row_whose_date_moves_it_down_is_no_proof_of_a_join(provider, scan):
    def move_the_last_row_and_close_the_gap(answers):
        newest_first = sorted(provider.bills.values(), key=lambda b: b.issued_at, reverse=True)
        answers[0][-1].issued_at = newest_first[SIZE].issued_at - timedelta(seconds=1)
        provider.remove(answers[0][0])
        add_beside(provider, newest_first[-1])

    before = serials(provider)
    script(provider, {2: move_the_last_row_and_close_the_gap})
    assert await scan() >= serials(provider) & before


@each_provider
@pytest.mark.parametrize("call", [1, 2, 5])
@pytest.mark.parametrize("dropped", [-1, 2], ids=["last row", "middle row"])
async def test_a_page_that_is_short_once_is_read_on_and_made_good(provider, scan, call, dropped):
    if (provider.name, call) == ("stripe", 5):
        call = 4  # It gives no count, so nothing could show that its last page is short.
    script(provider, edit_rows=lambda number, rows: number == call and rows.pop(dropped))
    assert await scan() == serials(provider)


@each_provider
async def test_a_row_dropped_from_a_page_is_not_made_up_for_by_a_new_one(provider, scan):
    def swap(answers):
        provider.remove(answers[0][0])
        add_beside(provider, next(iter(provider.bills.values())))

    before = serials(provider)
    script(provider, {4: swap}, lambda number, rows: number == 2 and rows.pop(4))
    assert await scan() >= serials(provider) & before


@pytest.mark.parametrize("name", [name for name in PROVIDERS if name != "stripe"])
async def test_a_row_that_the_list_counts_but_never_sends_is_reported(start, provider):
    hidden = list(provider.bills)[20]

    def hide(_, rows):
        rows[:] = [row for row in rows if lists.id_of(row) != hidden]

    script(provider, edit_rows=hide)
    totals = await start().totals(sums="")
    assert [group["count"] for group in totals["groups"]] == [44]
    assert ["some may be missing" in e["message"] for e in totals["sourceErrors"]] == [True]


@pytest.mark.parametrize("name", ["tamio", "aitronos", "alguna", "stripe"])
@pytest.mark.parametrize("cap", [1, 4])
async def test_a_provider_that_caps_its_pages_is_read_whole(provider, scan, name, cap):
    async def intercept(request):
        key = "per_page" if name == "tamio" else "limit"
        size = {key: min(cap, int(request.query[key]))}
        return provider.respond(request.clone(rel_url=request.rel_url.update_query(size)))

    provider.intercept = intercept
    assert await scan() == serials(provider)


@pytest.mark.parametrize("name", ["alguna"])
async def test_a_cut_last_page_is_not_believed_without_a_count(provider, scan):
    for bill in list(provider.bills.values())[8:]:
        provider.remove(bill)
    script(provider, edit_rows=lambda _, rows: rows.__delitem__(slice(3, None)))
    assert await scan() == serials(provider)


@each_paged
async def test_a_provider_that_ignores_paging_is_reported(provider, scan):
    async def intercept(request):
        start = {k: v for k, v in {"page": 1, "offset": 0, "skip": 0}.items() if k in request.query}
        url = request.rel_url.without_query_params("starting_after").update_query(start)
        return provider.respond(request.clone(rel_url=url))

    provider.intercept = intercept
    assert await scan() is None
    assert len(provider.calls) < 60


@pytest.mark.parametrize(
    ("name", "key"),
    [("easytools", "pagination"), ("tamio", "total_results"), ("alguna", "pagination")],
)
async def test_a_list_without_counts_is_read_to_an_empty_page(provider, scan, key):
    async def intercept(request):
        response = provider.respond(request)
        response.body = response.body.replace(f'"{key}"'.encode(), b'"other"')
        return response

    provider.intercept = intercept
    assert await scan() == serials(provider)


@pytest.mark.parametrize("name", ["easytools"])
async def test_a_second_reading_never_comes_from_the_cache(start, provider, scan):
    client = start()
    await client.page(5)
    script(provider, {2: lambda answers: provider.remove(answers[0][0])})
    assert await scan(client) >= serials(provider)


@each_provider
async def test_a_failure_on_a_later_page_is_reported(provider, scan):
    script(provider, {3: lambda _: provider.fail(400)})
    answer = provider.intercept

    async def intercept(request):
        return None if provider.faults else await answer(request)

    provider.intercept = intercept
    assert await scan() is None
