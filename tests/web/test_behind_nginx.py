"""The gateway behind a real reverse proxy, with and without credentials."""

import json
import re
import socket
from pathlib import Path

import pytest
from websockets import InvalidStatus
from websockets.asyncio.client import connect

from gateway import Config, ConfigError, create_app
from gateway.cli.serve import listen
from tests.support.harness import AUTH, STAFF_KEY, bearer, call_count, first
from tests.support.network import nginx
from tests.support.processes import http_client

SOURCES = "{ sources { name } }"
MANUAL = Path(__file__).parents[2] / "docs" / "login.md"


def location(client):
    """The manual's own."""
    block = re.search(r"```nginx\n(.*?)```", MANUAL.read_text(encoding="utf-8"), re.DOTALL)[1]
    return block.replace("http://127.0.0.1:8000", client.url)


def websocket(url, **options):
    protocols = ["graphql-transport-ws"]
    return connect(url.replace("http", "ws", 1), subprotocols=protocols, proxy=None, **options)


class TestUnderAPrefix:
    @pytest.fixture
    async def http(self, start, tmp_path):
        with nginx(tmp_path, location(await start(auth=AUTH).listen())) as origin:
            options = {"headers": bearer(STAFF_KEY), "follow_redirects": True}
            async with http_client(base_url=origin, **options) as http:
                yield http

    async def test_the_front_page_leads_to_graphiql_within_the_prefix(self, http):
        for path in ("/billing", "/billing/"):
            page = await http.get(path, headers={"accept": "text/html"})
            assert (page.url.path, "GraphiQL" in page.text) == ("/billing/graphql", True)

    async def test_a_trailing_slash_needs_no_redirect(self, http, sandbox):
        path, headers, body = sandbox["alguna"].webhook(sandbox["alguna"].pay_one())
        responses = [
            await http.post("/billing/graphql/", json={"query": SOURCES}),
            await http.get("/billing/graphql/", params={"query": SOURCES}),
            await http.post(f"/billing/webhooks/alguna{path}/", content=body, headers=headers),
            *[await http.get(f"/billing/{name}/") for name in ("healthz", "readyz", "metrics")],
        ]
        assert [(r.status_code, r.history) for r in responses] == [(200, [])] * 6

    async def test_no_path_is_redirected_out_of_the_prefix(self, http):
        for path in ("/billing/graphiql", "/billing/nothing/"):
            response = await http.get(path)
            assert (response.status_code, response.history) == (404, [])

    @pytest.mark.parametrize("slash", ["", "/"])
    async def test_a_websocket_opens_under_the_prefix(self, http, slash):
        url = f"{http.base_url}/billing/graphql{slash}"
        async with websocket(url, additional_headers=bearer(STAFF_KEY)) as opened:
            await opened.send('{"type": "connection_init"}')
            assert json.loads(await opened.recv()) == {"type": "connection_ack"}

    async def test_a_pdf_link_keeps_the_prefix(self, start, sandbox, http, tmp_path):
        server = {"public_url": "https://example.com/billing"}
        client = await start(auth=AUTH, server=server).listen()
        bill = first(sandbox["alguna"])
        invoice = await client.invoice("alguna", bill.id, "pdf { url }", token=STAFF_KEY)
        with nginx(tmp_path, location(client)) as origin:
            link = invoice["pdf"]["url"].replace("https://example.com", origin)
            assert (await http.get(link)).content.startswith(b"%PDF")


