"""Whatever befalls the provider and the database, no customer sees another's invoice, no complete
answer is out of date, and the derived rows end as those of a fresh copy.

SEEDS=50 runs more than the seed that is kept.
"""

import os
import random
import sqlite3
import time
from contextlib import ExitStack, closing, suppress
from dataclasses import replace
from datetime import datetime
from typing import NamedTuple

import pytest

from gateway.infra.http import throttle
from gateway.model.errors import GatewayError
from gateway.sandbox import Sandbox
from tests.support import screens
from tests.support.customers import BY_EMAIL
from tests.support.harness import PROVIDERS, STAFF_KEY, codes, first, gid, token
from tests.support.lists import set_page_size
from tests.support.mirror import NO_ALLOWANCE, add_bill
from tests.support.provider_faults import emptied, serve_stale
from tests.support.tables import derived_rows

STEPS = 24
NAMES = ("Ada", "Bo", "Cy", "Di")
CHANGES = ("add", "backdate", "pay", "pay", "change address", "mistype", "move", "delete")
EVENTS = ("round", "round", "round", "full pass", "webhook", "look up", "stale", "empty", "backup")
ANSWER = (
    """{ invoices(first: 100) { asOf sourceErrors { code } nodes { nativeId paymentStatus } } }"""
)


class State(NamedTuple):
    """What the provider held from one moment on."""

    since: float
    owners: dict
    addresses: dict
    paid: set


class Account:
    """A simulator whose invoices are each of a day of their own, and the history of its states."""

    def __init__(self, chance, simulator):
        self.chance, self.simulator, self.model = chance, simulator, first(simulator)
        self.recent_days, self.old_days = iter(range(200, 0, -1)), iter(range(201, 400))
        make_id = simulator.profile.make_id
        self.customers = [
            replace(self.model.customer, id=make_id("customer", number), first_name=name)
            for number, name in enumerate(NAMES[:3], 901)
        ]
        self.model.customer = replace(self.model.customer, id=make_id("customer", 900))
        self.history, self.deletions = [], 0
        for customer in self.customers * 3:
            add_bill(simulator, next(self.recent_days), customer=customer)
        self.note_state()

    @property
    def bills(self):
        return [bill for bill in self.simulator.bills.values() if bill is not self.model]

    def note_state(self):
        oldest_first = sorted(self.bills, key=lambda bill: bill.issued_at)
        self.history.append(
            State(
                time.time(),
                {bill.id: bill.customer.id for bill in self.bills},
                {bill.customer.id: bill.customer.email for bill in oldest_first},
                {bill.id for bill in self.bills if bill.is_paid},
            )
        )

    def change(self):
        """Returns the bill that was changed."""
        chance, simulator = self.chance, self.simulator
        action, number = chance.choice(CHANGES), chance.randrange(len(self.customers))
        customer, name = self.customers[number], chance.choice(NAMES)
        bill = chance.choice(self.bills[-3:] if chance.random() < 0.5 else self.bills)
        if action == "mistype" and simulator.name != "alguna":  # Its invoices name no address.
            customer = replace(customer, first_name=name)
        if action in ("add", "backdate", "mistype"):
            days = self.old_days if action == "backdate" else self.recent_days
            bill = add_bill(simulator, next(days), customer=customer)
        elif action == "pay" and not bill.is_paid:
            simulator.pay(bill)
        elif action == "change address":
            self.customers[number] = replace(customer, first_name=name)
            for theirs in simulator.bills_of(customer.id):
                theirs.customer = self.customers[number]
            simulator._cache.clear()
        elif action == "move":
            bill.customer = customer
            simulator.touch(bill)
        elif action == "delete" and self.deletions < 3:
            self.deletions += 1
            simulator.remove(bill)
        print(action, bill.id, customer.id, customer.first_name, name, end=" ")
        self.note_state()
        return bill

    def states_since(self, moment):
        earlier = [state for state in self.history if state.since <= moment]
        return self.history[max(len(earlier) - 1, 0) :]

    def allows(self, email, native_id, since):
        """Whether the invoice had a customer, and they this address, while the invoice existed."""
        states = self.states_since(since)
        states = states[next((n for n, s in enumerate(states) if native_id in s.owners), 999) :]
        owners = {state.owners.get(native_id) for state in states}
        return any(state.addresses.get(owner) == email for state in states for owner in owners)


@pytest.fixture(params=range(int(os.environ.get("SEEDS", 1))))
def chance(request):
    return random.Random(request.node.name)


@pytest.fixture
async def sandbox(name, chance, monkeypatch):
    monkeypatch.setattr(throttle, "SECONDS_BETWEEN_PROBES", 0)
    async with Sandbox(1, only=[name]) as sandbox:
        set_page_size(sandbox, monkeypatch, chance.choice([4, 25]))
        sandbox[name].page_size = 1000 if name == "hyfin" else 4
        yield sandbox


