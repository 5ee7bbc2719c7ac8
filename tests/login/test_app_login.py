"""An app that mounts the gateway names each caller itself, here from a session cookie."""

import asyncio
import csv
import threading
from contextlib import AsyncExitStack, asynccontextmanager
from datetime import UTC, datetime, timedelta

import httpx
import pytest
import uvicorn
from starlette.applications import Starlette
from starlette.exceptions import HTTPException
from starlette.responses import PlainTextResponse
from starlette.routing import Mount, Route
from websockets import InvalidStatus

import gateway
from gateway.cli.serve import address, listen
from gateway.infra.concurrency import current_share
from gateway.invoices.access import RightsResolver
from tests.docs.manual import blocks
from tests.support import oracle
from tests.support.harness import AUTH, STAFF_KEY, Caller, bearer, codes, first, token, until
from tests.support.mirror import eventually, status_of, unpaid
from tests.support.screens import EXPORT
from tests.web.test_subscriptions import close_code, hear, say, socket_to

ROLE = "{ me { role } }"
CHANGED = "subscription { invoiceChanged { nativeId } }"
PORTAL, EVIL = "https://portal.example.com", "https://evil.example.com"


class Sessions:
    """Stands for the app's session middleware, which looks the cookie up before routing."""

    def __init__(self, app, store):
        self.app, self.store = app, store

    async def __call__(self, scope, receive, send):
        cookie = dict(scope.get("headers", ())).get(b"cookie", b"").decode()
        scope["session"] = self.store.get(cookie.removeprefix("session="), {})
        await self.app(scope, receive, send)


def from_the_manual():
    (example,) = (block.text for block in blocks("python") if "authenticate=" in block.text)
    names = {}
    exec(example.partition("\nbilling = ")[0], names)
    return names["authenticate"]


@pytest.fixture
def tamio(sandbox):
    return sandbox["tamio"]


@pytest.fixture
def customers(tamio):
    mine = unpaid(tamio).customer.id
    return {"ada": mine, "bob": first(tamio, lambda bill: bill.customer.id != mine).customer.id}


@pytest.fixture
async def mounted(tamio, customers):
    """Serves an app with a login page, and the gateway under /billing."""
    users = {name: {"user_id": name, "customer_id": id_} for name, id_ in customers.items()}
    users |= {name: {"user_id": name, "is_staff": True} for name in ("sue", "sam")}

    async def log_in(request):
        response = PlainTextResponse("")
        response.set_cookie("session", request.path_params["name"])
        return response

    @asynccontextmanager
    async def serving(authenticate, sections):
        source = tamio.settings() | {"rate_limit": "none"}
        config = gateway.Config.model_validate({"sources": {"shop": source}, **sections})
        billing = gateway.create_app(config, authenticate=authenticate or from_the_manual())
        app = Starlette(
            routes=[Route("/login/{name}", log_in), Mount("/billing", billing)],
            lifespan=lambda _: billing.router.lifespan_context(billing),
        )
        settings = uvicorn.Config(Sessions(app, users), log_config=None, ws="websockets-sansio")
        server, listener = uvicorn.Server(settings), listen("127.0.0.1", 0)
        running = asyncio.create_task(server.serve([listener]))
        await until(lambda: server.started)
        client = Caller(f"{address(listener)}/billing")
        client.origin = address(listener)
        async with client.http:
            yield client
        server.should_exit = True
        await running

    async with AsyncExitStack() as stack:
        yield lambda authenticate=None, **sections: stack.enter_async_context(
            serving(authenticate, sections)
        )


def session(name):
    return {"cookie": f"session={name}"}


@asynccontextmanager
async def initialised(client, headers, payload=None):
    async with socket_to(client, additional_headers=headers) as socket:
        await say(socket, type="connection_init", payload=payload)
        yield socket


async def role_over_websocket(client, headers, payload=None):
    async with initialised(client, headers, payload) as socket:
        assert await hear(socket) == {"type": "connection_ack"}
        await say(socket, type="subscribe", id="1", payload={"query": ROLE})
        return (await hear(socket))["payload"]["data"]["me"]["role"]


