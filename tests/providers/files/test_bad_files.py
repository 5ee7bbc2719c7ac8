"""A file that cannot be used costs only itself, and is named."""

import os
import threading
from io import BytesIO
from random import Random

import pypdf
import pytest

from gateway.infra.folder import Folder
from gateway.sandbox.einvoices import to_cii, to_fa3, to_factur_x, to_pdf, to_ubl
from tests.support.einvoices import bill, edited, invoices, listed, polish_bill

UBL = to_ubl(bill())
GOOD = {"GOOD": {"total": "119.00"}}
SMALL_LIMIT = {"limits": {"max_provider_response_bytes": 100_000}}


def encrypted(password):
    writer, output = pypdf.PdfWriter(clone_from=BytesIO(to_factur_x(bill()))), BytesIO()
    writer.encrypt(password, "the owner's", algorithm="AES-128")
    writer.write(output)
    return output.getvalue()


def with_doctype(declarations, reference):
    return edited(
        UBL, "<Invoice ", f"<!DOCTYPE Invoice [{declarations}]><Invoice ", "Café", reference
    )


NESTED_ENTITIES = '<!ENTITY e0 "ha">' + "".join(
    f'<!ENTITY e{n + 1} "{f"&e{n};" * 10}">' for n in range(10)
)
BAD = {
    "empty.xml": (b"", "is empty"),
    "text.xml": (b"Dear customer", "is neither XML nor a PDF"),
    "half.xml": (UBL[:900], "is damaged or incomplete XML"),
    "half.pdf": (to_factur_x(bill())[:900], "is a damaged or incomplete PDF"),
    "other.xml": (b"<Invoice><ID>1</ID></Invoice>", "is not UBL, CII or FA(3)"),
    "scan.pdf": (to_pdf(bill()), "is a PDF without an e-invoice inside"),
    "locked.pdf": (encrypted("made-up"), "needs a password"),
    "old.pdf": (to_pdf(bill(), {"ZUGFeRD-invoice.xml": b"<CrossIndustryDocument/>"}), "ZUGFeRD 1"),
    "two.pdf": (to_pdf(bill(), {"a.xml": UBL, "b.xml": to_ubl(bill("R-2"))}), "several invoices"),
    "fa2.xml": (edited(to_fa3(polish_bill()), "2025/06/25/13775", "2023/06/29/12648"), "another KSeF schema"),
    "proforma.xml": (edited(UBL, ">380<", ">325<"), "is a pro forma"),
    "note.xml": (edited(UBL, ">380<", ">751<"), "is an accounting note"),
    "order.xml": (edited(UBL, ">380<", ">220<"), "type code '220'"),
    "comma.xml": (edited(UBL, "119.00", "119,00"), "has '119,00' as its total amount"),
    "exponent.xml": (edited(UBL, "119.00", "1e999999"), "has '1e999999' as its total amount"),
    "dollars.xml": (edited(UBL, 'TaxInclusiveAmount currencyID="EUR"', 'TaxInclusiveAmount currencyID="USD"'), "another currency"),
    "nameless.xml": (edited(UBL, "<cbc:ID>R-1</cbc:ID>", ""), "states no number"),
    "entity.xml": (with_doctype('<!ENTITY e "tea">', "&e;"), "has a DOCTYPE"),
    "entities.xml": (with_doctype(NESTED_ENTITIES, "&e10;"), "has a DOCTYPE"),
    "large.xml": (UBL + b" " * 100_000, "is larger than 100,000 bytes"),
    "packed.pdf": (to_pdf(bill(), {"factur-x.xml": UBL + b" " * 5_000_000}), "unpacks to more than 100,000 bytes"),
}  # fmt: skip


async def test_each_unusable_file_is_named_with_its_cause_until_it_is_mended(inbox, either):
    inbox.save("good.xml", bill("GOOD"))
    for name, (content, _) in BAD.items():
        inbox.save(f"{name}-folder/{name}", content)
    client = either(SMALL_LIMIT)
    found, errors = await listed(client)
    assert (found, len(errors)) == (GOOD, len(BAD))
    for name, (_, cause) in BAD.items():
        assert cause in next(error for error in errors if f"/{name}'" in error)
    totals = await client.totals()
    assert (totals["isComplete"], totals["groups"][0]["total"]) == (False, {"amount": "119.00"})

    for name in BAD:
        inbox.save(f"{name}-folder/{name}", bill(name))
    assert (await invoices(client)).keys() == {"GOOD", *BAD}
    assert (await client.totals())["isComplete"]


async def test_an_invoice_whose_file_is_being_rewritten_is_reported_and_not_counted(inbox, either):
    inbox.save("a.xml", UBL)
    client = either()
    assert len(await invoices(client)) == 1
    inbox.save("a.xml", UBL[:500])
    found, (error,) = await listed(client)
    assert (found, "'a.xml'" in error) == ({}, True)


async def test_a_file_with_a_million_tags_is_refused(inbox, gateway):
    inbox.save(
        "a.xml", edited(UBL, "<cac:PaymentMeans>", "<a/>" * 1_000_000 + "<cac:PaymentMeans>")
    )
    _, (error,) = await listed(gateway())
    assert "more than 1,000,000 tags" in error


async def test_a_pdf_that_only_forbids_editing_is_read(inbox, gateway):
    inbox.save("a.pdf", encrypted(""))
    assert await invoices(gateway()) == {"R-1": {"total": "119.00"}}


