"""Counts, search, customers, groups, removed ids and files reveal nothing of another's."""

from dataclasses import replace

import pytest

from gateway.invoices.access import Caller
from gateway.mirror.sync import data_loss
from gateway.model.errors import GatewayError
from tests.support import oracle, reports, screens
from tests.support.harness import AUTH, first, gid, token

NAMES = ("easytools", "hyfin", "alguna")


@pytest.fixture
def size():
    return 24


@pytest.fixture
def owners(sandbox):
    return {name: first(sandbox[name]).customer.id for name in NAMES}


async def all_they_can_learn(client, caller):
    phone, as_them = screens.Phone(caller), {"token": caller}
    await phone.catch_up(client)
    return {
        "list": sorted(await screens.forward(client, order={"field": "TOTAL"}, **as_them)),
        "search": sorted(await screens.forward(client, where={"search": "example.com"}, **as_them)),
        "by email": await screens.forward(
            client, where={"customerEmail": "bo.sample@example.com"}, **as_them
        ),
        "customers": await screens.customers(client, **as_them),
        "customers found": await screens.customers(client, search="bo.sample", **as_them),
        "groups": await screens.totals(
            client, by=["CUSTOMER"], top={"by": "TOTAL", "count": 99}, **as_them
        ),
        "activity": await screens.activity(client, by=["MONTH"], **as_them),
        "taxes": await screens.taxes(client, **as_them),
        "changes": phone.invoices,
        "file": (await screens.download(client, rows="LINES", **as_them)).text,
    }


@pytest.mark.usefixtures("either_url")
async def test_a_customer_learns_the_same_whether_or_not_there_are_other_invoices(
    sandbox, synced, owners, monkeypatch
):
    sandbox["alguna"].add(first(sandbox["alguna"]), state="draft")
    unsent = sandbox["alguna"].add(first(sandbox["alguna"]), state="draft")
    unsent.customer = replace(unsent.customer, id="cus_with_only_a_draft")
    caller = token(invoice_customers=owners | {"alguna": [owners["alguna"], unsent.customer.id]})
    client, phone = await synced(*NAMES, auth=AUTH), screens.Phone(caller)
    await phone.catch_up(client)
    among_others = await all_they_can_learn(client, caller)

    own = oracle.seen_by(owners, oracle.matching(sandbox))
    for name in NAMES:
        for bill in [b for b in sandbox[name].bills.values() if (name, b.id) not in own]:
            sandbox[name].remove(bill)
    with pytest.raises(GatewayError, match="lost most of its invoices"):
        await client.sync(is_full=True)
    monkeypatch.setattr(data_loss, "CONFIRM_AFTER_SECONDS", 0)
    await client.sync(is_full=True)

    assert among_others == await all_they_can_learn(client, caller)
    assert among_others["list"] == among_others["search"] == sorted(own)
    assert len(among_others["customers"]) == len(NAMES)
    assert (await phone.catch_up(client), phone.removed) == ([], [])


async def test_an_invoice_that_moves_is_removed_for_one_customer_and_new_for_the_other(
    sandbox, synced
):
    hyfin, bill = sandbox["hyfin"], first(sandbox["hyfin"])
    parties = list({b.customer.id: b.customer for b in hyfin.bills.values()}.values())[:3]
    client = await synced("hyfin", auth=AUTH)
    phones = [screens.Phone(token(invoice_customers={"hyfin": party.id})) for party in parties]
    for phone in phones:
        await phone.catch_up(client)

    bill.customer = parties[1]
    hyfin.touch(bill)
    await client.sync()

    id_ = gid("Invoice", "hyfin", bill.id)
    assert [(await p.catch_up(client), p.removed) for p in phones] == [
        ([], [id_]),
        ([id_], []),
        ([], []),
    ]


async def test_viewers_access_check_holds_without_the_sql_filter(
    sandbox, synced, owners, monkeypatch
):
    client, caller = await synced(*NAMES, auth=AUTH), token(invoice_customers=owners)
    monkeypatch.setattr(Caller, "restrict_filter", lambda self, source, given: given)
    own = oracle.seen_by(owners, oracle.matching(sandbox))
    counted = oracle.seen_by(owners, oracle.matching(sandbox, reports.COUNTED))
    phone = screens.Phone(caller)
    await phone.catch_up(client)
    sandbox["hyfin"].remove(first(sandbox["hyfin"], lambda b: b.customer.id != owners["hyfin"]))
    await client.sync(is_full=True)
    await phone.catch_up(client)

    assert (phone.invoices.keys(), phone.removed) == ({gid("Invoice", *key) for key in own}, [])
    file = (await screens.download(client, token=caller)).text
    assert len(file.splitlines()) == 1 + len(own)
    nodes = (await client.data("{ customers(first: 100) { nodes { nativeId } } }", token=caller))[
        "customers"
    ]["nodes"]
    assert {node["nativeId"] for node in nodes} == set(owners.values())
    totals = await screens.totals(client, by=["CUSTOMER"], token=caller)
    assert reports.as_totals(totals["groups"]) == reports.totals(counted, ["CUSTOMER"])
    assert reports.as_taxes((await screens.taxes(client, token=caller))["groups"]) == reports.taxes(
        counted
    )
    activity = await screens.activity(client, token=caller)
    assert reports.as_activity(activity["groups"]) == reports.activity(counted, sandbox)[0]


async def test_a_key_for_one_source_gets_a_file_of_that_source(sandbox, synced):
    auth = {"keys": [{"name": "shop", "key": "made-up-shop-key", "sources": ["hyfin"]}]}
    client = await synced("hyfin", "tamio", auth=auth)
    lines = (await screens.download(client, token="made-up-shop-key")).text.splitlines()[1:]
    assert [line.partition(",")[0] for line in lines] == ['"hyfin"'] * len(sandbox["hyfin"].bills)
