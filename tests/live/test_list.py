import asyncio
from datetime import timedelta

import pytest

from gateway.sandbox import Sandbox
from tests.support import oracle
from tests.support.harness import (
    PROVIDERS,
    call_count,
    codes,
    first,
    forget_calls,
    gid,
    hold,
    rewrite,
    until,
)

HEADER = "number total { amount } status issueDate"
SORTED = ("easytools", "tamio", "alguna")


@pytest.fixture
async def sandbox():
    async with Sandbox(130) as sandbox:
        yield sandbox


def look_ups(simulator):
    return [call for call in simulator.calls if not call.path.endswith(("/invoices", "/list"))]


def keys_of(sandbox, *names):
    return {key for key in oracle.matching(sandbox) if key[0] in names}


class TestCalls:
    async def test_the_first_page_costs_few_calls_cold_and_none_warm(self, client, sandbox):
        page = await client.page(selection=HEADER)
        counts = {name: len(simulator.calls) for name, simulator in sandbox.items()}
        assert counts == {
            "easytools": 1,
            "hyfin": 1,
            "tamio": 1,
            "aitronos": 2,
            "alguna": 1 + 16,
            "stripe": 2,
        }
        assert {name for name, _ in page.keys} == set(PROVIDERS)
        forget_calls(sandbox)
        assert (await client.page(selection=HEADER)).edges == page.edges
        for name, native_id in page.keys:
            await client.invoice(name, native_id, HEADER)
        assert call_count(sandbox) == 0

    async def test_sources_are_read_side_by_side(self, client, sandbox):
        releases = [hold(simulator) for simulator in sandbox.values()]
        asking = asyncio.create_task(client.page())
        await until(lambda: all(simulator.in_flight for simulator in sandbox.values()))
        for release in releases:
            release.set()
        assert len((await asking).keys) == 20

    async def test_paging_through_is_free_the_second_time(self, client, sandbox):
        keys = await client.all_keys(30)
        forget_calls(sandbox)
        assert await client.all_keys(30) == keys
        assert call_count(sandbox) == 0

    async def test_page_50_costs_what_page_2_does(self, start, sandbox):
        settings = {"server": {"secret": "shared"}}
        pages = await start(**settings).all_pages(10)
        costs = []
        for before in (pages[0], pages[48]):
            forget_calls(sandbox)
            await start(**settings).page(10, before.end, selection=HEADER)
            costs.append({name: len(simulator.calls) for name, simulator in sandbox.items()})
        assert all(costs[1][name] <= costs[0][name] + 1 for name in PROVIDERS), costs

    async def test_details_are_read_only_for_the_page_and_only_where_needed(self, client, sandbox):
        page = await client.page(selection="lineItems { sku } customer { name }")
        for name in ("easytools", "aitronos"):
            assert len(look_ups(sandbox[name])) == sum(source == name for source, _ in page.keys)
        assert {call.query["include"] for call in look_ups(sandbox["easytools"])} == {"customer"}
        assert look_ups(sandbox["hyfin"]) == look_ups(sandbox["tamio"]) == []

    async def test_a_field_that_a_source_never_has_costs_nothing(self, start, sandbox):
        await start("easytools", "aitronos").page(selection="dueDate isOverdue description")
        assert look_ups(sandbox["easytools"]) == look_ups(sandbox["aitronos"]) == []

    async def test_a_summary_neither_hides_nor_replaces_a_detail(self, start, sandbox):
        client, bills = start("easytools"), list(sandbox["easytools"].bills)
        await client.invoice("easytools", bills[-1], "lineItems { sku }")
        await client.page()
        for native_id in bills[-2:]:
            assert (await client.invoice("easytools", native_id, "lineItems { sku }"))["lineItems"]
        assert len(look_ups(sandbox["easytools"])) == 2

    async def test_filters_are_sent_to_the_providers_that_take_them(self, client, sandbox):
        customers = [gid("Customer", name, first(sandbox[name]).customer.id) for name in PROVIDERS]
        where = {
            "status": ["VOID", "FAILED"],
            "currency": "eur",
            "issuedFrom": "2020-02-02",
            "issuedTo": "2037-01-01",
            "numberContains": "0&1",
            "customerIds": customers,
            "kind": "INVOICE",
        }
        await client.page(where=where)
        sent = {
            name: simulator.calls[0].query for name, simulator in sandbox.items() if simulator.calls
        }
        assert (
            sent["easytools"].items()
            >= {
                "type": "invoice",
                "status": "error",
                "issued_from": "2020-02-01",
                "number": "0&1",
                "customer": first(sandbox["easytools"]).customer.id,
            }.items()
        )
        assert (
            sent["alguna"].items()
            >= {
                "status": "void,canceled",
                "issue_date_gte": "2020-02-02T00:00:00Z",
                "customer_id": first(sandbox["alguna"]).customer.id,
            }.items()
        )
        assert sent["tamio"].keys() >= {"currency", "from", "to", "customer_id"}
        assert "hyfin" not in sent  # Its site bills in dollars.

    @pytest.mark.parametrize(
        ("where", "called"),
        [
            ({"direction": "PAYABLE"}, {"aitronos"}),
            ({"kind": "CORRECTION"}, {"easytools"}),
            ({"status": []}, set()),
        ],
    )
    async def test_a_source_that_cannot_match_is_not_called(self, client, sandbox, where, called):
        await client.page(where=where)
        assert {name for name, simulator in sandbox.items() if simulator.calls} == called

    async def test_reading_stops_past_issued_from_even_if_the_provider_does_not(
        self, start, sandbox
    ):
        shop = sandbox["easytools"]

        async def ignore_filters(request):
            return shop.respond(
                request.clone(rel_url=request.rel_url.with_query(page=request.query["page"]))
            )

        shop.intercept = ignore_filters
        where = {
            "issuedFrom": list(shop.bills.values())[-8].created_at.date().isoformat(),
            "sources": ["easytools"],
        }
        assert set(await start().all_keys(where=where)) == oracle.matching(sandbox, where).keys()
        assert len(shop.calls) == 1

    async def test_extreme_dates_are_filters_like_any_other(self, start):
        client = start(each={"timezone": "Pacific/Kiritimati"})
        for earliest, latest in [("0001-01-01", "9999-12-31"), ("0001-01-02", "9999-12-30")]:
            page = await client.page(where={"issuedFrom": earliest, "issuedTo": latest})
            assert (len(page.keys), page.errors) == (20, [])