async def statuses(client, headers):
    """Gives the HTTP status of a GET, a POST, an event stream and a WebSocket's handshake."""
    found = [
        (await client.http.get("/graphql", params={"query": ROLE}, headers=headers)).status_code,
        (await client.post(ROLE, headers=headers)).status_code,
    ]
    events = headers | {"accept": "text/event-stream"}
    async with client.http.stream("GET", f"/graphql?query={CHANGED}", headers=events) as stream:
        found.append(stream.status_code)
    try:
        async with socket_to(client, additional_headers=headers):
            return [*found, 101]
    except InvalidStatus as refusal:
        return [*found, refusal.response.status_code]


def invoices_of(sandbox, customer_id):
    seen = oracle.seen_by({"tamio": customer_id}, oracle.matching(sandbox, {"sources": ["tamio"]}))
    return sorted(native_id for _, native_id in seen)


# Who is calling


async def test_a_session_cookie_decides_whose_invoices_are_listed(mounted, sandbox, customers):
    client = await mounted()
    assert codes(await client.ask(ROLE)) == ["UNAUTHENTICATED"]
    for name, customer_id in customers.items():
        await client.http.get(f"{client.origin}/login/{name}")
        listed = sorted(native_id for _, native_id in await client.all_keys())
        assert listed == invoices_of(sandbox, customer_id) != []
    assert (await client.http.get("/metrics")).status_code == 403
    await client.http.get(f"{client.origin}/login/sue")
    assert len(await client.all_keys()) == len(sandbox["tamio"].bills)
    assert (await client.http.get("/metrics")).status_code == 200


async def test_a_subscriber_hears_only_of_the_sessions_invoices(mounted, tamio, customers):
    client, mine = await mounted(), unpaid(tamio)
    theirs = first(tamio, lambda bill: bill.customer.id == customers["bob"])
    async with initialised(client, session("ada")) as socket:
        assert await hear(socket) == {"type": "connection_ack"}
        await say(socket, type="subscribe", id="1", payload={"query": CHANGED})
        hearing = asyncio.create_task(hear(socket))

        async def has_heard():
            for bill in (theirs, mine):
                await client.deliver("shop", tamio.webhook(bill))
            return hearing.done()

        await eventually(has_heard)
        assert hearing.result()["payload"]["data"] == {"invoiceChanged": {"nativeId": mine.id}}


def raising(error):
    def authenticate(_request):
        raise error

    return authenticate


async def failing_later(_request):
    raise ConnectionError("made-up-session-id")


REFUSALS = {
    "None": lambda _: None,
    "True": lambda _: True,
    "text": lambda _: "staff",
    "a dict": lambda _: {"shop": ["c1"]},
    "an uncalled method": lambda _: gateway.Caller.staff,
    "an exception": raising(KeyError("made-up-session-id")),
    "an HTTPException": raising(HTTPException(401)),
    "an async exception": failing_later,
    "no ids": lambda _: gateway.Caller.customer(None),
    "a null id": lambda _: gateway.Caller.customer({"shop": [None]}),
    "an expired session": lambda _: gateway.Caller.staff(
        expires_at=datetime(2020, 1, 1, tzinfo=UTC)
    ),
}


@pytest.mark.parametrize("auth", [{}, {"anonymous": True}], ids=["localhost", "anonymous"])
async def test_anything_but_a_caller_refuses_the_request(mounted, auth, capfd):
    client = await mounted(lambda request: REFUSALS[request.headers["x-case"]](request), auth=auth)
    for case in REFUSALS:
        headers = {"x-case": case}
        assert await statuses(client, headers) == [401, 401, 401, 101], case
        assert (await client.http.get("/metrics", headers=headers)).status_code == 401
        async with initialised(client, headers) as socket:
            assert await close_code(socket) == 4403, case
    log = capfd.readouterr().err
    assert ("authenticate failed" in log, "made-up-session-id" in log) == (True, False)


