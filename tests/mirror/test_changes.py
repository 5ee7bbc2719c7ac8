"""A client that applies `changes` has what `invoices` would list."""

import asyncio
import shutil
from datetime import UTC, datetime, timedelta
from random import Random

import pytest

from gateway.sources.sealing import Sealer
from tests.support import oracle
from tests.support.databases import execute
from tests.support.harness import AUTH, STAFF_KEY, codes, first, gid, token
from tests.support.mirror import add_bill
from tests.support.screens import CHANGES, Phone

DAY = 86_400


@pytest.fixture
def size():
    return 24


def ids_of(keys):
    return {gid("Invoice", *key) for key in keys}


async def error_for(client, cursor, caller=None):
    return codes(await client.ask(CHANGES, {"since": cursor}, token=caller))


async def test_changes_sends_again_only_what_changed(sandbox, synced):
    client, tamio, phone = await synced("tamio", "hyfin"), sandbox["tamio"], Phone()
    tamio.remove(first(tamio))
    await client.sync(is_full=True)
    assert len(await phone.catch_up(client, 7)) == 23 + 24
    assert (await phone.catch_up(client), phone.removed) == ([], [])

    paid, gone = (
        tamio.pay(first(tamio, lambda b: b.is_late)),
        first(tamio, lambda b: b.state == "void"),
    )
    tamio.remove(gone)
    await client.sync(is_full=True)

    assert await phone.catch_up(client, 1) == [gid("Invoice", "tamio", paid.id)]
    assert phone.invoices[gid("Invoice", "tamio", paid.id)]["paymentStatus"] == "PAID"
    assert phone.removed == [gid("Invoice", "tamio", gone.id)]


@pytest.mark.usefixtures("either_url")
@pytest.mark.parametrize("size", [10])
async def test_a_client_that_pages_while_others_write_ends_with_the_same_set(
    sandbox, synced, reader
):
    names, dice = ("tamio", "hyfin"), Random(1)
    writers, client = [await synced(*names), reader(*names)], reader(*names, auth=AUTH)
    owners = {name: first(sandbox[name]).customer.id for name in names}
    phones = [Phone(STAFF_KEY), Phone(token(invoice_customers=owners))]

    async def write():
        for turn in range(6):
            for simulator in (sandbox[name] for name in names):
                gone, moved, like = dice.sample(list(simulator.bills.values())[1:], 3)
                simulator.remove(gone)
                simulator.add(like, customer=first(simulator).customer)
                own = [
                    b for b in simulator.bills.values() if b.customer.id == owners[simulator.name]
                ]
                dice.choice(own[1:]).customer, moved.customer = (
                    like.customer,
                    first(simulator).customer,
                )
                for bill in (*own, moved):
                    simulator.touch(bill)
            look_ups = (
                writers[1 - turn % 2].invoice(name, first(sandbox[name]).id, "raw")
                for name in names
            )
            await asyncio.gather(writers[turn % 2].sync(is_full=True), *look_ups)

    writing = asyncio.create_task(write())
    while not writing.done():
        for phone in phones:
            await phone.step(client, 3)
        await asyncio.wait([writing], timeout=0.03)
    await writing

    for phone, rights in zip(phones, (None, owners), strict=True):
        await phone.catch_up(client)
        ledger = oracle.seen_by(rights, oracle.matching(sandbox, {"sources": list(names)}))
        assert (
            phone.invoices.keys()
            == ids_of(ledger)
            == ids_of(await client.all_keys(token=phone.token))
        )
        assert phone.removed


async def test_a_new_day_brings_what_it_shows_and_what_it_makes_overdue(sandbox, synced):
    hyfin, now = sandbox["hyfin"], datetime.now(UTC)
    bill = first(hyfin)
    hyfin.bills = {}
    later = [
        hyfin.add(bill, issued_at=now + timedelta(days=1), due_at=now + timedelta(days=9))
        for _ in range(3)
    ]
    due = hyfin.add(bill, due_at=now)
    client = await synced("hyfin", auth=AUTH)
    phone = Phone(
        token(invoice_customers={"hyfin": bill.customer.id}, exp=now.timestamp() + 9 * DAY)
    )
    assert await phone.catch_up(client) == [gid("Invoice", "hyfin", due.id)]

    client.clock.skip(DAY)

    assert sorted(await phone.catch_up(client, 1)) == sorted(
        ids_of(("hyfin", b.id) for b in (*later, due))
    )
    assert phone.invoices[gid("Invoice", "hyfin", due.id)]["isOverdue"] is True
    assert await phone.catch_up(client) == []


async def test_changes_cursor_outlasts_a_restart_and_a_new_derivation(sandbox, synced):
    before, phone = await synced("tamio"), Phone()
    await phone.catch_up(before)
    sandbox["tamio"].remove(first(sandbox["tamio"]))
    await before.sync(is_full=True)

    await phone.catch_up(await synced("tamio", each={"timezone": "Asia/Tokyo"}))

    assert phone.invoices.keys() == ids_of(oracle.matching(sandbox, {"sources": "tamio"}))