class TestOrder:
    async def test_undated_invoices_keep_their_sources_place(self, start, sandbox):
        easytools = await start("easytools").page(selection="issueDate")
        alguna = (await start("alguna").all_pages(selection="issueDate"))[-1]
        assert easytools.nodes[0]["issueDate"] is alguna.nodes[-1]["issueDate"] is None

    async def test_an_undated_invoice_that_we_sort_goes_by_its_creation(self, start, sandbox):
        bills = list(sandbox["hyfin"].bills.values())
        bills[-5].issued_at = None
        assert (await start("hyfin").page(9)).keys == [
            ("hyfin", bill.id) for bill in bills[:-10:-1]
        ]

    @pytest.mark.parametrize("name", SORTED)
    @pytest.mark.parametrize("is_one_moment", [True, False])
    @pytest.mark.parametrize(
        "gone", [slice(29, 30), slice(10, 30), slice(0, 30), slice(0, 70)], ids=str
    )
    async def test_paging_survives_the_removal_of_what_was_read(
        self, start, sandbox, name, is_one_moment, gone
    ):
        simulator, client = sandbox[name], start(name)
        for bill in simulator.bills.values() if is_one_moment else ():
            bill.issued_at = first(simulator).created_at
        everything = await client.all_keys()
        page = await client.page(30)
        for _, native_id in everything[gone]:
            simulator.remove(simulator.bills[native_id])
        client.clock.skip(31)
        assert await client.all_keys(after=page.end) == everything[max(30, gone.stop) :]

    @pytest.mark.parametrize("name", PROVIDERS)
    async def test_paging_survives_several_pages_of_new_invoices(self, start, sandbox, name):
        simulator, client = sandbox[name], start(name)
        everything = await client.all_keys()
        page = await client.page(30)
        newest = list(simulator.bills.values())[-1]
        for second in range(1, 220):
            at = newest.created_at + timedelta(seconds=second)
            simulator.add(newest, issued_at=at, created_at=at)
        client.clock.skip(31)
        assert await client.all_keys(after=page.end) == everything[30:]

    @pytest.mark.parametrize("name", SORTED)
    async def test_a_removal_between_a_cached_page_and_the_next_loses_nothing(
        self, start, sandbox, name
    ):
        everything, client = await start(name).all_keys(), start(name)
        page = await client.page(10)
        sandbox[name].remove(sandbox[name].bills[page.keys[0][1]])
        assert await client.all_keys(after=page.end) == everything[10:]

    async def test_an_invoice_that_moves_does_not_take_the_cursor_with_it(self, start, sandbox):
        shop, client = sandbox["easytools"], start("easytools")
        everything = await client.all_keys()
        page = await client.page(2)
        pending = shop.bills[page.keys[-1][1]]
        pending.state, pending.issued_at = "issued", list(shop.bills.values())[-10].created_at
        shop.touch(pending)
        client.clock.skip(31)
        assert await client.all_keys(after=page.end) == everything[2:]


