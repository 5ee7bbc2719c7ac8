"""A folder's changes show within a round, and cost only the parsing of what has changed."""

import os
import random
import shutil
from pathlib import Path

import pytest

from gateway.infra.folder import Folder
from gateway.live import rows
from gateway.model.errors import ProviderUnavailable
from gateway.providers.files import formats
from gateway.sandbox.einvoices import to_cii, to_factur_x, to_ubl
from gateway.sources import polling
from gateway.sources.folder import client as folder_client
from gateway.sources.folder import index
from tests.support.einvoices import OTHER_SELLER, bill, credit, edited, invoices, listed
from tests.support.harness import until
from tests.support.mirror import rounds_pass, subscribed

WHERE = "id: nativeId paymentStatus details { ... on FilesDetails { path } }"


@pytest.fixture
def parsed(monkeypatch):
    """The content of each file that is parsed."""
    contents, read = [], formats.read_document

    def recording(content, max_bytes):
        contents.append(content)
        return read(content, max_bytes)

    monkeypatch.setattr(formats, "read_document", recording)
    return contents


async def test_new_changed_and_deleted_files_show_within_a_round(inbox, either):
    client = either()
    assert await invoices(client) == {}
    inbox.save("2026/01/a.xml", bill())
    inbox.save("b.xml", bill("R-2"))
    assert await invoices(client) == {"R-1": {"total": "119.00"}, "R-2": {"total": "119.00"}}
    inbox.save("b.xml", bill("R-2", "2000.00"))
    assert await invoices(client) == {"R-1": {"total": "119.00"}, "R-2": {"total": "2380.00"}}
    shutil.rmtree(inbox / "2026")
    assert await invoices(client) == {"R-2": {"total": "2380.00"}}
    (inbox / "b.xml").unlink()
    assert await invoices(client) == {}


async def test_an_invoice_keeps_its_id_as_it_moves_into_and_out_of_the_paid_folder(inbox, either):
    inbox.save("a.xml", bill())
    client = either(paid_folder="paid")
    before = (await invoices(client, WHERE))["R-1"]
    inbox.move("a.xml", "paid/b.xml")
    after = {"id": before["id"], "paymentStatus": "PAID", "details": {"path": "paid/b.xml"}}
    assert await invoices(client, WHERE) == {"R-1": after}
    inbox.move("paid/b.xml", "a.xml")
    assert await invoices(client, WHERE) == {"R-1": before}
    assert await client.invoice("files", before["id"], "paymentStatus") == {
        "paymentStatus": "UNPAID"
    }


async def test_one_number_makes_separate_invoices_for_other_sellers_and_kinds(inbox, either):
    inbox.save("a.xml", bill())
    inbox.save("b.xml", bill(seller=OTHER_SELLER))
    inbox.save("c.xml", credit(number="R-1"))
    client = either()
    await listed(client, where={"kind": "CORRECTION"})
    assert len(set(await client.all_keys())) == 3


@pytest.mark.parametrize(
    "other", [bill(net="1.00"), edited(to_ubl(bill()), ">DE11<", ">DE99<")], ids=["total", "IBAN"]
)
async def test_equal_copies_count_once_and_copies_that_disagree_not_at_all(inbox, either, other):
    inbox.save("a.xml", bill())
    inbox.save("a.pdf", to_factur_x(bill()))
    inbox.save("old/a.xml", edited(to_cii(bill()), "119.00", "119.0"))
    client = either()
    assert await invoices(client) == {"R-1": {"total": "119.00"}}

    inbox.save("b.xml", other)
    found, (error,) = await listed(client)
    assert found == {}
    assert "4 files of one invoice that disagree" in error
    assert "'a.xml', 'b.xml'" in error
    totals = await client.totals()
    assert (totals["isComplete"], totals["groups"]) == (False, [])

    (inbox / "b.xml").unlink()
    assert await invoices(client) == {"R-1": {"total": "119.00"}}


async def test_an_error_about_many_copies_says_that_it_names_only_some(inbox, gateway):
    for serial in range(7):
        inbox.save(f"{serial}.xml", bill(net=f"{serial}.00"))
    _, (error,) = await listed(gateway())
    assert error.endswith("'3.xml', '4.xml' and 2 more.")


async def test_each_file_is_parsed_once_until_it_changes(inbox, either, parsed, monkeypatch):
    monkeypatch.setattr(folder_client, "PAGE_SIZE", 4)
    for serial in range(10):
        inbox.save(f"{serial}.xml", bill(f"R-{serial}"))
    inbox.save("credit.xml", credit())
    inbox.save("broken.xml", b"<")
    client = either()
    for _ in range(2):
        found, _ = await listed(client, "raw")
        assert (len(found), len(parsed)) == (11, 12)
    inbox.save("3.xml", bill("R-3", "1.00"))
    (inbox / "4.xml").unlink()
    found, _ = await listed(client)
    assert (len(found), found["R-3"], parsed[12:]) == (
        10,
        {"total": "1.19"},
        [to_ubl(bill("R-3", "1.00"))],
    )