async def test_an_external_entity_or_dtd_is_never_opened(inbox, gateway, tmp_path):
    os.mkfifo(pipe := tmp_path / "pipe")  # Opening it would block until the source timed out.
    inbox.save("a.xml", with_doctype(f'<!ENTITY e SYSTEM "{pipe.as_uri()}">', "&e;"))
    inbox.save(
        "b.xml", edited(UBL, "<Invoice ", f'<!DOCTYPE Invoice SYSTEM "{pipe.as_uri()}"><Invoice ')
    )
    inbox.save("c.xml", with_doctype(f'<!ENTITY % e SYSTEM "{pipe.as_uri()}"> %e;', "tea"))
    found, errors = await listed(gateway())
    assert (found, ["has a DOCTYPE" in error for error in errors]) == ({}, [True] * 3)


async def test_links_out_of_the_folder_and_pipes_are_named_and_never_opened(
    inbox, gateway, tmp_path
):
    inbox.save("good.xml", bill("GOOD"))
    (outside := tmp_path / "inbox-outside").mkdir()
    (outside / "secret.xml").write_bytes(UBL)
    (inbox / "file.xml").symlink_to(outside / "secret.xml")
    (inbox / "folder").symlink_to(outside)
    (inbox / "loop").symlink_to(inbox.path)
    (inbox / "within.xml").symlink_to("good.xml")
    os.mkfifo(inbox / "pipe.xml")
    assert await listed(gateway()) == (
        GOOD,
        [
            "Source 'files' cannot use 'file.xml': it is a link out of the folder, which is never followed.",
            "Source 'files' cannot use 'folder': it is a link out of the folder, which is never followed.",
            "Source 'files' cannot use 'pipe.xml': it is not a regular file.",
        ],
    )


@pytest.mark.parametrize("swapped", ["sub", "sub/a.xml"])
def test_a_file_that_became_a_link_after_the_walk_is_not_opened(inbox, tmp_path, swapped):
    inbox.save("sub/a.xml", UBL)
    (tmp_path / "sub").mkdir()
    (tmp_path / "sub/a.xml").write_bytes(UBL)
    folder = Folder(str(inbox.path), (".xml",), ())
    state = folder.walk().files["sub/a.xml"]
    assert folder.read("sub/a.xml", state) == UBL
    inbox.move(swapped, "moved")
    (inbox / swapped).symlink_to(tmp_path / swapped)
    with pytest.raises(OSError, match=r"being changed|symbolic links"):
        folder.read("sub/a.xml", state)


async def test_ignored_hidden_and_other_files_and_a_pdf_beside_its_xml_are_passed_over(
    inbox, gateway
):
    inbox.save("Good.xml", bill("GOOD"))
    for name in (
        "good.PDF",
        "scans/1/a.pdf",
        "notes.txt",
        "._Good.xml",
        ".trash/a.xml",
        "x/a.DRAFT.pdf",
    ):
        inbox.save(name, to_pdf(bill()))
    assert await invoices(gateway(ignore=["scans/*", "*.draft.pdf"])) == GOOD


async def test_a_file_name_that_is_not_utf_8_is_read_and_named(inbox, either):
    inbox.save(os.fsdecode(b"M\xfcller.xml"), bill("GOOD"))
    inbox.save(os.fsdecode(b"M\xfcll\n.xml"), b"")
    found, (error,) = await listed(either())
    assert (found, "xfcll" in error, "\n" in error) == (GOOD, True, False)


async def test_a_file_that_could_not_be_opened_is_tried_again(inbox, either, monkeypatch):
    def fail(*_):
        raise OSError(5, "Input/output error")

    inbox.save("good.xml", bill("GOOD"))
    client = either()
    with monkeypatch.context() as failing:
        failing.setattr(Folder, "read", fail)
        assert await listed(client) == (
            {},
            ["Source 'files' cannot use 'good.xml': it cannot be read (input/output error)."],
        )
    assert await invoices(client) == GOOD


async def test_a_folder_that_hangs_times_out(gateway, monkeypatch):
    released = threading.Event()
    monkeypatch.setattr(Folder, "walk", lambda _: released.wait())
    totals = await gateway(timeout_seconds=0.01).totals()
    released.set()
    assert [error["code"] for error in totals["sourceErrors"]] == ["PROVIDER_TIMEOUT"]


def damaged(content, rng):
    at, length = rng.randrange(len(content)), rng.choice((1, 1, 5, 200))
    middle = rng.choice((b"", rng.randbytes(length), b"\0" * length, content[at : at + length] * 2))
    return content[:at] if rng.random() < 0.1 else content[:at] + middle + content[at + length :]


@pytest.mark.parametrize("seed", range(int(os.environ.get("SEEDS", 2))))
async def test_each_randomly_damaged_file_is_either_read_or_named(inbox, either, seed):
    rng, names = Random(seed), set()
    inbox.save("good.xml", bill("GOOD"))
    for serial in range(80):
        write = (to_ubl, to_cii, to_factur_x, to_fa3)[serial % 4]
        names.add(name := f"{serial}.{'pdf' if write is to_factur_x else 'xml'}")
        inbox.save(name, damaged(write(polish_bill(f"Rechnung-{serial:03}-{serial:03}")), rng))
    selection = "total { amount } lineItems { netAmount { amount } } details { ... on FilesDetails { path } }"
    found, errors = await listed(either(), selection)
    assert found.pop("GOOD")["total"] == "119.00"
    read = {invoice["details"]["path"] for invoice in found.values()}
    named = {name for name in names if any(f"'{name}'" in error for error in errors)}
    assert (read | named, read & named) == (names, set())
    assert read
    assert [error for error in errors if "reader raise" in error] == []