class TestCursors:
    async def test_page_info_gives_the_cursors_and_says_whether_more_pages_exist(self, client):
        one, *_, last = await client.all_pages()
        assert one.info == {
            "hasNextPage": True,
            "hasPreviousPage": False,
            "startCursor": one.edges[0]["cursor"],
            "endCursor": one.edges[-1]["cursor"],
        }
        assert (last.info["hasPreviousPage"], len(last.keys)) == (True, 80)
        assert (await client.page(80, (await client.all_pages())[-2].end)).has_next is False
        assert (await client.page(after=last.end)).info["endCursor"] is None

    async def test_every_edges_cursor_works_on_another_gateway(self, start):
        settings = {"server": {"secret": "shared"}}
        page, other = await start(**settings).page(40), start(**settings)
        for index, edge in enumerate(page.edges[:-3]):
            assert (await other.page(3, edge["cursor"])).keys == page.keys[index + 1 : index + 4]

    async def test_a_cursor_is_tied_to_its_filter_and_cannot_be_altered(self, client):
        query = "query($c: String, $f: InvoiceFilter) { invoices(after: $c, filter: $f) { nodes { id } } }"
        cursor = (await client.page(where={"isOverdue": False})).end
        altered = [
            cursor[:-1],
            cursor + "A",
            cursor[:9] + ("A" if cursor[9] != "A" else "B") + cursor[10:],
            "",
            "é",
        ]
        cases = [
            (cursor, None),
            (cursor, {"isOverdue": True}),
            *((text, {"isOverdue": False}) for text in altered),
        ]
        for text, where in cases:
            assert codes(await client.ask(query, {"c": text, "f": where})) == ["BAD_USER_INPUT"]

    @pytest.mark.parametrize("customers", [0, 1, 2, 4])
    async def test_the_largest_cursor_of_five_sources_is_under_2_kb(
        self, start, sandbox, customers
    ):
        shop = sandbox["easytools"]
        client = start(sources=dict.fromkeys("abcde", shop.settings()))
        parties = sorted({bill.customer.id for bill in shop.bills.values()})[:customers]
        where = {"paymentStatus": ["PAID"]}
        where |= (
            {"customerIds": [gid("Customer", s, p) for s in "abcde" for p in parties]}
            if customers
            else {}
        )
        for bill in list(shop.bills)[-25:-23]:
            shop.fail(500, path=bill)
        assert 500 < len((await client.page(100, where=where)).end) < 2048