async def test_a_restart_parses_nothing_unless_the_folder_or_the_release_has_changed(
    inbox, mirrored, parsed, monkeypatch
):
    async def after_restart():
        parsed.clear()
        client = mirrored()
        found = await invoices(client)
        await client.close()
        return sorted(found), len(parsed)

    for serial in range(3):
        inbox.save(f"{serial}.xml", bill(f"R-{serial}"))
    assert await after_restart() == (["R-0", "R-1", "R-2"], 3)
    assert await after_restart() == (["R-0", "R-1", "R-2"], 0)
    monkeypatch.setattr(index, "VERSION", "a later one")
    assert await after_restart() == (["R-0", "R-1", "R-2"], 3)
    (inbox / "0.xml").unlink()
    (inbox / "1.xml").unlink()
    assert await after_restart() == (["R-2"], 1)


async def test_after_random_changes_and_restarts_both_engines_agree_with_a_new_process(
    inbox, gateway, mirrored
):
    contents = [bill(), to_cii(bill()), bill(net="200.00"), bill("R-2"), b"<Invoice"]
    contents += [credit(), credit("30.00"), credit("200.00", "G-2"), credit(credits="R-2")]
    names = [f"{folder}{name}.xml" for folder in ("", "paid/") for name in "abc"]
    rng = random.Random(1)

    async def view(client):
        found, errors = await listed(client, "amountDue { amount } correctionOf { number }")
        totals = await client.totals(sums="amountPaid { amount } amountDue { amount }")
        return found, len(errors), totals["isComplete"], totals["groups"]

    live, client = gateway(paid_folder="paid"), mirrored(paid_folder="paid")
    for _ in range(20):
        for name in rng.sample(names, 2):
            if not (inbox / name).exists() or (chance := rng.random()) < 0.3:
                inbox.save(name, rng.choice(contents))
            elif chance < 0.6:
                inbox.move(name, rng.choice(names))
            else:
                (inbox / name).unlink()
            if rng.random() < 0.15:
                await client.close()
                client = mirrored(paid_folder="paid")
        assert await view(client) == await view(live) == await view(gateway(paid_folder="paid"))


async def test_a_vanished_folder_is_an_outage_and_not_an_empty_account(
    inbox, gateway, mirrored, tmp_path
):
    inbox.save("a.xml", bill())
    live, client = gateway(), mirrored()
    assert await invoices(live) == await invoices(client) == {"R-1": {"total": "119.00"}}
    inbox.path.rename(tmp_path / "elsewhere")

    totals = await live.totals()
    assert (totals["isComplete"], totals["groups"]) == (False, [])
    assert [(e["code"], e["message"]) for e in totals["sourceErrors"]] == [
        ("PROVIDER_UNAVAILABLE", "Source 'files' cannot read its folder.")
    ]
    for is_full in (False, True):
        with pytest.raises(ProviderUnavailable):
            await client.sync(is_full=is_full)
        assert len(await client.all_keys()) == 1

    (tmp_path / "elsewhere").rename(inbox.path)
    assert await invoices(live) == await invoices(client) == {"R-1": {"total": "119.00"}}


async def test_the_empty_mount_point_of_a_volume_is_an_outage_even_after_a_restart(
    inbox, gateway, mirrored, tmp_path
):
    inbox.save("a.xml", bill())
    live, client = gateway(), mirrored()
    assert await invoices(live) == await invoices(client) == {"R-1": {"total": "119.00"}}
    inbox.path.rename(tmp_path / "volume")
    inbox.path.mkdir()

    assert [e["code"] for e in (await live.totals())["sourceErrors"]] == ["PROVIDER_UNAVAILABLE"]
    for is_full in (False, False, True):
        with pytest.raises(ProviderUnavailable):
            await client.sync(is_full=is_full)
        assert len(await client.all_keys()) == 1
        await client.close()
        client = mirrored()

    inbox.save("b.xml", bill("R-2"))
    assert await invoices(live) == await invoices(client) == {"R-2": {"total": "119.00"}}


async def test_a_folder_whose_files_were_deleted_between_two_runs_is_empty(inbox, mirrored):
    inbox.save("a.xml", bill())
    client = mirrored()
    await client.sync()
    await client.close()
    (inbox / "a.xml").unlink()
    assert await invoices(mirrored()) == {}


async def test_a_restart_with_a_higher_size_limit_reads_the_file_that_was_too_large(
    inbox, mirrored
):
    inbox.save("a.xml", to_ubl(bill()) + b" " * 1_000_000)
    inbox.save("b.xml", bill("R-2"))
    client = mirrored({"limits": {"max_provider_response_bytes": 1_000_000}})
    await client.sync()  # After a second failure, the mirror would wait before it tries again.
    found, (error,) = await listed(client)
    assert (list(found), "is larger than" in error) == (["R-2"], True)
    await client.close()
    assert sorted(await invoices(mirrored())) == ["R-1", "R-2"]


