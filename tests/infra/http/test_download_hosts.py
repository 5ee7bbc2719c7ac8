"""A PDF on another host is fetched only if that host is allowed, and without the key."""

import pytest
from aiohttp import web

from tests.support.harness import codes, first, rewrite
from tests.support.network import PrivateCa, http_server, nginx, refusing_port, tinyproxy

PDF = b"%PDF-1.7 from the store"
SIGNED = "/a%2Fb%20c.pdf?sig=x%2By%3D&when=1%3A2"


class Store:
    def __init__(self):
        self.requests, self.answers = [], []

    async def handle(self, request):
        self.requests.append(request)
        usual = web.Response(body=PDF, content_type="binary/octet-stream")
        return self.answers.pop(0) if self.answers else usual


@pytest.fixture
async def store():
    store = Store()
    async with http_server(store.handle) as store.origin:
        store.port = store.origin.rpartition(":")[2]
        yield store


def redirect(location):
    return web.Response(status=302, headers={"Location": location})


def point_at(simulator, url):
    if simulator.name == "easytools":
        return rewrite(simulator, lambda data: data.update(download_url=url))

    async def intercept(request):
        response = simulator.respond(request)
        return redirect(url) if response.content_type == "application/pdf" else response

    simulator.intercept = intercept
    return None


async def download(client, simulator):
    invoice = await client.invoice(simulator.name, first(simulator).id, "pdf { url }")
    return await client.http.get(invoice["pdf"]["url"])


def message(response):
    return response.json()["errors"][0]["message"]


@pytest.mark.parametrize("name", ["easytools", "aitronos", "alguna"])
async def test_a_named_host_gives_the_pdf_and_never_gets_the_key(start, sandbox, store, name):
    point_at(sandbox[name], store.origin + SIGNED)
    response = await download(start(each={"download_hosts": ["127.0.0.1"]}), sandbox[name])
    assert (response.content, response.headers["content-type"]) == (PDF, "application/pdf")
    (request,) = store.requests
    assert request.raw_path == SIGNED
    assert set(request.headers) == {"Host", "User-Agent", "Accept", "Accept-Encoding"}


@pytest.mark.parametrize("name", ["easytools", "aitronos", "alguna"])
async def test_an_unlisted_host_is_refused_with_its_name_and_the_setting(
    client, sandbox, store, name
):
    point_at(sandbox[name], store.origin + SIGNED)
    response = await download(client, sandbox[name])
    assert (response.status_code, store.requests) == (502, [])
    assert f"'127.0.0.1:{store.port}', which its download_hosts" in message(response)
    assert "sig=" not in response.text


@pytest.mark.parametrize(
    ("entry", "status"),
    [
        ("LocalHost", 200),
        ("localhost:{port}", 200),
        ("https://localhost/", 200),
        ("localhost:1", 502),
        ("host", 502),
        ("*.localhost", 502),
        ("127.0.0.1", 502),
    ],
)
async def test_a_download_hosts_entry_matches_only_the_whole_host(
    start, sandbox, store, entry, status
):
    point_at(sandbox["alguna"], f"http://localhost:{store.port}/x")
    client = start(each={"download_hosts": [entry.format(port=store.port)]})
    assert (await download(client, sandbox["alguna"])).status_code == status


@pytest.mark.parametrize(
    ("host", "status"),
    [("eu.files.test", 200), ("a.eu.files.test", 200), ("files.test", 502), ("myfiles.test", 502)],
)
async def test_a_wildcard_matches_subdomains(start, sandbox, host, status):
    alguna, bill = sandbox["alguna"], first(sandbox["alguna"])

    async def as_proxy(request):
        """It answers for every host, so no name is ever looked up."""
        if request.host == host:
            return web.Response(body=PDF, content_type="application/pdf")
        response = alguna.respond(request.clone(rel_url=request.rel_url))
        is_pdf = response.content_type == "application/pdf"
        return redirect(f"http://{host}/{bill.id}") if is_pdf else response

    async with http_server(as_proxy) as proxy:
        client = start(each={"download_hosts": ["*.files.test"], "proxy": proxy})
        assert (await download(client, alguna)).status_code == status


