"""What only the mirror can answer: without one, before its first copy, and when it is slow."""

import pytest
from sqlalchemy import text

from gateway.mirror.storage import database
from gateway.model.errors import LimitExceeded
from tests.support import oracle, reports, screens
from tests.support.harness import call_count, codes, until

QUESTIONS = [
    "invoices(last: 5) { sourceErrors { code } }",
    "invoices(orderBy: {field: TOTAL}) { sourceErrors { code } }",
    "invoices(orderBy: {field: ISSUE_DATE, direction: ASC}) { sourceErrors { code } }",
    'invoices(filter: {search: "a"}) { sourceErrors { code } }',
    'totals(filter: {customerEmail: "a@example.com"}) { sourceErrors { code } }',
    "activity { sourceErrors { code } }",
    "taxes { sourceErrors { code } }",
    "movements { sourceErrors { code } }",
    "customers { sourceErrors { code } }",
    "changes { sourceErrors { code } }",
]


@pytest.fixture
def size():
    return 24


@pytest.mark.parametrize("field", [*QUESTIONS, 'invoices(before: "x") { asOf }', "export { url }"])
async def test_mirror_required_error_names_the_setting_and_makes_no_call(client, sandbox, field):
    answer = await client.ask(f"{{ {field} }}")
    assert codes(answer) == ["MIRROR_REQUIRED"]
    assert "[mirror]" in answer["errors"][0]["message"]
    assert call_count(sandbox) == 0


async def test_page_without_a_mirror_arrives_without_its_count(start):
    answer = await start("tamio").ask(screens.PAGE, {"order": {"field": "ISSUE_DATE"}})
    assert len(answer["data"]["invoices"]["edges"]) == 20
    assert answer["data"]["invoices"]["totalCount"] is None
    assert (codes(answer), answer["errors"][0]["path"]) == (
        ["MIRROR_REQUIRED"],
        ["invoices", "totalCount"],
    )


@pytest.mark.parametrize(
    "where",
    [
        {"isOpen": True},
        {"isOpen": False},
        {"dueTo": "2100-01-01"},
        {"totalMin": "200", "totalMax": 500},
    ],
    ids=str,
)
async def test_ranges_and_further_sums_work_without_a_mirror(client, sandbox, where):
    assert sorted(await client.all_keys(where=where)) == sorted(oracle.matching(sandbox, where))
    by = ["CUSTOMER", "QUARTER", "YEAR"]
    expected = reports.totals(oracle.matching(sandbox, reports.COUNTED | where), by)
    assert reports.as_totals((await screens.totals(client, where, by))["groups"]) == expected


async def test_a_provider_without_due_dates_is_not_asked_for_a_range_of_them(start, sandbox):
    assert await start("easytools").all_keys(where={"dueFrom": "2000-01-01"}) == []
    assert call_count(sandbox) == 0


async def test_mirror_fields_report_an_unfinished_first_copy(reader, sandbox):
    client = reader("tamio")
    for field in [*QUESTIONS, "invoices { totalCount sourceErrors { code } }"]:
        answer = await client.data(f"{{ it: {field} }}")
        assert answer["it"]["sourceErrors"] == [{"code": "SYNC_IN_PROGRESS"}], field
    assert codes(await client.ask("{ export { url } }")) == ["SYNC_IN_PROGRESS"]
    assert codes(await client.ask("{ taxes { groups { rate } } }")) == ["INCOMPLETE"]
    assert call_count(sandbox) == 0


@pytest.mark.parametrize(
    ("field", "most"),
    [
        ("activity { asOf }", 50),
        ("taxes { asOf }", 50),
        ("export { url }", 10),
        ("invoices(first: 1) { totalCount }", 49),
        ("customers(first: 1) { totalCount }", 49),
        ("invoices(first: 1, last: 100) { nodes { total { formatted } } }", 83),
        ("invoices(first: 1, last: $last) { nodes { total { formatted } } }", 83),
        ("changes { changed { total { formatted } } }", 83),
    ],
)
async def test_each_mirror_field_has_a_cost(client, field, most):
    async def is_refused(count):
        head = "query($last: Int)" if "$last" in field else ""
        fields = " ".join(f"a{n}: {field}" for n in range(count))
        return codes(await client.ask(f"{head} {{ {fields} }}", {"last": 100})) == [
            "LIMIT_EXCEEDED"
        ]

    assert (await is_refused(most), await is_refused(most + 1)) == (False, True)


@pytest.mark.usefixtures("either_url")
@pytest.mark.parametrize("is_streamed", [False, True])
async def test_a_statement_is_stopped_at_its_deadline(reader, monkeypatch, is_streamed):
    monkeypatch.setattr(database, "MAX_READ_SECONDS", 0.5)
    mirror, ended = reader("tamio").runtime.mirror, []
    endless = "WITH RECURSIVE n(i) AS (SELECT 1 UNION ALL SELECT 1 FROM n) SELECT count(*) FROM n"

    def work(connection):
        try:
            yield connection.scalar(text(endless))
        finally:
            ended.append(True)

    asked = (
        anext(mirror.database.stream(work))
        if is_streamed
        else mirror.database.read(lambda c: list(work(c)))
    )
    with pytest.raises(LimitExceeded, match="max_statement_seconds"):
        await asked
    await until(lambda: ended)
