"""`movements`, the journal, and the amount credited in the other exports. Amounts are in cents."""

import random
from datetime import UTC, date, datetime, timedelta
from decimal import Decimal

import pytest

from gateway.invoices.access import Caller
from gateway.mirror.export import batches
from gateway.mirror.repositories import movements as repository
from tests.mirror.test_balances import customer_of, line, unpaid  # noqa: F401
from tests.mirror.test_balances_property import nonzero, play
from tests.mirror.test_exports import csv_rows, xlsx_rows
from tests.mirror.test_reports import FEBRUARY, MARCH, edit_each, only  # noqa: F401
from tests.mirror.test_work_saved import statements_of
from tests.support import balances as ask
from tests.support import screens
from tests.support.harness import (
    AUTH,
    STAFF_KEY,
    call_count,
    codes,
    edit_invoice,
    forget_calls,
    gid,
    rewrite,
    token,
)
from tests.support.histories import FIRST_DAY, LAST_DAY
from tests.support.reports import units

# ruff: noqa: F811 (The fixtures are imported.)

FIELDS = """id kind date amount { amount currency } balanceChange { amount minorUnits currency }
    invoice { id nativeId number source { name } } customer { nativeId name }
    transaction { id nativeId processorReference } correction { id nativeId number }"""
PAGE = f"""query($first: Int, $after: String, $last: Int, $before: String, $filter: MovementFilter) {{
    movements(first: $first, after: $after, last: $last, before: $before, filter: $filter) {{
        totalCount asOf sourceErrors {{ source code message }} nodes {{ {FIELDS} }}
        pageInfo {{ hasNextPage hasPreviousPage startCursor endCursor }} }} }}"""
SETTINGS = {"auth": AUTH, "limits": {"max_cost": 10**9}}
either_database = pytest.mark.usefixtures("either_url")


@pytest.fixture
def size():
    return 4


async def statement(client, caller=STAFF_KEY, size=100, is_backward=False, **conditions):
    """Gives the movements of all pages, and the sources that are undecided."""
    where = {k.rstrip("_"): str(v) if isinstance(v, date) else v for k, v in conditions.items()}
    names = ("last", "before", "startCursor", "hasPreviousPage")
    count, side, cursor, more = (
        names if is_backward else ("first", "after", "endCursor", "hasNextPage")
    )
    nodes, info = [], {cursor: None, more: True}
    while info[more]:
        variables = {count: size, side: info[cursor], "filter": where}
        page = (await client.data(PAGE, variables, token=caller))["movements"]
        nodes, info = (
            page["nodes"] + nodes if is_backward else nodes + page["nodes"],
            page["pageInfo"],
        )
    assert page["totalCount"] == len({node["id"] for node in nodes}) == len(nodes)
    assert page["asOf"]
    return nodes, ask.Report([], page["sourceErrors"]).undecided_sources


def changes(nodes):
    return [(n["kind"], n["balanceChange"] and units(n["balanceChange"])) for n in nodes]


def callers(histories):
    """Gives staff, and a customer who is known to every source, each with their histories."""
    owners = {name: own[0].bill.customer.id for name, own in histories.items()}
    hers = {n: [h for h in histories[n] if h.bill.customer.id == owners[n]] for n in owners}
    return [(STAFF_KEY, histories), (token(invoice_customers=owners), hers)]


@either_database
@pytest.mark.parametrize("only_dated", [True, False], ids=["dated", "any"])
async def test_a_periods_changes_lead_from_its_opening_to_its_closing(sandbox, synced, only_dated):
    rng = random.Random(only_dated)
    histories = play(sandbox, rng, 8, only_dated=only_dated)
    client, today = await synced(**SETTINGS), datetime.now(UTC).date()
    starts = [FIRST_DAY + timedelta(rng.randint(10, 90)) for _ in range(4)]
    periods = [(day, day + timedelta(rng.randint(0, 40))) for day in starts]
    periods += [(None, None), (None, starts[0]), (starts[1], today), (today + timedelta(1), None)]

    # A history is dated if its changes are, but it may still have an undated refund.
    everything, _ = await statement(client)
    with_undated = {one["invoice"]["source"]["name"] for one in everything if not one["date"]}

    for caller, own in callers(histories):
        for first, last in periods:
            nodes, undecided = await statement(client, caller, from_=first, to=last)
            balances = await ask.balances(client, first, last, ["SOURCE"], token=caller)

            found = nonzero(
                ((node["invoice"]["source"]["name"], change["currency"]), units(change))
                for node in nodes
                if (change := node["balanceChange"])
            )
            figures = balances.of("source", "currency", "opening", "closing")
            assert found == nonzero(((s, c), end - start) for s, c, start, end in figures)
            assert balances.undecided_sources <= undecided
            days = [node["date"] for node in nodes if node["date"]]
            assert days == sorted(days)
            assert all(str(first or FIRST_DAY) <= day <= str(last or LAST_DAY) for day in days)
            if only_dated:
                assert undecided <= with_undated - balances.undecided_sources
                end, before = last or date.max, (first or FIRST_DAY) - timedelta(1)
                assert found == nonzero(
                    ((name, one.bill.currency), one.due_on(end) - one.due_on(before))
                    for name in own
                    for one in own[name]
                )


