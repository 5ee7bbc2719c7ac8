"""Several issuers, OpenID discovery, and the mistakes that their configuration can have."""

from base64 import urlsafe_b64encode

import pytest
from aiohttp import web

from gateway import ConfigError, load_config
from gateway.config.warnings import config_warnings
from tests.support.harness import AUTH, token
from tests.support.logins import DISCOVERY
from tests.support.network import PrivateCa, http_server, nginx


async def role(client, credential):
    """Or the HTTP status of the refusal."""
    response = await client.post("{ me { role } }", token=credential)
    return response.json()["data"]["me"]["role"] if response.is_success else response.status_code


class TestDiscovery:
    @pytest.mark.parametrize("path", ["", "/", "/realms/shop"])
    async def test_discovery_finds_the_signing_keys_once(self, start, issuer, path):
        issuer.name += path
        client = start(auth={"jwt": issuer.settings()})
        for _ in range(3):
            assert await role(client, issuer.token(invoice_role="staff")) == "STAFF"
        assert issuer.requests == [path.rstrip("/") + DISCOVERY, "/jwks.json"]

    async def test_keys_that_move_to_another_host_are_followed(self, start, issuer, other_issuer):
        client = start(auth={"jwt": issuer.settings()})
        assert await role(client, issuer.token()) == "NONE"
        issuer.changes = {"jwks_uri": f"{other_issuer.origin}/jwks.json"}
        client.clock.skip(601)
        assert await role(client, other_issuer.token(iss=issuer.name)) == "NONE"
        assert await role(client, issuer.token()) == 401

    async def test_an_issuers_outage_logs_nobody_out(self, start, issuer):
        client = start(auth={"jwt": issuer.settings()})
        assert await role(client, issuer.token()) == "NONE"
        issuer.status = 500
        client.clock.skip(601)
        assert await role(client, issuer.token()) == "NONE"

    @pytest.mark.parametrize(
        ("changes", "cause"),
        [
            ({"issuer": "https://other.example.com"}, "names another issuer"),
            ({"jwks_uri": "/jwks.json"}, "not an HTTP address"),
            ({"jwks_uri": None}, "not an OpenID configuration"),
        ],
    )
    async def test_an_invalid_discovery_document_is_not_used(
        self, start, issuer, capsys, changes, cause
    ):
        issuer.changes = changes
        assert await role(start(auth={"jwt": issuer.settings()}), issuer.token()) == 503
        assert (issuer.requests, cause in capsys.readouterr().err) == ([DISCOVERY], True)

    async def test_an_https_issuer_must_have_an_https_jwks_url(self, start, issuer, tmp_path):
        ca = PrivateCa(tmp_path)
        document = f'{{"issuer": "https://$http_host", "jwks_uri": "{issuer.origin}/jwks.json"}}'
        with nginx(tmp_path, f"return 200 '{document}';", ca.issue()) as origin:
            client = start(auth={"jwt": issuer.settings(issuer=origin, ca_file=ca.file)})
            assert (await role(client, issuer.token(iss=origin)), issuer.requests) == (503, [])

    async def test_a_redirect_to_another_origin_is_not_followed(self, start, issuer):
        async def redirect(request):
            return web.Response(status=302, headers={"location": issuer.origin + DISCOVERY})

        async with http_server(redirect) as origin:
            client = start(auth={"jwt": issuer.settings(issuer=origin)})
            assert (await role(client, issuer.token(iss=origin)), issuer.requests) == (503, [])

    async def test_an_issuer_that_is_not_configured_is_not_asked(self, start, issuer, other_issuer):
        client = start(auth={"jwt": issuer.settings()})
        assert await role(client, other_issuer.token()) == 401
        assert issuer.requests + other_issuer.requests == []

    async def test_an_issuers_missing_trailing_slash_is_pointed_out(self, start, issuer):
        client = start(auth={"jwt": issuer.settings()})
        response = await client.post("{ me { role } }", token=issuer.token(iss=f"{issuer.name}/"))
        assert (response.status_code, "a slash at the end" in response.text) == (401, True)


