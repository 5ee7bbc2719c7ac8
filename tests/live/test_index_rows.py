"""The rows of an index, through many changes of their dates."""

import random
from datetime import timedelta

from msgspec.structs import replace

from gateway.infra.http.budget import CallBudget
from gateway.live import rows as index_rows
from gateway.live.rows import IndexRows, ReadTime
from gateway.model.records import ALL_PARTS, Needs, Part
from gateway.plugin.listing import Row
from tests.support.harness import first


async def test_an_index_keeps_the_newest_rows_and_the_very_newest_whole(
    start, sandbox, monkeypatch
):
    monkeypatch.setattr(index_rows, "WHOLE_ROWS", 4)
    monkeypatch.setattr(index_rows, "YIELD_EVERY", 3)
    source, chance = start("hyfin").runtime.sources["hyfin"], random.Random(1)
    found = await source.invoice(first(sandbox["hyfin"]).id, Needs(ALL_PARTS), CallBudget.of(1))
    rows, days, whole = IndexRows(source.adapter, 10), {}, set()

    for _ in range(300):
        key = str(chance.randrange(14))
        day = 14 * chance.randrange(3) + int(key)
        issue_date = found.value.issue_date + timedelta(days=day)
        invoice = replace(found.value, issue_date=issue_date, customer_id=str(int(key) % 3))
        rows.put({key: Row(key, invoice)}, ReadTime(0, 0))
        days[key] = day
        days = {key: days[key] for key in sorted(days, key=days.get, reverse=True)[:10]}
        whole = set([one for one in days if one in whole or one == key][:4])

        listed = await rows.sorted()
        assert [row.native_id for row in listed.rows] == list(days)
        assert {r.native_id for r in listed.rows if Part.LINE_ITEMS in r.invoice.holds} == whole
        theirs = listed.of_customers(frozenset("01"))
        assert [row.native_id for row in theirs] == [key for key in days if int(key) % 3 < 2]