@either_database
async def test_pages_and_the_journal_have_each_invoices_own_movements(sandbox, synced, monkeypatch):
    histories, client = play(sandbox, random.Random(2), 6), await synced(**SETTINGS)
    monkeypatch.setattr(batches, "BATCH_SIZE", 11)
    by_invoice = f"""{{ invoices(first: 100, filter: {{kind: INVOICE, status: [ISSUED, VOID]}}) {{
        nodes {{ id movements {{ {FIELDS} }} }} }} }}"""

    for caller, _ in callers(histories):
        forget_calls(sandbox)
        nodes, undecided = await statement(client, caller, size=23)
        response = await client.ask(screens.EXPORT, {"rows": "MOVEMENTS"}, token=caller)
        rows = csv_rows(await client.http.get(response["data"]["export"]["url"]))
        assert call_count(sandbox) == 0

        assert (await statement(client, caller, 31, is_backward=True))[0] == nodes
        invoices = (await client.data(by_invoice, token=caller))["invoices"]["nodes"]
        assert len(nodes) == sum(len(invoice["movements"]) for invoice in invoices)
        for invoice in invoices:
            listed = [node for node in nodes if node["invoice"]["id"] == invoice["id"]]
            assert listed == invoice["movements"]
        if undecided:
            assert rows.pop()["source"].startswith("INCOMPLETE: ")
        assert [{name: row[name] for name in JOURNAL} for row in rows] == list(map(as_row, nodes))


JOURNAL = {
    **{name: (name,) for name in ("id", "date", "kind")},
    **{name: (name, "amount") for name in ("amount", "balanceChange")},
    **{f"{name}Id": (name, "nativeId") for name in ("invoice", "transaction", "correction")},
    **{f"{name}Number": (name, "number") for name in ("invoice", "correction")},
    "source": ("invoice", "source", "name"),
    "customerName": ("customer", "name"),
    "processorReference": ("transaction", "processorReference"),
}


def as_row(node):
    def cell(value, name, *rest):
        return cell(value[name], *rest) if value[name] and rest else value[name] or ""

    return {column: cell(node, *path) for column, path in JOURNAL.items()}


async def test_a_pages_statements_do_not_grow_with_its_rows(sandbox, synced, reader):
    play(sandbox, random.Random(3), 8)
    await synced()
    counts = []
    for first in (10, 100):
        await (client := reader(**SETTINGS)).gateway.start()
        statements = statements_of(client)
        page = (await client.data(PAGE, {"first": first}, token=STAFF_KEY))["movements"]
        assert len(page["nodes"]) == first
        counts.append(len(statements))
    assert counts[0] == counts[1]


@either_database
async def test_filters_pick_a_kind_a_customer_or_a_search(unpaid, synced):
    alguna, bill = unpaid("alguna")
    other = alguna.add(bill, customer=customer_of(bill, "other"), lines=[line(700)])
    alguna.pay(bill, 10_000, FEBRUARY)
    client = await synced("alguna", **SETTINGS)

    assert changes((await statement(client, kind=["RECEIVED"]))[0]) == [("RECEIVED", -10_000)]
    assert (await statement(client, kind=[]))[0] == []
    for where in (
        {"customerIds": [gid("Customer", "alguna", "other")]},
        {"customerEmail": other.customer.email},
        {"search": "other"},
        {"isOpen": True},
    ):
        assert changes((await statement(client, invoice=where))[0]) == [("BILLED", 700)], where


async def test_a_cursor_works_only_with_its_own_filter(synced):
    client = await synced("alguna")
    cursor = (await client.data(PAGE, {"first": 1}))["movements"]["pageInfo"]["endCursor"]
    response = await client.ask(PAGE, {"after": cursor, "filter": {"kind": ["BILLED"]}})
    assert codes(response) == ["BAD_USER_INPUT"]


