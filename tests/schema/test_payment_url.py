"""`paymentUrl`: from a template or from the provider, and for no call that it does not need."""

import pytest
from msgspec.structs import replace
from pydantic import ValidationError

from gateway import Config
from gateway.providers.alguna.adapter import Alguna
from tests.support.harness import PROVIDERS, call_count, first, forget_calls, rewrite
from tests.support.secrets import database_contents, found_in

TEMPLATE = {"payment_url": "https://pay.example.com/{nativeId}?ref={number}"}


def is_unpaid(bill):
    return bill.state == "issued" and not bill.payments and not bill.corrects


@pytest.mark.parametrize("name", PROVIDERS)
async def test_only_an_open_invoice_has_a_payment_url(start, sandbox, name):
    client, unpaid = start(name, each=TEMPLATE), first(sandbox[name], is_unpaid)
    paid = first(sandbox[name], lambda bill: bill.is_paid)
    url = (await client.invoice(name, unpaid.id, "paymentUrl"))["paymentUrl"]
    assert url.startswith(f"https://pay.example.com/{unpaid.id}?ref=")
    assert await client.invoice(name, paid.id, "paymentUrl") == {"paymentUrl": None}
    assert call_count(sandbox) == 2
    nodes = (await client.page(100, selection="isOpen paymentUrl")).nodes
    assert all(bool(node["isOpen"]) == bool(node["paymentUrl"]) for node in nodes)


@pytest.mark.parametrize(
    ("number", "url"),
    [
        ("FV 1/2026", "https://pay.example.com/FV%201%2F2026/pay"),
        ("../ż?a=b&c#d", "https://pay.example.com/..%2F%C5%BC%3Fa%3Db%26c%23d/pay"),
        ("{nativeId}%41", "https://pay.example.com/%7BnativeId%7D%2541/pay"),
        ("..", None),
        (None, None),
    ],
)
async def test_an_invoice_number_is_escaped_in_the_payment_url(start, sandbox, number, url):
    client = start("alguna", each={"payment_url": "https://pay.example.com/{number}/pay"})
    rewrite(sandbox["alguna"], lambda data: data.update(external_reference=number))
    bill = first(sandbox["alguna"], is_unpaid)
    assert await client.invoice("alguna", bill.id, "paymentUrl") == {"paymentUrl": url}


@pytest.mark.parametrize("name", PROVIDERS)
@pytest.mark.parametrize(("each", "same_as"), [(TEMPLATE, "isOpen number"), ({}, "")])
async def test_payment_urls_in_a_list_cost_no_more_calls_than_their_parts(
    start, sandbox, name, each, same_as
):
    await start(name, each=each).page(20, selection=same_as)
    expected = call_count(sandbox)
    forget_calls(sandbox)
    await start(name, each=each).page(20, selection="paymentUrl")
    assert call_count(sandbox) <= expected


async def test_a_source_without_payment_urls_lists_the_field_as_unsupported(start):
    for each, is_lacking in ((TEMPLATE, False), ({}, True)):
        data = await start("tamio", each=each).data("{ sources { unsupportedFields } }")
        assert ("paymentUrl" in data["sources"][0]["unsupportedFields"]) is is_lacking


@pytest.fixture
def mirror(tmp_path):
    return {"url": f"sqlite:///{tmp_path}/invoices.db", "sync": False}


async def test_payment_urls_on_a_mirrored_page_cost_no_call(start, sandbox, mirror):
    await start(*PROVIDERS, mirror=mirror).sync()
    client = start(*PROVIDERS, each=TEMPLATE, mirror=mirror)
    await client.gateway.start()
    forget_calls(sandbox)
    nodes = (await client.page(100, selection="paymentUrl")).nodes
    assert (any(node["paymentUrl"] for node in nodes), call_count(sandbox)) == (True, 0)


async def test_a_providers_own_link_is_read_live_for_open_invoices_alone(
    start, sandbox, mirror, monkeypatch
):
    look_up = Alguna.invoice

    async def with_link(self, get, native_id, parts):
        invoice = await look_up(self, get, native_id, parts)
        return replace(invoice, payment_url=f"https://pay.example.com/made-up-secret/{native_id}")

    monkeypatch.setattr(Alguna, "invoice", with_link)
    monkeypatch.setattr(Alguna, "has_payment_url", True)
    await start("alguna", mirror=mirror).sync()
    client = start("alguna", mirror=mirror)
    await client.gateway.start()
    forget_calls(sandbox)

    nodes = (await client.page(100, selection="isOpen paymentUrl")).nodes

    linked = [node for node in nodes if node["paymentUrl"]]
    assert linked == [node for node in nodes if node["isOpen"]]
    assert 0 < call_count(sandbox) == len(linked) < len(nodes)
    assert not found_in(database_contents(mirror["url"]), "made-up-secret")


@pytest.mark.parametrize(
    ("template", "cause"),
    [
        ("https://pay.example.com/{id}", "only {nativeId} and {number}"),
        ("https://pay.example.com/{number", "only {nativeId} and {number}"),
        ("https://{number}.example.com/", "must not choose the host"),
        ("https://pay.example.com{number}", "must not choose the host"),
        ("/pay/{number}", "a whole address"),
        ("ftp://pay.example.com/{number}", "a whole address"),
        ("", "a whole address"),
    ],
)
def test_a_bad_payment_url_template_is_a_configuration_error(template, cause):
    source = {"provider": "tamio", "api_key": "made-up", "payment_url": template}
    with pytest.raises(ValidationError) as refusal:
        Config.model_validate({"sources": {"shop": source}})
    assert cause in str(refusal.value)