class TestSeveral:
    @pytest.fixture
    def client(self, start, issuer, other_issuer):
        issuers = [issuer.settings(role_claim="job"), other_issuer.settings(audience="app")]
        auth = {"jwt": AUTH["jwt"], "issuers": issuers}
        return start(auth=auth, limits={"client_rate": "2/hour"})

    async def test_each_issuer_has_its_own_signing_keys(self, client, issuer, other_issuer):
        assert await role(client, token(invoice_role="staff")) == "STAFF"
        assert await role(client, issuer.token(job="staff")) == "STAFF"
        assert await role(client, other_issuer.token(iss=issuer.name, job="staff")) == 401
        assert await role(client, token(iss=issuer.name, job="staff")) == 401
        assert await role(client, issuer.token(iss=AUTH["jwt"]["issuer"])) == 401

    async def test_each_issuer_has_its_own_claim_rules(self, client, issuer, other_issuer):
        assert await role(client, other_issuer.token(aud="app", job="staff")) == "NONE"
        assert await role(client, other_issuer.token()) == 401
        assert await role(client, issuer.token(aud="app")) == 401

    async def test_an_issuer_that_is_down_stops_no_other(self, client, issuer, other_issuer):
        other_issuer.status = 500
        assert await role(client, other_issuer.token(aud="app")) == 503
        assert await role(client, issuer.token(job="staff")) == "STAFF"

    async def test_the_same_subject_at_two_issuers_is_two_people(self, client, issuer):
        assert [await role(client, token(sub="1")) for _ in range(3)] == ["NONE", "NONE", 429]
        assert await role(client, issuer.token(sub="1")) == "NONE"

    async def test_listed_issuers_alone_count_as_credentials(self, start, issuer):
        assert await role(start(auth={"issuers": [issuer.settings()]}), None) == 401


class TestConfiguration:
    JWT = "[auth.jwt]\nissuer = 'https://login.example.com'\naudience = 'a'\n"
    LISTED = JWT.replace("[auth.jwt]", "[[auth.issuers]]")

    @pytest.fixture
    def load(self, tmp_path):
        def load(text):
            path = tmp_path / "gateway.toml"
            path.write_text(f"[sources.s]\nprovider = 'tamio'\napi_key = 'made-up'\n{text}")
            return load_config(path, {})

        return load

    @pytest.mark.parametrize(
        ("text", "mistake"),
        [
            (JWT + "match_email = true", "auth.jwt.match_email: only the mirror can"),
            (LISTED + "match_email = true", "auth.issuers[0].match_email: only the mirror can"),
            (JWT + "match_email = true\ngrants = ['staff']", 'it needs "customer" in grants'),
            (JWT + LISTED, "auth.issuers: two have the same issuer"),
            (LISTED + LISTED, "auth.issuers: two have the same issuer"),
            (JWT.replace("'a'", "[]"), 'auth.jwt.audience: write it as "api"'),
            (JWT.replace("'a'", "['a', ' ']"), 'auth.jwt.audience: write it as "api"'),
            (JWT.replace("'a'", "{ a = 1 }"), 'auth.jwt.audience: write it as "api"'),
            (JWT.replace("https://", ""), "an issuer that is a URL"),
            (JWT.replace(".com", ".com?a"), "an issuer that is a URL"),
            (JWT + "grants = []", "auth.jwt.grants: it is empty"),
            (JWT + "grants = ['admin']", "auth.jwt.grants[0]: it should be 'staff' or 'customer'"),
            (JWT + "staff_roles = []", "auth.jwt.staff_roles: it is empty"),
            (JWT + "staff_roles = 'staff'", 'write staff_roles = ["..."]'),
            (LISTED + "staff_role = ['a']", "did you mean staff_roles?"),
            (JWT.replace("jwt", "issuers"), "under [[auth.issuers]], with double brackets"),
        ],
    )
    def test_an_invalid_issuer_stops_the_start_and_names_the_fix(self, load, text, mistake):
        with pytest.raises(ConfigError) as refusal:
            load(text)
        assert [mistake in one for one in refusal.value.mistakes] == [True], refusal.value

    @pytest.mark.parametrize(
        ("text", "warning"),
        [
            (LISTED.replace("https", "http"), "auth.issuers[0].issuer is not encrypted"),
            (JWT + "role_claim = 'user_metadata.role'", "auth.jwt.role_claim reads user_metadata"),
        ],
    )
    def test_an_unsafe_issuer_setting_gets_a_warning(self, load, text, warning):
        assert [warning in one for one in config_warnings(load(text), {})] == [True]


async def test_a_token_whose_header_is_no_object_is_refused(start):
    client, rest = start("tamio", auth=AUTH), token().partition(".")[2]
    for header in (b'["alg"]', b'"alg"'):
        credential = f"{urlsafe_b64encode(header).decode().rstrip('=')}.{rest}"
        response = await client.post("{ me { role } }", token=credential)
        assert (response.status_code, "nor a JWT" in response.text) == (401, True)
