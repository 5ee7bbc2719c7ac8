"""While a secret is being replaced, what was made with the old one still works."""

import base64

import pytest
from joserfc.jwk import OctKey

from tests.support.harness import AUTH, JWT_SECRET, PROVIDERS, codes, first, token
from tests.support.screens import EXPORT

OLD, NEW = "made-up-old-secret", "made-up-new-secret"
NEXT_PAGE = "query($after: String) { invoices(first: 1, after: $after) { nodes { id } } }"


@pytest.fixture
def size():
    return 8


async def test_the_first_server_secret_seals_and_every_one_opens(start, sandbox, mirror):
    bill = first(sandbox["stripe"], lambda bill: bill.state == "issued")
    steps = [OLD, [OLD, NEW], [NEW, OLD], NEW]
    clients = [start("stripe", mirror=mirror, server={"secret": secret}) for secret in steps]
    await clients[0].sync()

    async def accepts(maker, taker):
        pdf = (await maker.invoice("stripe", bill.id, "pdf { url }"))["pdf"]["url"]
        export = (await maker.data(EXPORT))["export"]["url"]
        paged = await taker.ask(NEXT_PAGE, {"after": (await maker.page(1)).end})
        return {
            not codes(paged),
            *[(await taker.http.get(url)).is_success for url in (pdf, export)],
        }

    assert [await accepts(clients[1], taker) for taker in clients] == [{True}] * 3 + [{False}]
    assert [await accepts(clients[2], taker) for taker in clients] == [{False}] + [{True}] * 3


@pytest.mark.parametrize("name", PROVIDERS)
async def test_a_webhook_may_have_any_of_the_listed_secrets(start, sandbox, name):
    simulator, other = sandbox[name], "whsec_" + base64.b64encode(b"another made-up key").decode()
    own, webhook = simulator.webhook_secret, simulator.webhook(first(simulator))
    for secrets, status in (([other, own], 200), ([own, other], 200), ([other], 401)):
        client = start(name, each={"webhook_secret": secrets})
        assert (await client.deliver(name, webhook)).status_code == status


async def test_a_token_may_be_signed_with_any_of_the_listed_secrets(start):
    new, unlisted = (f"{word}-{JWT_SECRET}" for word in ("new", "unlisted"))
    client = start("tamio", auth={"jwt": AUTH["jwt"] | {"secret": [new, JWT_SECRET]}})
    for secret, status in ((new, 200), (JWT_SECRET, 200), (unlisted, 401)):
        response = await client.post("{ __typename }", token=token(OctKey.import_key(secret)))
        assert response.status_code == status
