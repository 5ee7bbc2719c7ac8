"""Two faults or changes together leave no leak, and no wrong sum that is called complete."""

from contextlib import suppress
from copy import deepcopy
from dataclasses import replace
from datetime import UTC, datetime, timedelta

import pytest

from gateway.model.errors import GatewayError
from gateway.sandbox.ledger import Transfer
from tests.support import screens
from tests.support.customers import BY_EMAIL, change_address_silently, ids, login
from tests.support.harness import edit_invoice, token
from tests.support.lists import set_page_size
from tests.support.mirror import NO_ALLOWANCE, add_bill, listed
from tests.support.provider_faults import emptied, holding


async def seen(client, party):
    return {native_id for _, native_id in await client.all_keys(token=login(party))}


async def rounds(client, count=1, **options):
    for _ in range(count):
        client.clock.skip(61)
        with suppress(GatewayError):
            await client.sync(**options)


def answer_from(simulator, state, path="", times=10**6):
    """So many calls whose path has `path` are answered within the context that `state` makes."""
    left = [times]

    async def intercept(request):
        if left[0] and path in request.path:
            left[0] -= 1
            with state():
                return simulator.respond(request)
        return None

    simulator.intercept = intercept


# Leaks


@pytest.mark.parametrize("name", ["tamio", "hyfin", "easytools"])
async def test_unreadable_newest_invoice_does_not_revive_a_mistyped_address(
    simulator, synced, alice, bob, hers
):
    hers[1].customer = replace(bob, id=alice.id)  # Mistyped once. A later invoice has it right.
    client = await synced(auth=BY_EMAIL)
    assert await seen(client, bob) == set()

    garbled = dict.fromkeys(("total", "totals", "total_amount"), "much")
    edit_invoice(simulator, hers[2], lambda record: record.update(garbled))
    await rounds(client, is_full=True)
    await rounds(client, 2)

    assert await seen(client, bob) == set()


@pytest.mark.parametrize("name", ["tamio", "hyfin", "easytools"])
async def test_old_address_stays_out_when_the_two_newest_invoices_are_moved(
    simulator, synced, alice, bob, hers, monkeypatch, sandbox
):
    set_page_size(sandbox, monkeypatch, 2)
    simulator.page_size = 1000 if simulator.name == "hyfin" else 2
    client = await synced(auth=BY_EMAIL)
    moved = change_address_silently(simulator, hers)
    newest = add_bill(simulator, customer=moved)
    await rounds(client)
    assert await seen(client, alice) == set()

    newest.customer = hers[2].customer = bob
    simulator.touch(newest)
    await rounds(client, 3)

    assert await seen(client, alice) == set()  # No invoice at the provider has that address.


@pytest.mark.parametrize("name", ["hyfin", "tamio"])
async def test_voided_invoice_with_a_mistyped_address_grants_nothing(
    simulator, synced, alice, bob, hers
):
    client = await synced(auth=BY_EMAIL)
    wrong = add_bill(simulator, 2, customer=replace(bob, id=alice.id))
    await rounds(client)
    wrong.state = "void"
    simulator.touch(wrong)
    await rounds(client, is_full=True)

    assert await seen(client, bob) & ids(*hers) == set()


@pytest.mark.parametrize("name", ["stripe"])
async def test_stale_read_after_customer_updated_is_repeated(simulator, synced, alice, hers):
    client = await synced(auth=BY_EMAIL)
    before, moved = deepcopy(simulator.bills), replace(alice, last_name="Moved")
    for bill in hers:
        bill.customer = moved
    simulator._cache.clear()
    record = {"id": alice.id, "object": "customer", "email": moved.email}
    simulator.log("customer.updated", record, previous_attributes={"email": alice.email})
    answer_from(simulator, lambda: holding(simulator, before), "/invoices", times=1)
    await rounds(client, 4)

    assert await seen(client, alice) == set()


# Sums


@pytest.mark.parametrize("name", ["stripe", "hyfin"])
async def test_stale_full_pass_does_not_delete_a_new_invoice(simulator, synced):
    client, before = await synced(each=NO_ALLOWANCE), deepcopy(simulator.bills)
    new = add_bill(simulator)
    new.updated_at -= timedelta(minutes=20)  # Beyond the feed's overlap.
    await rounds(client)
    add_bill(simulator)
    await rounds(client, 3)
    with holding(simulator, before):
        await rounds(client, is_full=True)
    await rounds(client, 3)

    assert await listed(client, new) or not (await client.totals())["isComplete"]


