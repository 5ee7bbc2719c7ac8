"""`--files`, `check`, and the settings of a folder."""

import csv
import json

import pytest

from gateway import ConfigError, load_config
from gateway.config import types
from gateway.sandbox.einvoices import to_fa3, to_factur_x, to_pdf
from tests.support.einvoices import bill, credit, polish_bill
from tests.support.processes import toml


async def test_the_files_flag_needs_no_configuration(inbox, command):
    inbox.save("a.xml", bill())
    status, out, _ = await command(
        "query", "--files", "inbox", "{ invoices { nodes { number source { name provider } } } }"
    )
    nodes = [{"number": "R-1", "source": {"name": "files", "provider": "FILES"}}]
    assert (status, json.loads(out)["data"]["invoices"]["nodes"]) == (0, nodes)


async def test_sync_and_export_take_the_files_flag(inbox, command):
    inbox.save("a.xml", bill())
    flags = ("--files", inbox.path, "--mirror", "invoices.db")
    status, out, _ = await command("sync", *flags)
    assert (status, "finished, 1 invoice" in out) == (0, True)
    status, out, _ = await command("export", *flags, "--output", "-")
    (row,) = csv.DictReader(out.splitlines())
    assert (status, row["number"], row["total"]) == (0, "R-1", "119.00")
    assert (row["sellerName"], row["sellerTaxId"]) == ("Müller & Söhne GmbH", "DE111111111")


async def test_check_counts_the_files_and_gives_each_reason(inbox, command):
    files = {
        "a.xml": bill(),
        "a.pdf": to_pdf(bill()),
        "copy.pdf": to_factur_x(bill()),
        "g.xml": credit(),
    }
    files |= {"paid/b.xml": to_fa3(polish_bill()), "notes.txt": b"", "scans/c.pdf": b""}
    for name, content in files.items():
        inbox.save(name, content)
    source = {"provider": "files", "path": "inbox", "paid_folder": "paid", "ignore": ["scans/*"]}
    status, out, _ = await command("check", config={"sources": {"bills": source}})
    assert status == 0
    assert out.partition("\nbills:\n")[2].partition("\n\n")[0].splitlines() == [
        "  4 files read, 3 passed over, 0 unreadable",
        "  3 invoices, of which 1 under 'paid'",
        "  passed over: 1 ignored",
        "  passed over: 1 of another type",
        "  passed over: 1 plain PDF beside an XML",
    ]
    inbox.save("half.xml", b"<Invoice")
    status, out, _ = await command("check")
    assert (status, "4 files read, 3 passed over, 1 unreadable" in out) == (1, True)
    assert out.count("cannot use 'half.xml': it is damaged or incomplete XML") == 1


async def test_check_says_why_a_folder_cannot_be_read(command):
    status, out, _ = await command(
        "check", config={"sources": {"bills": {"provider": "files", "path": "gone"}}}
    )
    assert (status, "cannot read its folder. Cause: no such file or directory." in out) == (1, True)


@pytest.mark.parametrize(
    ("flags", "problem"),
    [
        (("--files", "missing"), "there is no folder 'missing'"),
        (("--files", ""), "there is no folder ''"),
        (("--files", "inbox", "--demo"), "cannot be used with --demo"),
        (("--files", "inbox"), "a source named files is configured already"),
    ],
)
async def test_a_wrong_files_flag_is_explained(inbox, command, flags, problem):
    config = {"sources": {"files": {"provider": "files", "path": "inbox"}}}
    status, _, err = await command("check", *flags, config=config)
    assert (status, problem in err) == (2, True)


def load(tmp_path, **source):
    (tmp_path / "gateway.toml").write_text(
        toml({"sources": {"bills": {"provider": "files", **source}}})
    )
    return load_config(tmp_path / "gateway.toml", {})


@pytest.mark.parametrize(
    ("source", "problem"),
    [
        ({}, "path: it is required"),
        ({"path": ""}, "path: it is empty"),
        ({"path": "a", "direction": "in"}, "direction: it should be 'payable' or 'receivable'"),
        ({"path": "a", "paid_folder": "../paid"}, "paid_folder: name a folder within `path`"),
        ({"path": "a", "paid_foldr": "paid"}, "did you mean paid_folder"),
        ({"path": "a", "ignore": "scans/*"}, "ignore: it should be a list"),
        ({"path": "a", "api_key": "made-up"}, "api_key: files has no such setting"),
    ],
)
def test_a_wrong_setting_of_a_folder_is_explained(tmp_path, source, problem):
    with pytest.raises(ConfigError) as raised:
        load(tmp_path, **source)
    assert problem in str(raised.value)


def test_the_path_is_relative_to_the_configuration_file(tmp_path):
    assert load(tmp_path, path="inbox").sources["bills"].path == str(tmp_path / "inbox")


def test_a_folder_without_the_files_extra_says_what_to_install(tmp_path, monkeypatch):
    monkeypatch.setattr(types, "find_spec", lambda _: None)
    with pytest.raises(ConfigError, match=r"install invoice-gateway\[files\]"):
        load(tmp_path, path="inbox")


def test_a_variable_named_files_api_key_makes_no_source(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    assert list(load_config(None, {"FILES_API_KEY": "x", "TAMIO_API_KEY": "y"}).sources) == [
        "tamio"
    ]