@pytest.fixture
def copy_of(request, tmp_path):
    """Copies a database that no gateway has open, and returns the copy's URL."""

    def copy_of(url):
        if not url.startswith("sqlite"):
            postgres, name = request.getfixturevalue("postgres"), url.rpartition("/")[2]
            # A read that was under way when its gateway closed may still be connected.
            sessions = f"FROM pg_stat_activity WHERE datname = '{name}'"
            postgres.execute(f"SELECT pg_terminate_backend(pid) {sessions}")
            return postgres.new_database(f"TEMPLATE {name}")
        path = tmp_path / f"{time.monotonic_ns()}.db"
        with closing(sqlite3.connect(url.removeprefix("sqlite:///"))) as original:
            original.execute("VACUUM INTO ?", [str(path)])
        return f"sqlite:///{path}"

    return copy_of


async def check_customers(client, account, last_full_pass):
    """Only a full pass looks for a silent change of address, a move or a deletion."""
    for name in NAMES:
        email = replace(account.model.customer, first_name=name).email
        answer = await client.ask(ANSWER, token=token(email=email, email_verified=True))
        assert codes(answer) in ([], ["SYNC_IN_PROGRESS"])  # The address has just changed.
        seen = (
            [node["nativeId"] for node in answer["data"]["invoices"]["nodes"]]
            if answer["data"]
            else []
        )
        seen = [native_id for native_id in seen if native_id != account.model.id]
        assert [id_ for id_ in seen if not account.allows(email, id_, last_full_pass)] == [], email


async def check_freshness(client, account, excused):
    """Each round looks for new invoices and payments."""
    answer = (await client.data(ANSWER, token=STAFF_KEY))["invoices"]
    if answer["sourceErrors"]:
        return
    statuses = {node["nativeId"]: node["paymentStatus"] for node in answer["nodes"]}
    then = account.states_since(datetime.fromisoformat(answer["asOf"]).timestamp())[0]
    remaining = account.history[-1].owners.keys() - excused
    assert remaining & then.owners.keys() <= statuses.keys()
    assert {statuses[native_id] for native_id in remaining & then.paid} <= {"PAID"}


async def catch_up(phone, client):
    if "CURSOR_EXPIRED" in codes(
        await client.ask(screens.CHANGES, {"since": phone.cursor}, token=STAFF_KEY)
    ):
        phone = screens.Phone(STAFF_KEY)
    await phone.catch_up(client)
    return phone


@pytest.mark.parametrize("name", [name for name in PROVIDERS if name != "aitronos"])
async def test_mirror_is_true_at_every_step_and_ends_as_a_fresh_copy(
    name, chance, sandbox, start, either_url, copy_of
):
    def gateway(url):
        return start(
            mirror={"url": url, "interval_seconds": 3600}, each=NO_ALLOWANCE, auth=BY_EMAIL
        )

    simulator, url, unused_url = sandbox[name], either_url, copy_of(either_url)
    account, client, phone = Account(chance, simulator), gateway(url), screens.Phone(STAFF_KEY)
    last_full_pass, backup, replica = time.time(), None, serve_stale(simulator, 0)
    await client.sync()

    for _ in range(STEPS):
        event = chance.choice(EVENTS)
        if event == "stale":
            served, replica = replica.served, serve_stale(simulator, chance.choice([1, 2]))
            replica.served |= served
        bill = account.change()
        print(f"then {event}")  # Shown if the test fails.
        with suppress(GatewayError), ExitStack() as faults:
            if event == "empty":
                faults.enter_context(emptied(simulator))
            if event in ("look up", "empty"):
                await client.try_invoice(name, bill.id, "raw", token=STAFF_KEY)
            if event == "webhook":
                await client.deliver(name, simulator.webhook(bill))
            elif event == "full pass":
                replica.reads_left, began = 0, time.time()
                await client.sync(is_full=True)
                last_full_pass = began
            elif event == "backup":
                await client.close()
                if backup and chance.random() < 0.7:
                    url, last_full_pass = copy_of(backup[0]), backup[1]
                else:
                    backup = copy_of(url), last_full_pass
                client = gateway(url)
                await client.sync()
            elif event != "look up":
                is_current = event != "empty" and not replica.reads_left
                await client.sync(is_full=event == "empty" and chance.random() < 0.5)
                replica.served = set() if is_current else replica.served
        await check_customers(client, account, last_full_pass)
        # Only an event can show that a look-up is stale.
        await check_freshness(client, account, set() if name == "stripe" else replica.served)
        phone = await catch_up(phone, client)

    simulator.intercept = None
    await client.sync(is_full=True)
    fresh = gateway(unused_url)
    await fresh.sync()

    assert derived_rows(url) == derived_rows(unused_url)
    await check_customers(client, account, time.time())
    phone = await catch_up(phone, client)
    assert phone.invoices.keys() == {
        gid("Invoice", name, native_id) for native_id in simulator.bills
    }