async def test_a_restart_with_the_permission_to_open_a_file_reads_it(inbox, mirrored, monkeypatch):
    def refuse(folder, path, state, open_file=Folder.open):
        if path == "a.xml":
            raise PermissionError(13, "Permission denied")
        return open_file(folder, path, state)

    inbox.save("a.xml", bill())
    inbox.save("b.xml", bill("R-2"))
    with monkeypatch.context() as as_another_user:
        as_another_user.setattr(Folder, "open", refuse)
        client = mirrored()
        await client.sync()
        found, (error,) = await listed(client)
        assert (list(found), "permission denied" in error) == (["R-2"], True)
        await client.close()
    assert sorted(await invoices(mirrored())) == ["R-1", "R-2"]


async def test_the_mirror_gives_the_present_reason_when_several_bad_files_change(inbox, mirrored):
    client = mirrored()
    for content, reason in ((b"<", "is damaged"), (b"", "is empty"), (b"text", "is neither")):
        for name in ("a.xml", "b.xml", "c.xml"):
            inbox.save(name, content)
        _, errors = await listed(client)
        assert [reason in error for error in errors] == [True] * 3


@pytest.mark.skipif(not os.path.isdir("/proc/self/fd"), reason="It lists open files as Linux does.")
@pytest.mark.parametrize("is_writable", [True, False])
async def test_parsed_documents_wait_in_a_nameless_file_or_else_in_memory(
    inbox, gateway, monkeypatch, is_writable
):
    def sqlite_temporary_files():
        targets = map(os.path.realpath, Path("/proc/self/fd").iterdir())
        return {target for target in targets if "etilqs_" in target}

    def no_folder():
        raise FileNotFoundError("No usable temporary directory found")

    if not is_writable:
        monkeypatch.setattr("tempfile.gettempdir", no_folder)
    # This outgrows SQLite's cache, so that it needs its file.
    inbox.save("a.xml", edited(to_ubl(bill()), "Café crème", "x" * 3_000_000))
    before = sqlite_temporary_files()
    assert await invoices(gateway()) == {"R-1": {"total": "119.00"}}
    opened = sqlite_temporary_files() - before
    assert [path.endswith("(deleted)") for path in opened] == [True] * is_writable


async def test_subscribers_and_changes_hear_of_a_file_and_of_the_invoice_that_it_credits(
    inbox, mirrored, mirror
):
    inbox.save("a.xml", bill())
    syncing = {"mirror": mirror | {"sync": True, "interval_seconds": 0.05}}
    client = await mirrored(syncing, paid_folder="paid").listen()
    await rounds_pass(client, "files")
    query = "query($c: String) { changes(since: $c) { cursor removedIds changed { id number } } }"
    cursor = (await client.data(query))["changes"]["cursor"]
    async with subscribed(client, "number amountDue { amount }") as next_change:
        inbox.save(".saving", credit())
        inbox.move(".saving", "b.xml")
        heard = [await next_change(), await next_change()]
    assert {one["number"]: one["amountDue"]["amount"] for one in heard} == {
        "R-1": "95.20",
        "G-1": "0.00",
    }
    changes = (await client.data(query, {"c": cursor}))["changes"]
    ids = {invoice["number"]: invoice["id"] for invoice in changes["changed"]}
    assert ids.keys() == {"R-1", "G-1"}

    (inbox / "b.xml").unlink()
    await rounds_pass(client, "files", 3)
    assert (await client.data(query, {"c": changes["cursor"]}))["changes"]["removedIds"] == [
        ids["G-1"]
    ]


async def test_a_subscriber_hears_of_a_new_file_without_a_mirror(
    inbox, gateway, parsed, monkeypatch
):
    monkeypatch.setattr(polling, "POLL_SECONDS", 0.01)
    inbox.save("a.xml", bill())
    client = await gateway().listen()
    async with subscribed(client, "number") as next_change:
        await until(lambda: parsed)  # The first walk has ended, so what follows is a change.
        inbox.save(".saving", bill("R-2"))
        inbox.move(".saving", "b.xml")
        assert await next_change() == {"number": "R-2"}


async def test_a_folder_of_many_pages_is_summed_and_kept_current_without_a_mirror(
    inbox, gateway, monkeypatch
):
    monkeypatch.setattr(folder_client, "PAGE_SIZE", 5)
    monkeypatch.setattr(rows, "WHOLE_ROWS", 3)
    for serial in range(20):
        inbox.save(f"{serial}.xml", bill(f"R-{serial}"))
    client = gateway({"limits": {"max_provider_calls": 2}}, paid_folder="paid")

    async def amount_due():
        totals = await client.totals(by=["CUSTOMER"], sums="amountDue { amount } customer { name }")
        assert totals["isComplete"]
        return totals["groups"][0]["amountDue"]["amount"]

    assert [await amount_due() for _ in range(2)] == ["2380.00"] * 2
    inbox.save("credit.xml", credit())
    assert await amount_due() == "2356.20"
    (inbox / "5.xml").unlink()
    assert await amount_due() == "2237.20"
    movements = await invoices(client, "movements { kind }")
    assert movements["R-1"] == {"movements": [{"kind": "BILLED"}, {"kind": "CREDITED"}]}