@pytest.mark.parametrize("ids", [{}, {"shop": []}, {"shop": [""]}, {"shop": " "}, {"other": "1"}])
async def test_a_customer_without_a_usable_id_sees_nothing(mounted, ids):
    client = await mounted(lambda _: gateway.Caller.customer(ids))
    me = (await client.data("{ me { role hint } }"))["me"]
    assert (me["role"], "no customer id" in me["hint"]) == ("NONE", True)
    assert await client.all_keys() == []


@pytest.mark.parametrize("ids", ["12", 12, ["12"], {12}])
def test_one_id_is_not_taken_for_a_list_of_characters(ids):
    assert gateway.Caller.customer({"shop": ids}).customers == {"shop": {"12"}}


@pytest.mark.parametrize(("sources", "role"), [("shop", "STAFF"), ([], "NONE"), (["x"], "NONE")])
async def test_staff_can_be_limited_to_some_sources(mounted, sources, role):
    client = await mounted(lambda _: gateway.Caller.staff(sources=sources))
    assert await client.data(ROLE) == {"me": {"role": role}}
    assert bool(await client.all_keys()) == (role == "STAFF")


async def test_a_plain_function_runs_off_the_event_loop(mounted):
    threads = []
    client = await mounted(lambda _: threads.append(threading.current_thread()))
    await client.post(ROLE)
    assert len(threads) == 1
    assert threads[0] is not threading.current_thread()


async def test_the_function_may_read_the_body(mounted):
    async def authenticate(request):
        return gateway.Caller.staff() if (await request.json())["query"] == ROLE else None

    assert await (await mounted(authenticate)).data(ROLE) == {"me": {"role": "STAFF"}}


async def test_configured_credentials_work_beside_the_apps_own_tokens(mounted):
    async def authenticate(request):
        is_known = request.headers.get("authorization") == "Bearer apps-own"
        return gateway.Caller.customer({"shop": "1"}) if is_known else None

    client = await mounted(authenticate, auth=AUTH)
    for credential, role in ((STAFF_KEY, "STAFF"), (token(), "NONE"), ("apps-own", "CUSTOMER")):
        assert await client.data(ROLE, token=credential) == {"me": {"role": role}}
        assert await role_over_websocket(client, {}, bearer(credential)) == role
    assert (await client.post(ROLE, token="unknown")).status_code == 401


async def test_a_websocket_closes_when_its_session_expires(mounted):
    def authenticate(_):
        return gateway.Caller.staff(expires_at=datetime.now(UTC) + timedelta(seconds=0.5))

    async with initialised(await mounted(authenticate), {}) as socket:
        assert await close_code(socket) == 4403


async def test_a_gateway_with_only_the_apps_login_serves_the_network(tamio, capfd):
    settings = {"sources": {"shop": tamio.settings()}, "server": {"public_url": PORTAL}}
    app = gateway.create_app(
        gateway.Config.model_validate(settings), authenticate=lambda _: gateway.Caller.staff()
    )
    client = Caller(PORTAL)
    client.connect(PORTAL, httpx.ASGITransport(app, client=("192.0.2.1", 1)))
    async with app.router.lifespan_context(app), client.http:
        assert await client.data(ROLE) == {"me": {"role": "STAFF"}}
        insecure = await client.post(ROLE, headers={"origin": PORTAL.replace("https", "http")})
    assert insecure.status_code == 403
    assert "no credentials are configured" not in capfd.readouterr().err


# Other sites' pages


@pytest.mark.parametrize("cors_origins", [[], [PORTAL], ["*"]], ids=str)
async def test_another_sites_page_cannot_use_the_cookie(mounted, cors_origins):
    client = await mounted(server={"cors_origins": cors_origins})
    for headers in (
        {"origin": EVIL},
        {"origin": "null"},
        {"origin": "*"},
        {"origin": "http://127.0.0.1:1"},
        {"origin": f"{PORTAL}.evil.example.com"},
        {"origin": EVIL, "sec-fetch-site": "same-origin"},
        {"origin": EVIL, "authorization": "Bearer anything"},
        {"origin": client.origin, "sec-fetch-site": "cross-site"},
        {"sec-fetch-site": "cross-site"},
        {"sec-fetch-site": "same-site"},
        {"referer": f"{EVIL}/{client.origin}"},
    ):
        assert await statuses(client, session("sue") | headers) == [403] * 4, headers
    response = await client.http.get("/metrics", headers=session("sue") | {"origin": EVIL})
    assert (response.status_code, codes(response.json())) == (403, ["FORBIDDEN"])