@either_database
async def test_an_undated_refund_is_undecided_only_where_a_border_cuts_it(unpaid, synced):
    easytools, bill = unpaid("easytools")
    easytools.pay(bill, 10_000, FEBRUARY)
    easytools.refund(bill, 2_500, MARCH)
    client, paid = await synced("easytools", **SETTINGS), FEBRUARY.date()

    for conditions, kinds, undecided in [
        ({"to": paid - timedelta(1)}, ["BILLED"], set()),
        ({"from_": paid}, ["RECEIVED", "REFUNDED"], set()),
        ({"to": paid}, ["BILLED", "RECEIVED"], {"easytools"}),
        ({"to": paid, "kind": ["RECEIVED"]}, ["RECEIVED"], set()),
        ({"from_": paid + timedelta(1)}, ["REFUNDED"], {"easytools"}),
    ]:
        nodes, found = await statement(client, **conditions)
        assert ([node["kind"] for node in nodes], found) == (kinds, undecided), conditions

    response = await client.ask(
        screens.EXPORT, {"rows": "MOVEMENTS", "to": str(paid)}, token=STAFF_KEY
    )
    journal = await client.http.get(response["data"]["export"]["url"])
    assert codes(response) == ["INCOMPLETE"]
    assert "movements-incomplete.csv" in journal.headers["content-disposition"]
    assert csv_rows(journal)[-1]["source"].startswith("INCOMPLETE: ")


@pytest.fixture(params=["alguna", "easytools"])
def credited_to_another(request, unpaid):
    """Gives a source whose one invoice has two such credits, the second after it was paid."""
    name = request.param
    simulator, bill = unpaid(name)
    simulator.credit(bill, line(2_000), FEBRUARY)
    simulator.pay(bill, 8_000 if name == "alguna" else 10_000, MARCH)
    simulator.credit(bill, line(500), MARCH + timedelta(1))
    edit_each(simulator, "data", lambda note: note.update(customer_id="other"), "/credit-notes")
    for correction in (one for one in simulator.bills.values() if one.corrects):
        correction.customer = customer_of(bill, "other")
    return name, bill


@either_database
async def test_anothers_credit_is_concealed_in_the_list_its_count_and_the_files(
    credited_to_another, sandbox, synced
):
    name, bill = credited_to_another
    client = await synced(name, **SETTINGS)
    hers = token(invoice_customers={name: bill.customer.id})
    both = token(invoice_customers={name: [bill.customer.id, "other"]})
    only_hers = {"customerIds": [gid("Customer", name, bill.customer.id)]}
    forget_calls(sandbox)

    nodes, _ = await statement(client, hers)
    assert changes(nodes) == [("BILLED", 10_000), ("ADJUSTED", -2_000), ("RECEIVED", -8_000)]
    assert not any(node["correction"] for node in nodes)
    assert (await statement(client, hers, kind=["CREDITED"]))[0] == []
    assert (await statement(client, hers, kind=["ADJUSTED"]))[0] == [nodes[1]]
    journal = csv_rows(await screens.download(client, hers, rows="MOVEMENTS"))
    assert [{name: row[name] for name in JOURNAL} for row in journal] == list(map(as_row, nodes))
    for caller in (STAFF_KEY, both):
        notes, _ = await statement(client, caller, kind=["CREDITED"], invoice=only_hers)
        assert changes(notes) == [("CREDITED", -2_000), ("CREDITED", 0)]
    for caller, credited in ((STAFF_KEY, "25.00"), (both, "25.00"), (hers, "0.00")):
        rows = csv_rows(await screens.download(client, caller))
        assert sum(Decimal(row["amountCredited"]) for row in rows) == Decimal(credited)
    assert call_count(sandbox) == 0
    assert (await client.invoice(name, bill.id, f"movements {{ {FIELDS} }}", token=hers))[
        "movements"
    ] == nodes


async def test_the_viewer_drops_what_a_faulty_query_lets_through(unpaid, synced, monkeypatch):
    alguna, bill = unpaid("alguna")
    alguna.credit(bill, line(2_000), FEBRUARY)
    edit_each(alguna, "data", lambda note: note.update(customer_id="other"), "/credit-notes")
    alguna.add(bill, customer=customer_of(bill, "other"), lines=[line(700)])
    client = await synced("alguna", **SETTINGS)
    hers = token(invoice_customers={"alguna": bill.customer.id})
    monkeypatch.setattr(Caller, "restrict_filter", lambda _self, _source, filter_: filter_)
    monkeypatch.setattr(repository, "is_concealed", lambda *_: repository.false())

    page = (await client.data(PAGE, token=hers))["movements"]
    journal = csv_rows(await screens.download(client, hers, rows="MOVEMENTS"))

    assert (page["totalCount"], changes(page["nodes"])) == (3, [("BILLED", 10_000)])
    assert [row["amount"] for row in journal] == ["100.00"]


