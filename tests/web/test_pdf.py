import io

import pytest
from aiohttp import web
from pypdf import PdfReader

from gateway.sandbox import Sandbox
from tests.support.harness import AUTH, call_count, codes, first, rewrite, token, until

with_pdf = pytest.mark.parametrize("name", ["easytools", "aitronos", "alguna", "stripe"])


async def link(client, simulator, bill=None, **options):
    invoice = await client.invoice(
        simulator.name, (bill or first(simulator)).id, "pdf { url }", **options
    )
    return invoice["pdf"]["url"]


@with_pdf
async def test_a_link_costs_no_call_and_gives_the_pdf_without_a_token(start, sandbox, name):
    simulator, client = sandbox[name], await start(auth=AUTH).listen()
    bill = first(simulator)
    url = await link(client, simulator, token=token(invoice_customers={name: bill.customer.id}))
    assert (url.startswith(f"{client.url}/pdf/"), call_count(sandbox)) == (True, 1)
    response = await client.http.get(url)
    assert (
        f"Total: {bill.major(bill.total)}"
        in PdfReader(io.BytesIO(response.content)).pages[0].extract_text()
    )
    assert (response.headers["content-type"], response.headers["cache-control"]) == (
        "application/pdf",
        "private, no-store",
    )
    assert simulator.origin not in str(response.headers)


@pytest.mark.parametrize("name", ["hyfin", "tamio"])
async def test_a_provider_without_pdfs_gives_no_link(client, sandbox, name):
    assert await client.invoice(name, first(sandbox[name]).id, "pdf { url }") == {"pdf": None}


async def test_a_pdf_link_uses_the_public_url_when_set(start, sandbox):
    client = start(
        server={"public_url": "https://billing.example.com/api/"}, auth={"anonymous": True}
    )
    assert (await link(client, sandbox["alguna"])).startswith(
        "https://billing.example.com/api/pdf/"
    )


async def test_an_altered_or_expired_link_is_refused_without_a_call(client, sandbox):
    url = await link(client, sandbox["alguna"])
    cursor = (await client.page(1, where={"sources": ["hyfin"]})).end
    for altered in (url[:-2], url + "A", url.replace("/pdf/", "/pdf/A"), f"/pdf/{cursor}"):
        assert (await client.http.get(altered)).status_code == 403
    client.clock.skip(7201)
    expired = await client.http.get(url)
    assert (expired.status_code, "expired" in expired.text, len(sandbox["alguna"].calls)) == (
        403,
        True,
        1,
    )


async def test_easytools_link_is_read_afresh_and_followed_without_the_key(client, sandbox):
    shop = sandbox["easytools"]
    await client.http.get(await link(client, shop))
    assert [call.path.rpartition("/")[2] for call in shop.calls] == [first(shop).id] * 2 + [
        "download"
    ]
    assert "Authorization" not in shop.calls[-1].headers


async def test_easytools_link_to_another_origin_is_not_followed(client, sandbox):
    async with Sandbox(1) as elsewhere:
        other = elsewhere["easytools"].origin
        for target in (
            other,
            other.removeprefix("http:"),
            f"{sandbox['easytools'].origin}@{other[7:]}",
        ):
            rewrite(
                sandbox["easytools"],
                lambda data, target=target: data.update(download_url=f"{target}/x"),
            )
            response = await client.http.get(await link(client, sandbox["easytools"]))
            assert (response.status_code, codes(response.json())) == (
                502,
                ["PROVIDER_BAD_RESPONSE"],
            )
        assert not elsewhere["easytools"].calls


async def test_a_pdf_known_not_to_be_made_yet_has_no_link(client, sandbox):
    pending = first(sandbox["easytools"], lambda bill: bill.state == "pending")
    assert await client.invoice("easytools", pending.id, "pdf { url }") == {"pdf": None}
    page = await client.page(100, where={"sources": ["easytools"]}, selection="status pdf { url }")
    linked = {(node["status"], node["pdf"] is not None) for node in page.nodes}
    assert linked == {("PENDING", False), ("ISSUED", True), ("FAILED", True)}


async def test_a_pdf_that_turns_out_not_to_be_made_is_a_clear_404(client, sandbox):
    url = await link(client, sandbox["easytools"])
    first(sandbox["easytools"]).state = "pending"
    response = await client.http.get(url)
    assert (response.status_code, "not have been made yet" in response.text) == (404, True)


