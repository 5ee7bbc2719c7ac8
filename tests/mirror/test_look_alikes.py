"""What looks the same on a screen is found, whichever characters were stored and typed."""

from dataclasses import replace

import pytest

from gateway.mirror.storage import derivation, derived_rows
from gateway.model import filter_fields
from gateway.model.folding import fold_accents, fold_case
from tests.support import oracle, screens
from tests.support.harness import edit_invoice, first

NAMES = ("O'Dwyer", "O\u2019Dwyer", "O\u00b4Dwyer", "O'Dw\u0443\u200ber")
SUFFIXES = ("-A7", "\u2013A7", "\u2011\uff21\u0667")


@pytest.fixture
def size():
    return 10


def rename(simulator, names):
    bills = [bill for bill in simulator.bills.values() if bill.state == "issued"][: len(names)]
    for number, (bill, name) in enumerate(zip(bills, names, strict=True)):
        bill.customer = replace(bill.customer, id=f"c{number}", last_name=name, company=None)
    return {bill.id for bill in bills}


def renumber(simulator, bill, number):
    edit_invoice(simulator, bill, lambda record: record.update(number=number))


async def found(client, **where):
    return {native_id for _, native_id in await client.all_keys(where=where)}


@pytest.mark.usefixtures("either_url")
async def test_each_spelling_of_a_name_finds_every_other(sandbox, synced):
    bills = rename(sandbox["tamio"], NAMES)
    client = await synced("tamio")

    for typed in NAMES:
        assert await found(client, search=typed) == bills, typed
        assert len(await screens.customers(client, search=typed)) == len(NAMES), typed


@pytest.mark.parametrize("stored", SUFFIXES)
async def test_both_engines_find_a_number_by_any_of_its_spellings(sandbox, start, synced, stored):
    bill = first(sandbox["easytools"])
    number = oracle.facts("easytools", bill)["number"]
    renumber(sandbox["easytools"], bill, number + stored)
    live, mirrored = start("easytools"), await synced("easytools")

    for typed in (number + suffix for suffix in SUFFIXES):
        assert await found(live, numberContains=typed) == {bill.id}, typed
        assert await found(mirrored, numberContains=typed) == {bill.id}, typed
        assert await found(mirrored, search=typed) == {bill.id}, typed


@pytest.mark.usefixtures("either_url")
async def test_rows_that_await_an_upgrade_keep_their_matches(sandbox, synced, reader, monkeypatch):
    (bill,) = rename(sandbox["easytools"], ["O\u2019Dwyer-\u0420\u043e\u0441\u0441"])
    renumber(sandbox["easytools"], sandbox["easytools"].bills[bill], "FV\u201377")
    with monkeypatch.context() as earlier:
        earlier.setattr(derivation, "DERIVATION_VERSION", 1)
        earlier.setattr(derived_rows, "fold_for_search", fold_accents)
        earlier.setattr(filter_fields, "fold_invoice_number", fold_case)
        await (await synced("easytools")).close()
    client = reader("easytools")
    await client.gateway.start()

    assert await found(client, search="O'Dwyer") == set()  # So the rows are still the old ones.
    assert await found(client, search="O\u2019Dwyer \u0440\u043e\u0441\u0441") == {bill}
    assert await found(client, numberContains="V\u20137") == {bill}
    assert len(await screens.customers(client, search="O\u2019Dwyer")) == 1
    await client.sync()
    assert await found(client, search="O'Dwyer") == {bill}
