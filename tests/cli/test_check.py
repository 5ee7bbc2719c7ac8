"""`check` tries all that the gateway depends on, and names the cause of each failure."""

import socket
from datetime import UTC, datetime

import pytest
from aiohttp import web
from joserfc.jwk import ECKey, RSAKey
from redis import Redis as RedisClient

from tests.support.harness import AUDIENCE, AUTH, ISSUER, PROVIDERS, program
from tests.support.logins import running_issuer
from tests.support.mirror import add_bill
from tests.support.network import PrivateCa, RawServer, http_server, nginx, refusing_port
from tests.support.processes import Redis

SECRET = "a-made-up-secret-for-links-and-cursors"


@pytest.fixture
def check(command, sandbox):
    async def check(source=None, variables=None, **sections):
        sources = {"shop": sandbox["tamio"].settings() | (source or {})}
        config = {"sources": sources, "auth": AUTH, "server": {"secret": SECRET}, **sections}
        status, out, err = await command("check", config=config, **variables or {})
        assert err == ""
        return status, out

    return check


@pytest.fixture
def dead():
    with refusing_port() as port:
        yield f"127.0.0.1:{port}"


@pytest.fixture
def no_dns(monkeypatch):
    """The real resolver, told to take only numbers: a name fails without any query being sent."""
    resolve = socket.getaddrinfo

    def numbers_only(host, port, family=0, type=0, proto=0, flags=0):
        return resolve(host, port, family, type, proto, flags | socket.AI_NUMERICHOST)

    monkeypatch.setattr(socket, "getaddrinfo", numbers_only)


def jwks(url):
    return {"jwt": {"issuer": ISSUER, "audience": AUDIENCE, "jwks_url": url}}


async def test_check_passes_on_the_demo_without_configuration(command):
    status, out, _ = await command("check", "--demo")
    assert (status, [name for name in PROVIDERS if name not in out]) == (0, [])
    assert "Warning" not in out


@pytest.mark.parametrize("source", [{}, {"default_due_days": 0}])
async def test_check_suggests_default_due_days_until_it_is_set(check, sandbox, source):
    add_bill(sandbox["tamio"], due_at=None)
    status, out = await check(source)
    assert (status, "default_due_days" in out) == (0, not source)


@pytest.mark.parametrize("prefix", ["rak_", ""])
@pytest.mark.parametrize(
    ("resource", "status"),
    [
        *[(name, 1) for name in ("invoice", "event", "charge", "credit_note", "tax_rate")],
        *[(name, 0) for name in ("customer", "dispute")],
    ],
)
async def test_check_fails_for_exactly_the_stripe_keys_that_sync_fails_for(
    command, sandbox, mirror, prefix, resource, status
):
    stripe = sandbox["stripe"]
    stripe.denied, stripe.permission_prefix = {resource}, prefix
    config = {"sources": {"shop": stripe.settings() | {"rate_limit": "none"}}, "mirror": mirror}
    checked, out, _ = await command("check", config=config)
    assert (checked, (await command("sync"))[0]) == (status, status)
    assert (f"permission {prefix}{resource}_read" in out) == (resource != "customer")


async def test_check_asks_only_a_mirrors_key_for_what_sync_needs(command, sandbox, mirror):
    config = {"sources": sandbox.sources()}
    assert (await command("check", config=config | {"mirror": mirror}))[0] == 0
    sandbox["stripe"].denied = {"event", "charge", "credit_note"}
    assert (await command("check", config=config))[0] == 0


async def test_check_gives_no_warning_for_a_sound_configuration(check):
    status, out = await check(variables={"HTTPS_PROXY": "http://127.0.0.1:1"})
    assert (status, "Warning" in out) == (0, False)


@pytest.mark.usefixtures("no_dns")
@pytest.mark.parametrize("dependency", ["shop", "JWKS", "Redis"])
async def test_check_tells_certificate_dns_and_refused_connection_errors_apart(
    check, dead, tmp_path, dependency
):
    with nginx(tmp_path, "", PrivateCa(tmp_path).issue()) as untrusted:
        causes = {
            untrusted.removeprefix("https://"): "its certificate is not trusted",
            "nowhere.invalid": "DNS does not resolve",
            dead: "the connection was refused",
        }
        for host, cause in causes.items():
            settings = {
                "shop": {"source": {"base_url": f"https://{host}"}},
                "JWKS": {"auth": jwks(f"https://{host}")},
                "Redis": {"cache": {"redis_url": f"rediss://:made-up-password@{host}"}},
            }
            status, out = await check(**settings[dependency])
            assert (status, [c for c in causes.values() if c in out]) == (1, [cause]), out
            assert (f"\n{dependency}:" in out, "made-up-password" in out) == (True, False)


async def test_an_expired_certificate_is_not_blamed_on_its_authority(check, tmp_path):
    ca, validity = PrivateCa(tmp_path), {"not_after": datetime(2020, 1, 1, tzinfo=UTC)}
    with nginx(tmp_path, "", ca.issue(**validity)) as url:
        _, out = await check({"base_url": url, "ca_file": "ca.pem"})
    assert "its certificate is not valid (certificate has expired)" in out