@with_pdf
async def test_the_inline_link_shows_the_same_file(client, sandbox, name):
    invoice = await client.invoice(name, first(sandbox[name]).id, "pdf { url inlineUrl }")
    saved, shown = [await client.http.get(url) for url in invoice["pdf"].values()]
    assert (shown.content, shown.headers["x-content-type-options"]) == (saved.content, "nosniff")
    kind, _, names = saved.headers["content-disposition"].partition(";")
    assert (kind, shown.headers["content-disposition"]) == ("attachment", f"inline;{names}")


class TestETags:
    @pytest.fixture
    def get(self, client):
        async def get(earlier=None, selection="pdf { url inlineUrl expiresAt }"):
            query = f'{{ invoices(first: 3, filter: {{ sources: "alguna" }}) {{ nodes {{ {selection} }} }} }}'
            headers = {"if-none-match": earlier.headers["etag"]} if earlier else {}
            return await client.http.get("/graphql", params={"query": query}, headers=headers)

        return get

    @pytest.mark.parametrize("past_the_hour", [0, 61, 1790, 3590])
    @pytest.mark.parametrize("selection", ["pdf { url inlineUrl expiresAt }", "pdf { expiresAt }"])
    async def test_an_etag_with_pdf_links_holds_for_half_an_hour(
        self, client, get, past_the_hour, selection
    ):
        client.clock.skip(3600 - client.clock() % 3600 + past_the_hour)
        answer = await get(None, selection)
        for _ in range(3):
            client.clock.skip(600)
            again = await get(answer, selection)
            assert (again.status_code, again.headers["etag"]) == (304, answer.headers["etag"])

    async def test_a_link_lasts_an_hour_after_the_last_304(self, client, get):
        client.clock.skip(3600 - client.clock() % 3600)
        answer = await get()
        url = answer.json()["data"]["invoices"]["nodes"][0]["pdf"]["url"]
        client.clock.skip(3590)
        assert (await get(answer)).status_code == 304
        client.clock.skip(20)
        assert (await get(answer)).status_code == 200
        client.clock.skip(3580)
        assert (await client.http.get(url)).status_code == 200

    async def test_the_etag_changes_when_links_point_to_other_invoices(self, client, sandbox, get):
        answer = await get()
        _, newest = (await client.page(1, where={"sources": ["alguna"]})).keys[0]
        del sandbox["alguna"].bills[newest]
        client.clock.skip(1800)
        assert (await get(answer)).status_code == 200


@pytest.mark.parametrize(
    ("name", "key"),
    [("easytools", "number"), ("aitronos", "invoice_number"), ("alguna", "external_reference")],
)
async def test_an_invoice_number_cannot_break_the_headers(client, sandbox, name, key):
    async def rename(request):
        response = sandbox[name].respond(request)
        if response.content_type == "application/json":
            response.body = (
                response.body[:-1] + f',"{key}":"../Ż/1\\"\\r\\nSet-Cookie: a=b"}}'.encode()
            )
        return response

    sandbox[name].intercept = rename
    response = await client.http.get(await link(client, sandbox[name]))
    assert response.headers["content-disposition"] == (
        "attachment; filename=\"_-1-Set-Cookie-a-b.pdf\"; filename*=UTF-8''%C5%BB-1-Set-Cookie-a-b.pdf"
    )


async def test_an_html_page_in_place_of_the_pdf_is_not_passed_on(client, sandbox):
    url = await link(client, sandbox["alguna"])

    async def log_in_page(request):
        return web.Response(text="<script>", content_type="text/html")

    sandbox["alguna"].intercept = log_in_page
    assert (await client.http.get(url)).status_code == 502


async def test_the_file_streams_and_a_client_that_leaves_frees_the_provider(client, sandbox):
    alguna = sandbox["alguna"]
    url = await link(await client.listen(), alguna)

    async def never_finish(request):
        response = web.StreamResponse(headers={"Content-Type": "application/pdf"})
        await response.prepare(request)
        await response.write(b"%PDF")
        await until(lambda: False, 60)

    alguna.intercept = never_finish
    async with client.http.stream("GET", url) as response:
        assert await anext(response.aiter_bytes()) == b"%PDF"
    await until(lambda: alguna.in_flight == 0)
