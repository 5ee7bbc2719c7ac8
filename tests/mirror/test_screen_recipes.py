"""Runs each recipe of the manual as it is printed there, and checks it against the ledger."""

import csv
import io
import re
import shlex
from collections import Counter, defaultdict
from datetime import UTC, datetime, timedelta
from decimal import Decimal
from pathlib import Path

import openpyxl
import pytest

from tests.support import oracle, reports
from tests.support.harness import first, gid
from tests.support.mirror import unpaid

ROOT = Path(__file__).parents[2]
BLOCKS = re.findall(r"^```(\w+)\n(.*?)^```", (ROOT / "docs/recipes.md").read_text(), re.M | re.S)
QUERIES = {re.match(r"query (\w+)", text)[1]: text for kind, text in BLOCKS if kind == "graphql"}
TODAY = datetime.now(UTC).date()
DAYS = {"from": str(TODAY - timedelta(days=150)), "to": str(TODAY - timedelta(days=10))}
ISSUED_THEN = {"issuedFrom": DAYS["from"], "issuedTo": DAYS["to"]}


@pytest.fixture
def size():
    return 24


@pytest.fixture
async def client(synced):
    return await synced()


async def ask(client, name, **variables):
    (answer,) = (await client.data(QUERIES[name], variables)).values()
    return answer


def ids_of(nodes):
    return sorted(node["id"] for node in nodes)


def ids_matching(sandbox, **where):
    ids = sorted(gid("Invoice", *key) for key in oracle.matching(sandbox, where))
    assert ids
    return ids


def in_minor_units(groups):
    """An amount has as many decimals as its currency, so its digits are its minor units."""

    def convert(value):
        is_money = isinstance(value, dict) and "amount" in value
        return {"minorUnits": value["amount"].replace(".", "")} if is_money else value

    unasked = dict.fromkeys(("source", "year", "quarter"))
    return [unasked | {name: convert(value) for name, value in one.items()} for one in groups]


async def check_table(client, sandbox):
    totals = [bill.major(bill.total) for bill in oracle.matching(sandbox).values()]
    totals.sort(reverse=True)
    start = await ask(client, "Table")
    following = await ask(client, "Table", after=start["pageInfo"]["endCursor"])
    back = await ask(client, "Table", last=20, before=following["pageInfo"]["startCursor"])
    end = await ask(client, "Table", last=20)

    shown = start["nodes"] + following["nodes"] + end["nodes"]
    assert [Decimal(node["total"]["amount"]) for node in shown] == totals[:40] + totals[-20:]
    assert (back["nodes"], back["totalCount"]) == (start["nodes"], len(totals))


async def check_open(client, sandbox):
    where = {"isOpen": True, "dueFrom": DAYS["from"], "dueTo": DAYS["to"], "totalMin": "100"}
    assert ids_of((await ask(client, "Open", **DAYS))["nodes"]) == ids_matching(sandbox, **where)


async def check_search(client, sandbox):
    text = first(sandbox["tamio"]).customer.name.upper()
    found = await ask(client, "Search", text=text)
    assert ids_of(found["nodes"]) == ids_matching(sandbox, search=text)


async def check_picker(client, sandbox):
    email = first(sandbox["tamio"]).customer.email
    bills = oracle.matching(sandbox, {"customerEmail": email})
    expected = {gid("Customer", name, bill.customer.id) for (name, _), bill in bills.items()}
    assert ids_of((await ask(client, "Picker", text=email))["nodes"]) == sorted(expected)


async def check_person(client, sandbox):
    email = first(sandbox["tamio"]).customer.email
    nodes = (await ask(client, "Person", email=email))["nodes"]
    assert ids_of(nodes) == ids_matching(sandbox, customerEmail=email)
    assert len({node["source"]["name"] for node in nodes}) > 1


async def check_debtors(client, sandbox):
    owed, found = defaultdict(Counter), defaultdict(list)
    bills = oracle.matching(sandbox, {"isOpen": True, "direction": "RECEIVABLE"})
    for (name, _), bill in bills.items():
        owed[bill.currency][gid("Customer", name, bill.customer.id)] += bill.total - bill.paid

    for group in in_minor_units((await ask(client, "Debtors"))["groups"]):
        found[group["currency"]].append(due := reports.units(group["knownAmountDue"]))
        assert due == owed[group["currency"]][group["customer"]["id"]]

    assert found == {code: [due for _, due in own.most_common(5)] for code, own in owed.items()}


async def check_revenue(client, sandbox):
    answer, bills = await ask(client, "Revenue", **DAYS), oracle.matching(sandbox, reports.COUNTED)
    expected, undecided = reports.activity(bills, sandbox, ["MONTH"], *DAYS.values())
    assert reports.as_activity(in_minor_units(answer["groups"])) == expected
    assert {error["source"] for error in answer["sourceErrors"]} == undecided


async def check_tax(client, sandbox):
    groups = in_minor_units((await ask(client, "Tax", **DAYS))["groups"])
    bills = oracle.matching(sandbox, reports.COUNTED | ISSUED_THEN)
    assert reports.as_taxes(groups) == reports.taxes(bills)


async def check_changes(client, sandbox):
    answers = [await ask(client, "Changes")]
    while answers[-1]["hasMore"]:
        answers.append(await ask(client, "Changes", since=answers[-1]["cursor"]))
    assert ids_of(node for one in answers for node in one["changed"]) == ids_matching(sandbox)

    tamio = sandbox["tamio"]
    tamio.remove(gone := first(tamio))
    tamio.pay(paid := unpaid(tamio))
    await client.sync(is_full=True)
    news = await ask(client, "Changes", since=answers[-1]["cursor"])

    assert ids_of(news["changed"]) == [gid("Invoice", "tamio", paid.id)]
    assert news["removedIds"] == [gid("Invoice", "tamio", gone.id)]


async def check_spreadsheet(client, sandbox):
    response = await client.http.get((await ask(client, "Spreadsheet", **DAYS))["url"])
    header, *rows = openpyxl.load_workbook(io.BytesIO(response.content)).active.values
    totals = {row[:2]: Decimal(str(row[header.index("total")])) for row in rows}
    bills = oracle.matching(sandbox, ISSUED_THEN)
    assert totals == {key: bill.major(bill.total) for key, bill in bills.items()}


async def test_each_recipe_query_gives_what_the_ledger_holds(client, sandbox):
    """They share one first copy. A query without its `check_` function fails."""
    assert len(QUERIES) >= 8
    for name in QUERIES:
        await globals()[f"check_{name.lower()}"](client, sandbox)


async def test_export_command_writes_what_the_ledger_holds(command, synced, sandbox, url, tmp_path):
    await synced("tamio")
    settings = {"sources": {"tamio": sandbox.sources()["tamio"]}, "mirror": {"url": url}}
    (line,) = (text for kind, text in BLOCKS if kind == "sh")

    status, _, _ = await command(*shlex.split(line)[1:], config=settings)

    assert status == 0
    with (tmp_path / "open.csv").open(encoding="utf-8-sig", newline="") as file:
        ids = sorted(gid("Invoice", "tamio", row["nativeId"]) for row in csv.DictReader(file))
    assert ids == ids_matching(sandbox, sources="tamio", isOpen=True)
