"""What is paid and due, which takes the paid folder and the other files into account."""

from datetime import date
from decimal import Decimal

import pytest

from gateway.sandbox.einvoices import to_cii, to_fa3, to_ubl
from tests.support.einvoices import OTHER_SELLER, bill, credit, edited, invoices, plain, polish_bill

STATE = "paymentStatus amountPaid { amount } amountDue { amount }"
PREPAID = to_ubl(bill(prepaid=Decimal("19.00")))
ROUNDING = (
    "119.00</cbc:PayableAmount>",
    "119.05</cbc:PayableAmount><cbc:PayableRoundingAmount>0.05</cbc:PayableRoundingAmount>",
)
ROUNDED = edited(to_ubl(bill()), *ROUNDING)
ROUNDED_CREDIT = edited(to_ubl(credit("100.00")), *ROUNDING)
REPLACEMENT = edited(to_cii(credit()), ">381<", ">384<")
POLISH = to_fa3(polish_bill())
POLISH_PAID = edited(POLISH, "<Platnosc>", "<Platnosc><Zaplacono>1</Zaplacono>")
WITH_DEPOSIT = edited(
    POLISH, "<Platnosc>", "<Rozliczenie><DoZaplaty>128</DoZaplaty></Rozliczenie><Platnosc>"
)
RISE = to_fa3(polish_bill("K-1", "-10.00", credits="R-1", issued_on=date(2026, 2, 5)))
RISE_IN_EUROS = edited(RISE, ">PLN<", ">EUR<")
ANOTHER = "</DaneFaKorygowanej><DaneFaKorygowanej><NrFaKorygowanej>R-2</NrFaKorygowanej></DaneFaKorygowanej>"
SHARED_CREDIT = edited(
    to_fa3(polish_bill("K-1", "10.00", credits="R-1")), "</DaneFaKorygowanej>", ANOTHER
)

UNKNOWN = ("UNKNOWN", None, None)
CASES = {
    # The files, and R-1's payment status, amount paid and amount due with and without a paid folder.
    "unpaid": ({"a.xml": bill()}, ("UNPAID", "0.00", "119.00"), UNKNOWN),
    "paid": ({"Paid/2026/a.xml": bill()}, ("PAID", "119.00", "0.00"), UNKNOWN),
    "in a folder of a similar name": ({"paid-later/a.xml": bill()}, ("UNPAID", "0.00", "119.00"), UNKNOWN),
    "paid, with a copy left behind": ({"a.xml": bill(), "paid/a.xml": bill()}, ("PAID", "119.00", "0.00"), UNKNOWN),
    "partly prepaid": ({"a.xml": PREPAID}, ("PARTIALLY_PAID", "19.00", "100.00"), UNKNOWN),
    "wholly prepaid": ({"a.xml": bill(prepaid=Decimal(119))}, *[("PAID", "119.00", "0.00")] * 2),
    "rounded": ({"a.xml": ROUNDED}, ("UNPAID", "0.00", "119.05"), UNKNOWN),
    "rounded, and cancelled by a rounded note": ({"a.xml": ROUNDED, "b.xml": ROUNDED_CREDIT}, ("PAID", "0.00", "0.00"), UNKNOWN),
    "credited": ({"a.xml": bill(), "b.xml": credit()}, ("UNPAID", "0.00", "95.20"), UNKNOWN),
    "credited by a note in two copies": ({"a.xml": bill(), "b.xml": credit(), "c.xml": to_cii(credit())}, ("UNPAID", "0.00", "95.20"), UNKNOWN),
    "credited beyond what is left": ({"a.xml": PREPAID, "b.xml": credit("100.00")}, ("PAID", "19.00", "0.00"), UNKNOWN),
    "credited and paid": ({"paid/a.xml": bill(), "b.xml": credit()}, ("PAID", "95.20", "0.00"), UNKNOWN),
    "named by another seller's credit": ({"a.xml": bill(), "b.xml": credit(seller=OTHER_SELLER)}, ("UNPAID", "0.00", "119.00"), UNKNOWN),
    "credited in another currency": ({"a.xml": bill(), "b.xml": credit(currency="USD")}, ("UNPAID", "0.00", None), UNKNOWN),
    "perhaps replaced": ({"a.xml": bill(), "b.xml": REPLACEMENT}, ("UNPAID", "0.00", None), UNKNOWN),
    "paid, and perhaps replaced": ({"paid/a.xml": bill(), "b.xml": REPLACEMENT}, UNKNOWN, UNKNOWN),
    "paid, and so is what may replace it": ({"paid/a.xml": bill(), "paid/b.xml": REPLACEMENT}, ("PAID", "119.00", "0.00"), UNKNOWN),
    "paid, and credited in another currency": ({"paid/a.xml": bill(), "b.xml": credit(currency="USD")}, ("PAID", "119.00", "0.00"), UNKNOWN),
    "raised in another currency after it was paid": ({"a.xml": POLISH_PAID, "b.xml": RISE_IN_EUROS}, UNKNOWN, UNKNOWN),
    "marked as paid in FA(3)": ({"a.xml": POLISH_PAID}, *[("PAID", "123.00", "0.00")] * 2),
    "with a deposit in FA(3)": ({"a.xml": WITH_DEPOSIT}, ("UNPAID", "0.00", "128.00"), UNKNOWN),
    "raised": ({"a.xml": POLISH, "b.xml": RISE}, ("UNPAID", "0.00", "135.30"), UNKNOWN),
    "raised after it was paid": ({"a.xml": POLISH_PAID, "b.xml": RISE}, ("PARTIALLY_PAID", "123.00", "12.30"), UNKNOWN),
    "raised, and both paid": ({"paid/a.xml": POLISH, "paid/b.xml": RISE}, ("PAID", "135.30", "0.00"), UNKNOWN),
    "credited together with another": ({"a.xml": POLISH, "b.xml": SHARED_CREDIT}, ("UNPAID", "0.00", None), UNKNOWN),
}  # fmt: skip


