"""Who sees a folder's invoices, and how their files are served."""

import pytest

from gateway.sandbox.einvoices import to_factur_x, to_pdf, to_ubl
from tests.support.einvoices import BUYER, bill, edited, invoices, listed, only_invoice
from tests.support.harness import AUTH, STAFF_KEY, token

LINKS = "pdf { url } originalFile { url }"
BY_EMAIL = {"auth": AUTH | {"jwt": AUTH["jwt"] | {"match_email": True}}}
STRANGER = BUYER._replace(vat_id="DE999999999", email="eve@example.com")


@pytest.mark.parametrize(("direction", "seen"), [("payable", []), ("receivable", ["R-1"])])
async def test_a_customer_sees_their_own_sales_invoices_and_no_bill(inbox, either, direction, seen):
    inbox.save("a.xml", bill())
    inbox.save("b.xml", bill("R-2", buyer=STRANGER))
    inbox.save("secret-name.xml", b"")
    client = either({"auth": AUTH}, direction=direction)
    as_staff, _ = await listed(client, "id: nativeId direction", token=STAFF_KEY)
    assert as_staff["R-1"]["direction"] == direction.upper()

    customer = token(invoice_customers={"files": BUYER.vat_id})
    found, errors = await listed(client, token=customer)
    assert (list(found), errors) == (seen, ["An invoice could not be read, and may be missing."])
    totals = await client.totals(token=customer)
    assert [(g["direction"], g["count"]) for g in totals["groups"]] == [("RECEIVABLE", 1)] * len(
        seen
    )
    for number, invoice in as_staff.items():
        looked_up = await client.invoice("files", invoice["id"], LINKS, token=customer)
        assert (looked_up is not None) == (number in seen)
    (unreadable,) = (await client.totals(token=STAFF_KEY))["sourceErrors"]
    assert await client.try_invoice("files", unreadable["nativeId"], "number", token=customer) == (
        None,
        [],
    )


@pytest.mark.parametrize(("direction", "seen"), [("payable", []), ("receivable", ["R-1"])])
async def test_an_email_address_in_a_bill_grants_nothing(inbox, mirrored, direction, seen):
    inbox.save("a.xml", bill())
    client, login = (
        mirrored(BY_EMAIL, direction=direction),
        token(email=BUYER.email, email_verified=True),
    )
    assert list(await invoices(client, token=login)) == seen
    customers = await client.data("{ customers { nodes { name } } }", token=login)
    assert len(customers["customers"]["nodes"]) == len(seen)


@pytest.mark.parametrize("vat_id", ["", "n/a"])
async def test_two_buyers_with_one_name_and_no_id_are_separate_customers(inbox, mirrored, vat_id):
    for number, buyer in (("R-1", BUYER), ("R-2", BUYER._replace(email="eve@example.com"))):
        inbox.save(f"{number}.xml", edited(to_ubl(bill(number, buyer=buyer)), BUYER.vat_id, vat_id))
    client, login = (
        mirrored(BY_EMAIL, direction="receivable"),
        token(email=BUYER.email, email_verified=True),
    )
    assert list(await invoices(client, token=login)) == ["R-1"]


async def test_an_xml_file_is_served_unchanged_and_only_as_a_download(inbox, either):
    inbox.save("a.xml", content := to_ubl(bill()).decode().encode("utf-16"))
    client = either()
    invoice = await only_invoice(client, LINKS)
    assert invoice["pdf"] is None
    response = await client.http.get(invoice["originalFile"]["url"] + "?inline=true")
    assert (response.content, response.headers["content-type"]) == (content, "application/xml")
    assert response.headers["content-disposition"].startswith('attachment; filename="R-1')
    assert response.headers["content-disposition"].endswith(".xml")
    assert response.headers["x-content-type-options"] == "nosniff"
    as_pdf = await client.http.get(invoice["originalFile"]["url"].replace("/file/", "/pdf/"))
    assert as_pdf.status_code == 403


@pytest.mark.parametrize(
    ("files", "original"),
    [
        ({"a.pdf": to_factur_x(bill())}, "a.pdf"),
        ({"a.pdf": to_factur_x(bill()), "b.xml": to_ubl(bill())}, "b.xml"),
        ({"a.pdf": to_pdf(bill()), "a.xml": to_ubl(bill())}, "a.xml"),
    ],
    ids=["Factur-X", "Factur-X and a copy", "a plain PDF beside its XML"],
)
async def test_the_pdf_and_the_original_are_served_unchanged(inbox, either, files, original):
    for name, content in files.items():
        inbox.save(name, content)
    client = either()
    invoice = await only_invoice(client, LINKS)
    assert (await client.http.get(invoice["pdf"]["url"])).content == files["a.pdf"]
    assert (await client.http.get(invoice["originalFile"]["url"])).content == files[original]


async def test_a_link_follows_a_moved_file_but_no_symbolic_link_and_expires(
    inbox, gateway, tmp_path
):
    inbox.save("a.xml", bill())
    client = gateway()
    url = (await only_invoice(client, LINKS))["originalFile"]["url"]
    inbox.move("a.xml", "b.xml")
    assert (await client.http.get(url)).content == to_ubl(bill())
    (inbox / "b.xml").rename(tmp_path / "outside.xml")
    (inbox / "b.xml").symlink_to(tmp_path / "outside.xml")
    assert (await client.http.get(url)).status_code == 404
    client.clock.skip(3 * 3600)
    assert (await client.http.get(url)).status_code == 403


async def test_names_that_differ_only_in_letter_case_do_not_share_a_pdf(inbox, gateway):
    inbox.save("x7b.xml", bill())
    if (inbox / "X7B.xml").exists():
        pytest.skip("This file system ignores letter case.")
    inbox.save("X7B.xml", other := bill("R-2", buyer=STRANGER))
    inbox.save("X7B.pdf", to_pdf(other))
    client = gateway()
    found = await invoices(client, "pdf { url }")
    assert found["R-1"]["pdf"] is None
    assert (await client.http.get(found["R-2"]["pdf"]["url"])).content == to_pdf(other)
