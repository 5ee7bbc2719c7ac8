"""`invoice-gateway export`."""

import csv
import json
import stat

import openpyxl
import pytest

from tests.support.forks import Forked
from tests.support.harness import call_count, edit_invoice, first, forget_calls


@pytest.fixture
def config(sandbox):
    return {"sources": {"alguna": sandbox["alguna"].settings()}, "mirror": {"url": "invoices.db"}}


async def test_export_writes_the_matching_invoices_without_a_provider_call(
    command, config, sandbox, tmp_path
):
    await command("sync", config=config)
    forget_calls(sandbox)
    void = [bill for bill in sandbox["alguna"].bills.values() if bill.state == "void"]
    wanted = ("--filter", json.dumps({"status": ["VOID"]}))

    status, out, err = await command("export", *wanted, "--output", "void.csv")

    assert (status, out, err) == (0, "", f"void.csv: finished, {len(void)} invoices\n")
    with (tmp_path / "void.csv").open(encoding="utf-8-sig", newline="") as file:
        assert {row["nativeId"] for row in csv.DictReader(file)} == {bill.id for bill in void}
    assert stat.S_IMODE((tmp_path / "void.csv").stat().st_mode) == 0o600
    assert (await command("export", *wanted, "--rows", "lines", "--output", "void.xlsx"))[0] == 0
    assert openpyxl.load_workbook(tmp_path / "void.xlsx").active.max_row == 1 + sum(
        len(b.lines) for b in void
    )
    assert len((await command("export", *wanted, "--output", "-"))[1].splitlines()) == 1 + len(void)
    assert call_count(sandbox) == 0


async def test_export_writes_a_days_journal_for_a_german_spreadsheet(command, config, sandbox):
    await command("sync", config=config)
    bill = first(sandbox["alguna"])
    day = str(bill.issued_at.date())
    flags = ("--rows", "movements", "--from", day, "--to", day, "--locale", "de-DE")

    status, out, err = await command("export", *flags, "--output", "-")

    rows = list(csv.DictReader(out.splitlines(), delimiter=";"))
    assert (status, f"finished, {len(rows)} movement" in err) == (0, True)
    assert {row["date"] for row in rows} == {day}
    billed = {row["invoiceId"]: row["amount"] for row in rows if row["kind"] == "BILLED"}
    assert billed[bill.id] == str(bill.major(bill.total)).replace(".", ",")


async def test_a_mirror_that_is_not_current_leaves_an_old_file_alone(command, config, tmp_path):
    (tmp_path / "all.csv").write_text("last month's")
    status, _, err = await command("export", "--output", "all.csv", config=config)
    assert (status, "SYNC_IN_PROGRESS" in err, "invoice-gateway sync" in err) == (1, True, True)
    assert [
        path.read_text()
        for path in tmp_path.glob("*")
        if ".db" not in path.name and path.suffix != ".toml"
    ] == ["last month's"]


async def test_a_file_that_lacks_an_invoice_fails_the_command(command, config, sandbox):
    edit_invoice(
        sandbox["alguna"], first(sandbox["alguna"]), lambda invoice: invoice.update(total="many")
    )
    await command("sync", config=config)
    status, _, err = await command("export", "--output", "all.csv")
    assert (status, "incomplete, 59 invoices" in err, "PROVIDER_BAD_RESPONSE" in err) == (
        1,
        True,
        True,
    )


@pytest.mark.parametrize(
    ("flags", "cause"),
    [
        (["--filter", '{"stauts": []}', "--output", "a.csv"], "stauts"),
        (["--filter", '{"sources": ["nowhere"]}', "--output", "a.csv"], "nowhere"),
        (["--output", "no/such/folder.csv"], "cannot be written"),
        (["--from", "2026-01-01", "--output", "a.csv"], "--from"),
        (["--locale", "German", "--output", "a.csv"], "--locale"),
        (["--output", "."], "cannot be written"),
    ],
)
async def test_export_names_a_wrong_argument(command, config, flags, cause):
    status, _, err = await command("export", *flags, config=config)
    assert (status, cause in err) == (2, True), err


async def test_export_fails_without_a_mirror(command, config):
    status, _, err = await command(
        "export", "--output", "a.csv", config={"sources": config["sources"]}
    )
    assert (status, "--mirror" in err) == (2, True)


_TERMINATED_MIDWAY = """
import os, signal, tempfile
from gateway.mirror.export.formats import Sheet
Sheet.add = lambda *_: os.kill(os.getpid(), signal.SIGTERM)
tempfile.tempdir = os.path.abspath("out")
"""


async def test_export_leaves_no_file_behind_when_terminated(command, config, tmp_path):
    await command("sync", config=config)
    (folder := tmp_path / "out").mkdir()

    process = Forked("export", "--output", "out/all.xlsx", prepare=_TERMINATED_MIDWAY)

    assert (await process.wait(), list(folder.iterdir())) == (143, [])


async def test_it_removes_the_draft_of_an_export_that_was_killed(command, config, tmp_path):
    (abandoned := tmp_path / ".invoice-gateway-export-1").mkdir()
    for name in ("lock", "draft"):
        (abandoned / name).touch()
    await command("sync", config=config)
    assert (await command("export", "--output", "all.csv"))[0] == 0
    assert list(tmp_path.glob(".*")) == []