@pytest.mark.parametrize(("files", "with_folder", "without"), CASES.values(), ids=CASES)
async def test_the_amount_due_follows_the_files_and_the_paid_folder(
    inbox, gateway, files, with_folder, without
):
    for name, content in files.items():
        inbox.save(name, content)
    for client, expected in ((gateway(paid_folder="paid"), with_folder), (gateway(), without)):
        assert tuple((await invoices(client, STATE))["R-1"].values()) == expected


async def test_a_credit_note_and_its_original_lead_to_each_other_while_both_are_there(
    inbox, either
):
    client = either(paid_folder="paid")
    links = "amountDue { amount } correctionOf { number } corrections { number creditedAmount { amount } }"
    lone_credit = {"amountDue": "0.00", "correctionOf": None, "corrections": []}
    inbox.save("credit.xml", credit())
    assert await invoices(client, links) == {"G-1": lone_credit}

    inbox.save("a.xml", to_cii(bill(seller=bill().seller._replace(vat_id="DE 111 111 111"))))
    corrections = [{"number": "G-1", "creditedAmount": "23.80"}]
    assert await invoices(client, links) == {
        "G-1": lone_credit | {"correctionOf": {"number": "R-1"}},
        "R-1": {"amountDue": "95.20", "correctionOf": None, "corrections": corrections},
    }

    (inbox / "credit.xml").unlink()
    assert await invoices(client, links) == {"R-1": lone_credit | {"amountDue": "119.00"}}


async def test_activity_counts_a_prepayment_and_a_credit_once_each(inbox, mirrored):
    inbox.save("a.xml", PREPAID)
    inbox.save("b.xml", credit())
    client = mirrored(paid_folder="paid")
    await client.sync()
    query = """{ activity(from: "2026-01-01", to: "2026-12-31", groupBy: [MONTH]) {
        isComplete groups { month direction billed { amount } received { amount } credited { amount } } } }"""
    assert plain(await client.data(query))["activity"] == {
        "isComplete": True,
        "groups": [
            {"month": "2026-01", "direction": "PAYABLE", "billed": "119.00", "received": "19.00", "credited": "0.00"},
            {"month": "2026-02", "direction": "PAYABLE", "billed": "0.00", "received": "0.00", "credited": "23.80"},
        ],
    }  # fmt: skip


async def test_the_graph_leads_from_a_correction_and_a_payment_to_their_invoice(inbox, either):
    inbox.save("a.xml", to_fa3(polish_bill(prepaid=Decimal("19.00"))))
    inbox.save("b.xml", to_fa3(polish_bill("K-1", "20.00", credits="R-1")))
    client = either()
    original = (await invoices(client, "corrections { id } transactions { id }"))["R-1"]
    query = """query($ids: [ID!]!) { nodes(ids: $ids) {
        ... on Correction { netAmount { amount } taxAmount { amount } invoice { number } }
        ... on Transaction { amount { amount } invoice { number } } } }"""
    ids = [one["id"] for one in (*original["corrections"], *original["transactions"])]
    assert plain(await client.data(query, {"ids": ids}))["nodes"] == [
        {"netAmount": "20.00", "taxAmount": "4.60", "invoice": {"number": "R-1"}},
        {"amount": "19.00", "invoice": {"number": "R-1"}},
    ]


async def test_the_list_of_corrections_has_each_credit_note_once(inbox, mirrored):
    inbox.save("a.xml", bill())
    inbox.save("b.xml", credit())
    inbox.save("c.xml", credit(number="G-2", credits="elsewhere", issued_on=date(2026, 3, 1)))
    client = mirrored()
    await client.sync()
    found = await client.data(
        "{ corrections { nodes { number creditedAmount { amount } invoice { number } } } }"
    )
    assert plain(found["corrections"]["nodes"]) == [
        {"number": "G-2", "creditedAmount": "23.80", "invoice": None},
        {"number": "G-1", "creditedAmount": "23.80", "invoice": {"number": "R-1"}},
    ]


@pytest.mark.parametrize(
    ("files", "changes"),
    [
        (
            [PREPAID, credit()],
            [("BILLED", "119.00"), ("RECEIVED", "-19.00"), ("CREDITED", "-23.80")],
        ),
        ([ROUNDED], [("BILLED", "119.00"), ("ADJUSTED", "0.05")]),
        (
            [ROUNDED, ROUNDED_CREDIT],
            [("BILLED", "119.00"), ("ADJUSTED", "0.05"), ("CREDITED", "-119.05")],
        ),
        ([POLISH, RISE], [("BILLED", "123.00"), ("ADJUSTED", "12.30")]),
    ],
    ids=["prepaid and credited", "rounded", "rounded and cancelled", "raised"],
)
async def test_dated_movements_explain_the_amount_due(inbox, either, files, changes):
    for position, content in enumerate(files):
        inbox.save(f"{position}.xml", content)
    found = await invoices(
        either(paid_folder="paid"), "movements { kind date balanceChange { amount } }"
    )
    movements = found["R-1"]["movements"]
    assert [(one["kind"], one["balanceChange"]) for one in movements] == changes
    assert all(one["date"] for one in movements)
