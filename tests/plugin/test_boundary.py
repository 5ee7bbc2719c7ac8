"""The gateway takes any sequence from a plug-in, and contains and explains its exceptions."""

import pytest

from tests.support.harness import Client
from tests.support.plugins import ACME, acme_with

PAYMENTS = 'fields.each("payments", lambda one: self._payment(one, native_id))'
RELATION = "plugin.Relation(self._fetch_notes, value)"
ACTIVITY = """{ activity(filter: { currency: "EUR" }) {
    isComplete sourceErrors { code } groups { billed { amount } received { amount } credited { amount } } } }"""


@pytest.fixture
async def synced(install, acme, tmp_path):
    clients = []

    async def synced(code, **sections):
        install(code)
        mirror = {"url": f"sqlite:///{tmp_path}/invoices.db", "sync": False}
        clients.append(Client({"sources": {"shop": acme}, "mirror": mirror, **sections}))
        await clients[-1].sync()
        return clients[-1]

    yield synced
    for client in clients:
        await client.close()


@pytest.mark.parametrize("sequence", ["list", "deque", "iter"])
async def test_payments_and_credit_notes_count_in_any_sequence(synced, sequence):
    code = acme_with(
        (PAYMENTS, f"{sequence}({PAYMENTS})"),
        ('fields.each("lines", _line)', f'{sequence}(fields.each("lines", _line))'),
        ("Page(rows,", f"Page({sequence}(rows),"),
        ("holds=parts", f"holds={sequence}(parts)"),
        ('self.by_customer({}, "customer", wanted)', "(Listing([['order', 'newest']]),)"),
    )
    client = await synced(f"from collections import deque\n{code}Acme.settings = [*Acme.settings]")

    activity = (await client.data(ACTIVITY))["activity"]
    live = await client.invoice(
        "shop", "inv_4", "lineItems { description } movements { kind date }"
    )

    (group,) = activity["groups"]
    assert (group["received"], group["credited"]) == ({"amount": "34.99"}, {"amount": "5.00"})
    assert activity["isComplete"]
    assert live == {
        "lineItems": [{"description": "Anvils"}],
        "movements": [
            {"kind": "BILLED", "date": "2026-03-04"},
            {"kind": "RECEIVED", "date": "2026-03-09"},
            {"kind": "CREDITED", "date": "2026-04-02"},
        ],
    }


@pytest.mark.parametrize(
    ("hooks", "undecided"),
    [
        ("unattached_movements=lambda *_: 1 / 0", {"activity", "corrections"}),
        ("unattached_movements=lambda *_: (1 / 0 for _ in 'a')", {"activity", "corrections"}),
        ("unattached_movements=lambda *_: [], unattached_corrections=lambda *_: 1 / 0", {"corrections"}),
    ],
)  # fmt: skip
async def test_an_exception_about_unattached_records_leaves_only_their_figures_undecided(
    synced, hooks, undecided
):
    client = await synced(acme_with((RELATION, RELATION.replace(")", f", {hooks})"))))
    names = ("invoices", "totals", "activity", "balances", "corrections")

    selection = " ".join(f"{name} {{ sourceErrors {{ code }} }}" for name in names)
    data = await client.data(f"{{ {selection} }}")

    found = {name: {error["code"] for error in data[name]["sourceErrors"]} for name in names}
    assert found == {name: {"UNDECIDED"} if name in undecided else set() for name in names}
    assert len(await client.all_keys()) == 5


@pytest.mark.parametrize(
    "line",
    [
        "envelope = self.read_list(answer)",
        'total = fields.required("total", fields.money)',
        'answer = await get(self.target("/invoices/{}/credit-notes", invoice_id))',
    ],
)
async def test_check_shows_an_exceptions_place_and_message_but_not_the_key(
    install, command, acme, line
):
    module = install(acme_with((line, f"{line}; int('no ledger ' + self.account.api_key)")))
    number = ACME[: ACME.index(line)].count("\n") + 1

    config = {"sources": {"shop": acme}, "mirror": {"url": "sqlite:///invoices.db"}}
    status, out, err = await command("check", config=config)

    assert (status, acme["api_key"] in out + err) == (1, False)
    assert f"ValueError at {module}.py:{number}: " in " ".join(out.split())
    assert "no ledger ***" in " ".join(out.split())