@either_database
async def test_a_credit_without_an_invoice_is_on_its_customers_statement(unpaid, sandbox, synced):
    alguna, bill = unpaid("alguna")
    alguna.pay(bill, 10_000, FEBRUARY)
    alguna.credit(bill, line(2_000), MARCH)
    edit_each(alguna, "data", lambda note: note.update(invoice_id=""), "/credit-notes")
    client = await synced("alguna", **SETTINGS)
    hers, his = (token(invoice_customers={"alguna": id_}) for id_ in (bill.customer.id, "other"))
    forget_calls(sandbox)

    for caller, where in ((hers, None), (STAFF_KEY, {"customerEmail": bill.customer.email})):
        (node,), _ = await statement(client, caller, kind=["CREDITED"], invoice=where)
        assert (node["invoice"], node["customer"]["nativeId"]) == (None, bill.customer.id)
        assert (node["amount"]["amount"], units(node["balanceChange"])) == ("20.00", 0)
    journal = csv_rows(await screens.download(client, hers, rows="MOVEMENTS"))
    (row,) = (row for row in journal if row["kind"] == "CREDITED")
    assert (row["correctionId"], row["customerId"]) == (
        node["correction"]["nativeId"],
        bill.customer.id,
    )
    assert (await statement(client, kind=["CREDITED"], invoice={"isOpen": False}))[0] == []
    assert (await client.data(PAGE, token=his))["movements"]["nodes"] == []
    assert call_count(sandbox) == 0


async def test_a_workbook_of_movements_keeps_an_amount_that_sql_cannot_hold(unpaid, synced):
    alguna, bill = unpaid("alguna")
    huge = "92233720368547758.08"
    edit_invoice(alguna, bill, lambda invoice: invoice.update(total=huge))

    response = await screens.download(await synced("alguna"), rows="MOVEMENTS", format="XLSX")

    row = {name: cell.value for name, cell in xlsx_rows(response)[0].items()}
    assert (row["kind"], row["amount"], row["balanceChange"]) == ("BILLED", huge, huge)
    assert row["date"].date() == bill.issued_at.date()


async def test_exports_end_with_the_country_and_a_credit_that_is_empty_if_unknown(unpaid, synced):
    stripe, bill = unpaid("stripe", lines=[line(6_000), line(4_000)])
    stripe.credit(bill, line(2_000), FEBRUARY)
    alguna, doubtful = unpaid("alguna")
    alguna.credit(doubtful, line(2_000), FEBRUARY)
    edit_each(alguna, "data", lambda note: note.update(status="disputed"), "/credit-notes")
    unpaid("hyfin")
    client = await synced("stripe", "alguna", "hyfin")

    rows = {row["source"]: row for row in csv_rows(await screens.download(client))}
    lines = csv_rows(await screens.download(client, rows="LINES", where={"sources": ["stripe"]}))

    assert list(rows["stripe"])[-2:] == list(lines[0])[-2:] == ["billToCountry", "amountCredited"]
    assert rows["stripe"]["billToCountry"] == bill.customer.country
    credited = {source: row["amountCredited"] for source, row in rows.items()}
    assert credited == {"stripe": "20.00", "alguna": "", "hyfin": ""}
    assert [row["amountCredited"] for row in lines] == ["20.00", ""]


# What a journal must not pass off as whole


@either_database
async def test_a_payment_that_two_invoices_claim_is_undecided_in_its_period(only, sandbox, synced):
    easytools, bill = sandbox["easytools"], only("easytools")
    easytools.add(bill, payments=bill.payments)
    rewrite(easytools, lambda data: data["transaction"].update(id="same"), "/invoices/")
    client = await synced("easytools", **SETTINGS)

    nodes, undecided = await statement(client, kind=["RECEIVED"])

    assert (changes(nodes), undecided) == ([("RECEIVED", -10_000)] * 2, {"easytools"})
    assert (await statement(client, to=date(2026, 1, 31)))[1] == set()


@either_database
async def test_a_statement_says_that_charge_backs_could_not_be_read(unpaid, synced):
    stripe, bill = unpaid("stripe")
    stripe.dispute(stripe.pay(bill, at=FEBRUARY), 10_000, MARCH)
    stripe.denied.add("dispute")
    client = await synced("stripe", **SETTINGS)

    async def undecided(**conditions):
        return (await statement(client, **conditions))[1]

    assert await undecided() == await undecided(from_=date(2026, 3, 1)) == {"stripe"}
    assert await undecided(to=date(2026, 1, 31)) == await undecided(kind=["RECEIVED"]) == set()
    stripe.denied.clear()
    await client.sync(is_full=True)
    assert await undecided() == set()