class TestFailures:
    @pytest.mark.parametrize("name", PROVIDERS)
    async def test_a_failed_sources_invoices_come_later(self, client, sandbox, name):
        sandbox[name].fail(503)
        page = await client.page(50)
        assert [(e["source"], e["nativeId"], e["code"]) for e in page.errors] == [
            (name, None, "PROVIDER_UNAVAILABLE")
        ]
        assert len(page.keys) == 50
        sandbox[name].faults.clear()
        assert sorted(page.keys + await client.all_keys(after=page.end)) == sorted(
            oracle.matching(sandbox)
        )

    async def test_a_hanging_source_costs_one_deadline(self, start, sandbox):
        sandbox["alguna"].fail("hang", path="/invoices/")
        sources = sandbox.sources()
        sources["alguna"]["timeout_seconds"] = 0.5
        page = await start(sources=sources).page()
        assert {(e["source"], e["code"]) for e in page.errors} <= {
            ("alguna", "PROVIDER_TIMEOUT"),
            ("alguna", "PROVIDER_UNAVAILABLE"),
        }
        assert (len(page.keys), bool(page.errors)) == (20, True)
        assert len(look_ups(sandbox["alguna"])) <= 20

    @pytest.mark.parametrize("name", PROVIDERS)
    async def test_an_unreadable_invoice_is_named_once_and_the_rest_arrive(
        self, start, sandbox, name
    ):
        broken = list(sandbox[name].bills)[-4]

        def damage(data):
            rows = next(value for value in data.values() if isinstance(value, list))
            for row in rows:
                if broken in (row.get("id"), row.get("external_id")):
                    row.update(currency=None, totals=None)

        rewrite(sandbox[name], lambda data: None if "id" in data else damage(data))
        pages = await start(name).all_pages(7)
        assert [(e["nativeId"], e["code"]) for p in pages for e in p.errors] == [
            (broken, "PROVIDER_BAD_RESPONSE")
        ]
        assert {key for page in pages for key in page.keys} == keys_of(sandbox, name) - {
            (name, broken)
        }

    @pytest.mark.parametrize(("times", "arrives"), [(4, True), (None, False)])
    async def test_one_failing_look_up_holds_nothing_up_and_is_tried_again(
        self, start, sandbox, times, arrives
    ):
        alguna, client = sandbox["alguna"], start("alguna")
        broken = list(alguna.bills)[-2]
        alguna.fail(500, path=broken, times=times)
        one, *rest = await client.all_pages()
        assert ([e["nativeId"] for e in one.errors], len(one.keys)) == ([broken], 100)
        keys = [key for page in (one, *rest) for key in page.keys]
        assert sorted(keys) == sorted(
            keys_of(sandbox, "alguna") - (set() if arrives else {("alguna", broken)})
        )

    async def test_a_failed_detail_nulls_its_fields_and_keeps_the_row(self, start, sandbox):
        sandbox["aitronos"].fail(500, path="/invoices/")
        body = await start("aitronos").ask(
            "{ invoices(first: 2) { nodes { status lineItems { sku } } } }"
        )
        assert body["data"]["invoices"]["nodes"] == [{"status": "ISSUED", "lineItems": None}] * 2
        assert codes(body) == ["PROVIDER_UNAVAILABLE"] * 2
        assert len(look_ups(sandbox["aitronos"])) == 2 * 4

    @pytest.mark.parametrize("ttl", [0, 30])
    @pytest.mark.parametrize(
        "limit", [{"max_provider_calls": 15}, {"max_scan_invoices": 20}], ids=str
    )
    async def test_a_filter_that_reaches_a_limit_moves_on_in_order(
        self, start, sandbox, ttl, limit
    ):
        client = start(*SORTED, limits=limit, cache={"ttl_seconds": ttl})
        where = {"paymentStatus": ["PARTIALLY_PAID"], "sources": list(SORTED)}
        pages = await client.all_pages(20, where=where)
        assert {error["code"] for error in pages[0].errors} == {"LIMIT_EXCEEDED"}
        assert next(iter(limit)) in pages[0].errors[0]["message"]
        assert len({page.end for page in pages}) == len(pages) > 3
        expected, keys = (
            oracle.matching(sandbox, where),
            [key for page in pages for key in page.keys],
        )
        assert sorted(keys) == sorted(expected)
        assert oracle.is_newest_first(expected[key] for key in keys)

    async def test_a_list_in_another_shape_says_what_was_expected(self, start, sandbox):
        rewrite(sandbox["tamio"], lambda data: {"results": []})
        (error,) = (await start("tamio").page()).errors
        assert "'invoices'" in error["message"]

    async def test_a_provider_that_ignores_paging_does_not_loop(self, start, sandbox):
        shop = sandbox["easytools"]

        async def always_page_one(request):
            return shop.respond(request.clone(rel_url=request.rel_url.with_query(page=1)))

        shop.intercept = always_page_one
        page = await start("easytools").page(100)
        assert (len(page.keys), [e["code"] for e in page.errors], len(shop.calls)) == (
            25,
            ["PROVIDER_BAD_RESPONSE"],
            2,
        )