async def test_the_apps_own_pages_and_the_listed_ones_can_use_the_cookie(mounted):
    public = "https://example.com"
    client = await mounted(server={"cors_origins": [PORTAL], "public_url": f"{public}:443/billing"})
    for headers in (
        {},
        {"sec-fetch-site": "none"},
        {"sec-fetch-site": "same-origin"},
        {"referer": f"{client.origin}/invoices?page=2"},
        {"origin": client.origin, "sec-fetch-site": "same-origin"},
        {"origin": public, "sec-fetch-site": "same-origin"},
        {"origin": PORTAL, "sec-fetch-site": "same-site"},
    ):
        assert await statuses(client, session("sue") | headers) == [200, 200, 200, 101], headers
    assert await role_over_websocket(client, session("ada") | {"origin": PORTAL}) == "CUSTOMER"


@pytest.mark.parametrize(("cors_origins", "allowed"), [([PORTAL], "true"), (["*"], None)])
async def test_only_a_listed_origin_is_told_to_send_cookies(mounted, cors_origins, allowed):
    client = await mounted(server={"cors_origins": cors_origins})
    asking = {"origin": PORTAL, "access-control-request-method": "POST"}
    response = await client.http.options("/graphql", headers=asking)
    assert response.headers.get("access-control-allow-credentials") == allowed


async def test_responses_are_private_and_vary_with_the_cookie(mounted):
    client = await mounted(server={"cors_origins": [PORTAL]})

    async def get(name, **headers):
        headers |= session(name) | {"origin": PORTAL}
        return await client.http.get("/graphql", params={"query": ROLE}, headers=headers)

    sues = await get("sue")
    adas = await get("ada", **{"if-none-match": sues.headers["etag"]})
    assert adas.json() == {"data": {"me": {"role": "CUSTOMER"}}}
    for response in (sues, adas, await get("nobody")):
        assert response.headers["cache-control"].startswith("private, no-")
        assert {"Cookie", "Authorization"} <= set(response.headers["vary"].split(", "))


# Rates, turns and links


def unnamed(request):
    if customer_id := request.session.get("customer_id"):
        return gateway.Caller.customer({"shop": [customer_id]})
    return gateway.Caller.staff()


@pytest.mark.parametrize("authenticate", [None, unnamed], ids=["named", "unnamed"])
async def test_each_user_has_a_rate_and_a_turn_of_their_own(mounted, monkeypatch, authenticate):
    client = await mounted(authenticate, limits={"client_rate": "1/hour"})
    resolve, owners = RightsResolver.resolve, set()

    async def noting_the_owner(self, caller):
        resolved = await resolve(self, caller)
        owners.add(current_share.get().owner)
        return resolved

    monkeypatch.setattr(RightsResolver, "resolve", noting_the_owner)
    for number, name in enumerate(("ada", "bob", "sue", "sam")):
        headers = session(name) | ({"x-forwarded-for": f"192.0.2.{number}"} if authenticate else {})
        found = [(await client.post(ROLE, headers=headers)).status_code for _ in range(2)]
        assert found == [200, 429], name
    assert len(owners) == 4


async def test_an_export_link_holds_the_rights_of_the_session_that_asked(
    mounted, sandbox, customers, sqlite_url
):
    client = await mounted(mirror={"url": sqlite_url})

    async def is_current():
        return (await status_of(client, "shop", headers=session("sue")))["state"] == "CURRENT"

    await eventually(is_current)
    url = (await client.data(EXPORT, headers=session("ada")))["export"]["url"]
    assert url.startswith(f"{client.url}/export/")
    for headers in ({}, session("sue")):
        rows = csv.DictReader((await client.http.get(url, headers=headers)).text.splitlines())
        assert sorted(row["nativeId"] for row in rows) == invoices_of(sandbox, customers["ada"])
