"""A caller learns nothing of the sources that are not theirs."""

import json

import pytest

from tests.support import screens
from tests.support.harness import AUTH, PROVIDERS, bearer, edit_invoice, first, token

PROBLEMS = "sourceErrors { source nativeId code message }"
EVERYTHING = f"""{{
    me {{ role hint }} sources {{ name provider sync {{ state syncedAt }} }}
    invoices {{ totalCount {PROBLEMS} }} customers {{ totalCount {PROBLEMS} }}
    totals(groupBy: [SOURCE]) {{ groups {{ source }} {PROBLEMS} }}
    activity {{ {PROBLEMS} }} taxes {{ {PROBLEMS} }} changes {{ {PROBLEMS} }}
}}"""


@pytest.fixture
def size():
    return 12


@pytest.mark.parametrize("kind", ["key", "staff token", "customer"])
async def test_no_route_or_field_tells_of_another_source(sandbox, synced, reader, kind):
    alguna, customer = sandbox["alguna"], first(sandbox["tamio"]).customer.id
    credential = {
        "key": "narrow-key",
        "staff token": token(invoice_role="staff", invoice_sources=["tamio"]),
        "customer": token(invoice_customers={"tamio": customer}),
    }[kind]
    edit_invoice(alguna, first(alguna), lambda invoice: invoice.update(total="many"))
    await synced("tamio", "hyfin", "alguna")  # The others stay in their first copy.
    client = reader(
        auth=AUTH | {"keys": [{"name": "shop", "key": "narrow-key", "sources": ["tamio"]}]}
    )

    said = [
        json.dumps(await client.data(EVERYTHING, token=credential)),
        (
            await client.post('{ invoice(source: "hyfi", nativeId: "1") { id } }', token=credential)
        ).text,
        (await screens.download(client, token=credential)).text,
        (await client.http.get("/readyz")).text,
    ]
    metrics = await client.http.get("/metrics", headers=bearer(credential))

    assert metrics.status_code == 403
    assert [name for name in PROVIDERS if name in "".join(said).lower()] == ["tamio"]