async def test_changes_cursor_expires_when_it_is_old_or_from_other_rights(sandbox, synced):
    client = await synced("tamio", auth=AUTH)
    one, two = sorted({bill.customer.id for bill in sandbox["tamio"].bills.values()})[:2]
    phone, staff = Phone(token(invoice_customers={"tamio": one})), Phone(STAFF_KEY)
    await phone.catch_up(client), await staff.catch_up(client)

    for other in (STAFF_KEY, token(invoice_customers={"tamio": [one, two]}), token()):
        assert await error_for(client, phone.cursor, other) == ["CURSOR_EXPIRED"]
    assert (
        await error_for(client, phone.cursor, token(sub="u2", invoice_customers={"tamio": [one]}))
        == []
    )
    assert await error_for(client, "nonsense", STAFF_KEY) == ["BAD_USER_INPUT"]
    client.clock.skip(89 * DAY)
    assert await error_for(client, staff.cursor, STAFF_KEY) == []
    client.clock.skip(2 * DAY)
    assert await error_for(client, staff.cursor, STAFF_KEY) == ["CURSOR_EXPIRED"]


@pytest.mark.parametrize("is_staff", [True, False])
async def test_an_added_source_arrives_as_changes_and_a_lost_one_expires_the_cursor(
    sandbox, synced, reader, is_staff
):
    owners = {name: first(sandbox[name]).customer.id for name in ("hyfin", "tamio")}
    before = await synced("tamio", auth=AUTH)
    phone = Phone(STAFF_KEY if is_staff else token(invoice_customers=owners))
    await phone.catch_up(before)

    after = reader("hyfin", "tamio", auth=AUTH)
    assert await phone.catch_up(after) == []  # Its first copy is yet to be made.
    await after.sync()

    added = oracle.matching(sandbox, {"sources": ["hyfin"]})
    expected = ids_of(oracle.seen_by(None if is_staff else owners, added))
    assert sorted(await phone.catch_up(after, 5)) == sorted(expected) != []
    assert await error_for(before, phone.cursor, phone.token) == ["CURSOR_EXPIRED"]


async def test_changes_cursor_expires_when_a_token_loses_a_customer_or_a_source(sandbox, synced):
    client = await synced("tamio", "hyfin", auth=AUTH)
    both = sorted({bill.customer.id for bill in sandbox["tamio"].bills.values()})[:2]
    owners = {"tamio": both, "hyfin": first(sandbox["hyfin"]).customer.id}
    phone = Phone(token(invoice_customers=owners))
    await phone.catch_up(client)
    for less in (owners | {"tamio": both[0]}, {"tamio": both}):
        caller = token(invoice_customers=less)
        assert await error_for(client, phone.cursor, caller) == ["CURSOR_EXPIRED"]


async def test_a_customers_cursor_of_the_first_format_keeps_working(sandbox, synced):
    client, tamio = await synced("tamio", auth=AUTH), sandbox["tamio"]
    both = sorted({bill.customer.id for bill in tamio.bills.values()})[:2]
    status, today = client.runtime.mirror.monitor.status("tamio"), datetime.now(UTC).toordinal()
    content = [
        int(client.clock()),
        {"tamio": [status.id, status.version, today, status.version, 2**62]},
    ]
    purpose = f'changes 1 [["tamio",["{both[0]}","{both[1]}"]]]'.encode()
    phone = Phone(token(invoice_customers={"tamio": both}))
    phone.cursor = "c1." + Sealer(client.runtime.mirror.monitor.secret).seal(content, purpose)
    new = add_bill(tamio, customer=tamio.bills_of(both[0])[0].customer)
    await client.sync()

    less = token(invoice_customers={"tamio": both[0]})
    assert await error_for(client, phone.cursor, less) == ["CURSOR_EXPIRED"]
    assert await phone.catch_up(client) == [gid("Invoice", "tamio", new.id)]


async def test_changes_cursor_expires_with_a_mirror_that_is_rebuilt_or_restored(
    sandbox, start, tmp_path
):
    async def synced_in(name):
        client = start("tamio", mirror={"url": f"sqlite:///{tmp_path / name}", "sync": False})
        await client.sync()
        return client

    await (await synced_in("own.db")).close()
    shutil.copy(tmp_path / "own.db", tmp_path / "backup.db")
    sandbox["tamio"].pay_one()
    phone = Phone()
    await phone.catch_up(await synced_in("own.db"))

    restored = start("tamio", mirror={"url": f"sqlite:///{tmp_path}/backup.db", "sync": False})
    assert await error_for(restored, phone.cursor) == ["CURSOR_EXPIRED"]
    assert await error_for(await synced_in("new.db"), phone.cursor) == ["CURSOR_EXPIRED"]


@pytest.mark.parametrize("is_from_after_the_backup", [True, False])
async def test_cursor_expires_if_a_restore_undid_what_it_saw(
    sandbox, synced, url, tmp_path, is_from_after_the_backup
):
    tamio, phone, file = sandbox["tamio"], Phone(), url.removeprefix("sqlite:///")
    client = await synced("tamio")
    await phone.catch_up(client)
    execute(url, f"VACUUM INTO '{tmp_path}/backup.db'")
    lost = add_bill(tamio)
    await client.sync()
    if is_from_after_the_backup:
        await phone.catch_up(client)
    await client.close()
    tamio.remove(lost)
    new = add_bill(tamio)
    (tmp_path / "backup.db").replace(file)

    answer = await (await synced("tamio")).ask(CHANGES, {"since": phone.cursor})

    if is_from_after_the_backup:
        assert codes(answer) == ["CURSOR_EXPIRED"]
    else:
        changed = [invoice["id"] for invoice in answer["data"]["changes"]["changed"]]
        assert changed == [gid("Invoice", "tamio", new.id)]