@pytest.mark.parametrize("variable", ["HTTPS_PROXY", "https_proxy"])
async def test_a_failure_mentions_a_proxy_that_is_set_and_unused(check, dead, variable):
    variables = {variable: f"http://ada:made-up-password@{dead}"}
    _, out = await check({"base_url": f"https://{dead}"}, variables, auth=jwks(f"http://{dead}"))
    assert f'add proxy = "${{{variable}}}" for shop, JWKS' in out
    _, used = await check({"proxy": f"${{{variable}}}"}, variables)
    assert ("the proxy cannot be reached" in used, "add proxy" in used) == (True, False)
    assert "made-up-password" not in out + used


@pytest.mark.filterwarnings("ignore:Key size")
async def test_check_fails_unless_the_jwks_holds_a_usable_key(check):
    good, weak = (k.as_dict(False) for k in (ECKey.generate_key(), RSAKey.generate_key(1024)))
    cases = [
        (web.json_response({"keys": [good, None]}), 0, "JWKS: ok: usable keys: 1\n"),
        (web.json_response({"keys": [good, weak]}), 0, "under 2048 bits: 1"),
        (web.json_response({"keys": [weak]}), 1, "under 2048 bits: 1"),
        (web.json_response({"keys": []}), 1, "no key that a token could be checked with"),
        (web.json_response({"issuer": ISSUER}), 1, "use the jwks_uri"),
        (web.Response(text="<html>"), 1, "not a key set"),
        (web.Response(status=404), 1, "HTTP 404"),
    ]
    answers = (answer for answer, _, _ in cases)

    async def serve(request):
        return next(answers)

    async with http_server(serve) as url:
        for _, expected, words in cases:
            status, out = await check(auth=jwks(url))
            assert (status, words in out) == (expected, True), out


async def test_check_tries_each_issuers_discovery_and_keys(check):
    async with running_issuer() as good, running_issuer() as bad:
        bad.changes = {"issuer": f"{bad.name}/"}
        status, out = await check(auth={"issuers": [good.settings(), bad.settings(), AUTH["jwt"]]})
    assert (status, out.count("JWKS")) == (1, 2)
    assert f"JWKS of {good.name}: ok: usable keys: 1, found by OpenID discovery" in out
    assert f"{bad.name}: FAILED: OpenID discovery: it names another issuer, '{bad.name}/'" in out


async def test_check_fails_when_redis_denies_needed_commands(check):
    with Redis(program("redis-server", "valkey-server")) as redis:
        with RedisClient.from_url(redis.url) as admin:
            for user, denied in (("noscripts", "-eval"), ("deaf", "-subscribe")):
                admin.execute_command(f"ACL SETUSER {user} on >made-up ~* &* +@all {denied}")
        cases = {
            redis.url: (0, "Redis: ok"),
            redis.url.replace("/0", "/99"): (1, "DB index is out of range"),
            redis.url.replace("//", "//ada:made-up@"): (1, "the user name or the password"),
            redis.url.replace("//", "//noscripts:made-up@"): (1, "'eval'"),
            redis.url.replace("//", "//deaf:made-up@"): (1, "'subscribe'"),
        }
        for url, (expected, words) in cases.items():
            status, out = await check(cache={"redis_url": url})
            assert (status, words in out, "made-up" in out) == (expected, True, False), out


async def test_check_does_not_hang_on_an_unresponsive_redis(check, monkeypatch):
    monkeypatch.setattr("gateway.infra.cache.redis.PROBE_SECONDS", 0.2)
    async with RawServer() as silent:
        status, out = await check(cache={"redis_url": silent.origin.replace("http", "redis")})
    assert (status, "Redis: FAILED: it did not answer in time" in out) == (1, True)


@pytest.mark.parametrize(
    ("settings", "warning"),
    [
        ({"auth": {"keys": [{"name": "office", "key": "Z"}]}}, "staff key 'office' is short"),
        ({"server": {"secret": "Z"}}, "server.secret is short"),
        ({"source": {"webhook_secret": "Z"}}, "sources.shop.webhook_secret is short"),
        ({"auth": {}}, "plain nginx"),
        ({"auth": AUTH | {"anonymous": True}}, "without a credential is staff"),
        ({"server": {"cors_origins": ["https://*.example.com"]}}, "matches nothing"),
        ({"variables": {"GATEWAY_API_KEY": "Z"}}, "GATEWAY_API_KEY is set but not used"),
        ({"variables": {"GATEWAY_SECRET": "Z"}}, "GATEWAY_SECRET is set but not used"),
        ({"variables": {"GATEWAY_API_KEY": ""}}, "GATEWAY_API_KEY is empty"),
        ({"variables": {"HYFIN_SITE_ID": "Z"}}, "no source while HYFIN_API_KEY has no value"),
        ({"variables": {"GATEWAY_APIKEY": "Z"}}, "did you mean GATEWAY_API_KEY?"),
    ],
)
async def test_check_warns_of_probably_unintended_settings(check, settings, warning):
    status, out = await check(**settings)
    assert (status, warning in out, "Z" in out) == (0, True, False), out


@pytest.mark.usefixtures("no_dns")
async def test_check_warns_of_plain_http_to_another_machine(check):
    _, out = await check({"base_url": "http://nowhere.invalid"})
    assert "sources.shop.base_url is not encrypted" in out