async def test_a_further_redirect_to_an_unlisted_host_is_refused(start, sandbox, store):
    point_at(sandbox["alguna"], store.origin)
    store.answers = [redirect(f"http://localhost:{store.port}/x")]
    response = await download(start(each={"download_hosts": ["127.0.0.1"]}), sandbox["alguna"])
    assert ("'localhost:" in message(response), len(store.requests)) == (True, 1)


async def test_a_store_cannot_send_the_key_back_to_the_provider(start, sandbox, store):
    alguna = sandbox["alguna"]
    point_at(alguna, store.origin)
    store.answers = [redirect(f"{alguna.settings()['base_url']}/customers")]
    await download(start(each={"download_hosts": ["127.0.0.1"]}), alguna)
    assert (alguna.calls[-1].path, "Authorization" in alguna.calls[-1].headers) == (
        "/customers",
        False,
    )


async def test_only_a_pdf_may_come_from_a_download_host(start, sandbox, store):
    async def move(request):
        return redirect(store.origin)

    sandbox["alguna"].intercept = move
    client = start(each={"download_hosts": ["127.0.0.1"]})
    _, errors = await client.try_invoice("alguna", "1", "id")
    assert (codes(errors), store.requests) == (["PROVIDER_BAD_RESPONSE"], [])


async def test_a_redirect_from_https_to_http_is_refused(start, sandbox, store, tmp_path):
    alguna, ca = sandbox["alguna"], PrivateCa(tmp_path)
    point_at(alguna, store.origin)
    with nginx(tmp_path, f"location / {{ proxy_pass {alguna.origin}; }}", ca.issue()) as origin:
        each = {"base_url": origin + alguna.base_path, "ca_file": ca.file}
        response = await download(start(each=each | {"download_hosts": ["127.0.0.1"]}), alguna)
    assert ("from https to http" in message(response), store.requests) == (True, [])


async def test_a_download_takes_the_sources_proxy_and_ca(start, sandbox, store, tmp_path):
    ca, to_store = PrivateCa(tmp_path), f"location / {{ proxy_pass {store.origin}; }}"
    with nginx(tmp_path, to_store, ca.issue()) as origin, tinyproxy(tmp_path) as proxy:
        point_at(sandbox["alguna"], origin)
        each = {"download_hosts": ["127.0.0.1"], "ca_file": ca.file, "proxy": proxy.url}
        assert (await download(start(each=each), sandbox["alguna"])).content == PDF
        assert proxy.requests[-1] == ("CONNECT", origin.removeprefix("https://"))


@pytest.mark.parametrize(
    ("statuses", "expected"),
    [([503, 500], 200), ([404], 404), ([403], 502), ([503] * 4, 502)],
)
async def test_a_stores_failure_is_not_blamed_on_the_provider(
    start, sandbox, store, statuses, expected
):
    point_at(sandbox["alguna"], store.origin)
    store.answers = [web.Response(status=status) for status in statuses]
    response = await download(start(each={"download_hosts": ["127.0.0.1"]}), sandbox["alguna"])
    assert (response.status_code, store.answers, len(sandbox["alguna"].calls)) == (expected, [], 2)
    assert b"PROVIDER_AUTH_FAILED" not in response.content


async def test_a_dead_store_does_not_open_the_sources_breaker(start, sandbox):
    client = start(each={"download_hosts": ["127.0.0.1"]})
    with refusing_port() as port:
        point_at(sandbox["alguna"], f"http://127.0.0.1:{port}/x")
        for _ in range(7):
            assert "could not be reached" in message(await download(client, sandbox["alguna"]))
    assert await client.invoice("alguna", list(sandbox["alguna"].bills)[1], "id")