@pytest.mark.parametrize("name", ["stripe", "hyfin"])
async def test_stale_full_pass_does_not_reopen_a_paid_invoice(simulator, synced):
    bill, other = add_bill(simulator, 3), add_bill(simulator, 2)
    bill.updated_at = other.updated_at = bill.updated_at - timedelta(minutes=30)
    client, before = await synced(each=NO_ALLOWANCE), deepcopy(simulator.bills)
    simulator.pay(bill).updated_at -= timedelta(minutes=20)
    await rounds(client)
    simulator.pay(other)
    await rounds(client, 3)
    with holding(simulator, before):
        await rounds(client, is_full=True)
        await rounds(client, 3)
    await rounds(client, 3)

    is_complete = (await client.totals())["isComplete"]
    assert ((await listed(client, bill))["paymentStatus"], is_complete) != ("UNPAID", True)


@pytest.mark.parametrize("name", ["stripe"])
async def test_first_copy_of_a_briefly_empty_account_heals(simulator, reader):
    client = reader(each=NO_ALLOWANCE)
    with emptied(simulator):
        await rounds(client)
    await rounds(client, 3)

    found = len(await client.all_keys())
    assert found == len(simulator.bills) or not (await client.totals())["isComplete"]


@pytest.mark.parametrize("name", ["alguna"])
async def test_invoice_moved_to_an_unreadable_customer_makes_their_sum_incomplete(
    simulator, synced, alice, bob
):
    bill, _ = add_bill(simulator, 2, customer=alice), add_bill(simulator, 3, customer=bob)
    client = await synced(auth=BY_EMAIL)
    bill.customer = bob
    simulator.touch(bill)
    simulator.fail(500, path="/customers/")
    await rounds(client, 2)

    totals = await client.totals(token=token(invoice_customers={"alguna": bob.id}))
    assert sum(group["count"] for group in totals["groups"]) == 2 or not totals["isComplete"]


@pytest.mark.parametrize("name", ["stripe", "hyfin"])
async def test_half_the_invoices_come_back_after_a_stale_pass_lacked_them(simulator, synced):
    client = await synced(each=NO_ALLOWANCE)
    newest = sorted(simulator.bills.values(), key=lambda bill: bill.updated_at)[6:]
    with holding(simulator, {bill.id: bill for bill in newest}):
        await rounds(client, is_full=True)
    await rounds(client, 3)

    assert len(await client.all_keys()) == 12 or not (await client.totals())["isComplete"]


def refund_without_a_note(simulator, bill):
    if simulator.name == "stripe":
        simulator.terms[bill.id].credit_notes = []
    bill.refunds.append(Transfer("re_900", 100, datetime.now(UTC).replace(microsecond=0)))
    simulator.touch(bill)


async def assert_activity_right_or_incomplete(client):
    found = await screens.activity(client)
    await rounds(client, is_full=True)
    assert not found["isComplete"] or found == await screens.activity(client)


@pytest.mark.parametrize("name", ["stripe"])
async def test_stale_read_after_a_refund_event_is_repeated(simulator, synced, hers):
    client, before = await synced(), deepcopy(simulator.bills)
    refund_without_a_note(simulator, hers[0])
    answer_from(simulator, lambda: holding(simulator, before), "/refunds", times=1)
    await rounds(client, 4)

    await assert_activity_right_or_incomplete(client)


@pytest.mark.parametrize(("name", "path"), [("alguna", "/credit-notes"), ("stripe", "/refunds")])
async def test_briefly_empty_list_in_a_full_pass_drops_no_credit_or_refund(
    simulator, synced, hers, path
):
    for bill in simulator.bills.values():
        bill.refunds.clear()
    refund_without_a_note(simulator, hers[0])
    client = await synced()
    answer_from(simulator, lambda: emptied(simulator), path)
    await rounds(client, is_full=True)
    simulator.intercept = None
    await rounds(client, 3)

    await assert_activity_right_or_incomplete(client)


def empty_from(simulator, path):
    """The whole account is empty from the first call whose path has `path`."""
    has_begun = []

    async def intercept(request):
        if has_begun or path in request.path:
            has_begun.append(True)
            with emptied(simulator):
                return simulator.respond(request)
        return None

    simulator.intercept = intercept


@pytest.mark.parametrize(("name", "path"), [("alguna", "/credit-notes")])
async def test_account_that_empties_in_mid_round_loses_no_new_credit_or_refund(
    simulator, synced, alice, hers, path
):
    bill = add_bill(simulator, 1, customer=alice)
    bill.updated_at = bill.created_at  # So that its row shows the change.
    client = await synced()
    refund_without_a_note(simulator, bill)
    empty_from(simulator, path)
    await rounds(client, 2)
    simulator.intercept = None
    await rounds(client, 3)

    await assert_activity_right_or_incomplete(client)


@pytest.mark.parametrize("name", ["alguna"])
async def test_customer_whose_record_fails_is_not_told_that_nothing_is_due(
    simulator, synced, alice
):
    client = await synced(auth=BY_EMAIL)
    add_bill(simulator, customer=alice)
    simulator.fail(500, path=f"/customers/{alice.id}")
    await rounds(client, 2)

    totals = await client.totals(token=login(alice))
    assert totals["groups"] or not totals["isComplete"]