class TestWithoutCredentials:
    @pytest.mark.parametrize(
        "headers",
        [
            [("X-Forwarded-For", "192.0.2.9")],
            [("X-Forwarded-For", "192.0.2.9, 127.0.0.1")],
            [("X-Forwarded-For", "127.0.0.1, 192.0.2.9:4711")],
            [("X-Forwarded-For", "192.0.2.9"), ("X-Forwarded-For", "127.0.0.1")],
            [("X-Forwarded-For", "unknown")],
            [("X-Real-IP", "2001:db8::1")],
            [("X-Real-IP", "10.0.0.7")],
            [("X-Forwarded-Host", "shop.example.com")],
            [("CF-Connecting-IP", "192.0.2.9")],
            [("True-Client-IP", "192.0.2.9")],
            [("Forwarded", "for=192.0.2.9;proto=https")],
            [("Forwarded", 'for=127.0.0.1, For="[2001:db8::1]:4711"')],
            [("Forwarded", "for=_hidden")],
            [("Forwarded", "for=127.0.0.1;host=shop.example.com")],
        ],
        ids=str,
    )
    async def test_a_forwarding_header_that_names_another_machine_is_refused(
        self, client, sandbox, headers
    ):
        query = {"query": "{ invoices { nodes { id } } }"}
        response = await client.http.post("/graphql", json=query, headers=headers)
        assert (response.status_code, call_count(sandbox)) == (403, 0)

    async def test_forwarding_headers_that_name_this_machine_are_accepted(self, client):
        headers = {
            "X-Forwarded-For": "127.0.0.1, ::1, ::ffff:127.0.0.1, 127.0.0.1:4711",
            "X-Forwarded-Host": "localhost:5173",
            "X-Real-IP": "",
            "Forwarded": 'for="[::1]:4711";by=192.0.2.1;proto=http;host=localhost',
        }
        assert await client.data(SOURCES, headers=headers)

    async def test_forwarding_headers_are_ignored_when_credentials_are_configured(self, start):
        headers = {"X-Forwarded-For": "192.0.2.9"}
        assert await start(auth=AUTH).data(SOURCES, token=STAFF_KEY, headers=headers)

    async def test_a_remote_request_forwarded_by_nginx_is_refused_on_every_route(
        self, client, tmp_path
    ):
        afar = {"X-Forwarded-For": "192.0.2.9"}  # nginx adds its own peer after it.
        with nginx(tmp_path, location(await client.listen())) as origin:
            responses = [
                await client.http.get(f"{origin}/billing/{path}", headers=afar)
                for path in ("graphql?query={__typename}", "metrics", "pdf/x", "healthz")
            ]
            assert [response.status_code for response in responses] == [403, 403, 403, 200]
            assert "through a proxy" in responses[2].text
            with pytest.raises(InvalidStatus, match="403"):
                await websocket(f"{origin}/billing/graphql", additional_headers=afar)

    def test_a_public_url_that_is_not_local_stops_the_start(self, sandbox):
        def create(url, **auth):
            settings = {"sources": sandbox.sources(), "server": {"public_url": url}, "auth": auth}
            return create_app(Config.model_validate(settings))

        with pytest.raises(ConfigError, match=r"server\.public_url: it is not local"):
            create("https://billing.example.com")
        assert create("http://localhost:8080/billing")
        assert create("https://billing.example.com", anonymous=True)

    def test_startup_warns_of_a_proxy_that_sends_no_forwarding_header(self, sandbox, capsys):
        create_app(Config.model_validate({"sources": sandbox.sources(), "auth": AUTH}))
        assert "nginx" not in capsys.readouterr().err
        create_app(Config.model_validate({"sources": sandbox.sources()}))
        assert "plain nginx" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("configured", "sent"),
    [
        ("capacitor://localhost", "capacitor://localhost"),
        ("ionic://localhost/", "ionic://localhost"),
        ("safari-web-extension://AB-12", "safari-web-extension://AB-12"),
        ("app://.", "app://."),
        ("https://App.Example.com:443/", "https://app.example.com"),
        ("https://żółw.example", "https://xn--w-uga1v8h.example"),
    ],
)
async def test_an_origin_is_allowed_as_its_browser_writes_it(start, configured, sent):
    client = await start(auth=AUTH, server={"cors_origins": [configured]}).listen()
    for origin, allowed in ((sent, sent), ("capacitor://other", None)):
        response = await client.post(SOURCES, token=STAFF_KEY, headers={"origin": origin})
        assert response.headers.get("access-control-allow-origin") == allowed
    async with websocket(f"{client.url}/graphql", origin=sent):
        pass


def test_connections_have_tcp_nodelay():
    with listen("127.0.0.1", 0) as listener, socket.create_connection(listener.getsockname()):
        connection, _ = listener.accept()
        with connection:
            assert connection.getsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY)
